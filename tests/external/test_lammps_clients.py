"""Real LAMMPS with `fix ipi` as the client of a socket."""

import sys
from pathlib import Path

import pytest
import torch

import torchcav as tc
from tests.support.socket_clients import (
    impatient,  # noqa: F401 (a fixture)
    lammps_clients,
    unique_name,
    until,
    write_co2_deck,
    write_reaxff_water,
)
from torchcav.units import ANGSTROM

DOUBLE = {"dynamics.precision": "double", "dynamics.device": "cpu"}


@pytest.mark.slow
def test_cavity_3_follows_the_native_trajectory_and_survives_a_killed_client(tmp_path, caplog):
    native = tc.load("cavity3", DOUBLE | {"molecules.ewald_error": 1e-9})
    start = native.rollout(native.initial_state(), 400, thermostat=True)[0]

    def positions(state):
        return state.positions

    with tc.SocketServer(unique_name()) as server, lammps_clients(tmp_path) as launch:
        write_co2_deck(tmp_path, start.positions[0, 0, 0], native.cell, f"{server.name} 32345 unix")
        sim, first = tc.load("cavity3", DOUBLE, calculator=server), launch("in.lmp")
        state, early = sim.rollout(start, 50, positions)
        launch("in.lmp"), launch("in.lmp")
        state, middle = sim.rollout(state, 50, positions)
        first.kill()
        first.wait()
        state, late = sim.rollout(state, 100, positions)
    assert "Client 1 has gone" in caplog.text
    end, expected = native.rollout(start, 200, positions)
    apart = float((torch.cat((early, middle, late)) - expected).abs().max())
    moved = float((end.positions - start.positions).abs().max())
    print(f"largest distance from the native atoms: {apart:.1e} bohr, in a path of {moved:.1f}")
    assert apart < 1e-4 and moved > 0.5
    torch.testing.assert_close(state.photon_q, end.photon_q, rtol=0, atol=1e-3)


@pytest.fixture(scope="module")
def liquid():
    """Two boxes of CO2 with unequal edges, on the plain torch code."""
    keys = DOUBLE | {"dynamics.backend": "torch", "molecules.count": 12}
    keys |= {"molecules.cell": ["19 bohr", "17 bohr", "22 bohr"]}
    sim = tc.load("cavity0", keys)
    # Relaxed molecules are straight, where LAMMPS rounds the angle's force off. Heat bends them.
    return keys, sim, sim.rollout(sim.initial_state(2), 10)[0]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_one_client_serves_boxes_in_turn_whose_molecules_have_drifted_far(liquid, tmp_path, ranks):
    keys, native, state = liquid
    launcher = (Path(sys.prefix, "bin", "mpiexec"), "-n", "2") if ranks > 1 else ()
    with lammps_clients(tmp_path) as launch, tc.SocketServer(port=0) as server:
        write_co2_deck(tmp_path, state.positions[0, 0, 0], native.cell, f"localhost {server.port}")
        client = launch("in.lmp", *launcher)
        sim, random = tc.load("cavity0", keys, calculator=server), torch.Generator().manual_seed(1)
        for _ in range(3):
            images = torch.randint(-50, 50, (2, 1, 1, 12, 3), generator=random)
            shift = images.repeat_interleave(3, -2) + torch.rand(3, generator=random).double()
            moved = state.replace(positions=state.positions + shift * native.cell)
            torch.testing.assert_close(sim.forces(moved), native.forces(moved), rtol=0, atol=1e-6)
        server.close()
        until(lambda: client.poll() is not None)  # It ends when it is told to.


def test_lammps_with_fewer_atoms_is_noticed_although_it_answers(liquid, tmp_path):
    keys, native, state = liquid
    with tc.SocketServer(port=0) as server, lammps_clients(tmp_path) as launch:
        box = state.positions[0, 0, 0, :-3]
        write_co2_deck(tmp_path, box, native.cell, f"localhost {server.port}")
        launch("in.lmp")
        with pytest.raises(tc.InputError, match="seems to have only 33"):
            tc.load("cavity0", keys, calculator=server).forces(state)


def test_reaxff_forgets_the_box_that_it_had_before(tmp_path):
    """Its charge equilibration starts from earlier charges. The boxes are turned copies."""
    name, keys = unique_name(), {"molecules.count": 40, "molecules.cell": "10.6 angstrom"}
    box = write_reaxff_water(tmp_path, 40, f"fix 1 all ipi {name} 1 unix\nrun 999\n", edge=10.6)
    turned = torch.stack([torch.from_numpy(box * ANGSTROM).roll(n, -1) for n in range(3)])
    with tc.SocketServer(name) as server, lammps_clients(tmp_path) as launch:
        launch("in.lmp")
        sim = tc.load("water", keys | DOUBLE | {"dynamics.backend": "torch"}, calculator=server)
        for _ in range(2):
            (gradient,) = torch.autograd.grad(
                sim.force_field(turned.requires_grad_()).sum(), turned
            )
            expected = torch.stack([gradient[0].roll(n, -1) for n in range(3)])
            torch.testing.assert_close(gradient, expected, rtol=0, atol=1e-6)
    assert gradient.abs().max() > 0.01
