"""Frames are processed in batches, which must be cheap and must leave no trace in the results."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcav as tc
from tests.support.helpers import SMALL, load, warm
from torchcav.dynamics.forces.evaluator import CachedValues
from torchcav.parameters import fixed_parameters
from torchcav.runs.recorder import Recorder
from torchcav.simulation import system_of

LOSSY = {"cavity.lifetime": "50 fs"}
RING = {"dynamics.beads": 3, "dynamics.timestep": "0.25 fs"}
SYSTEMS = {
    "lossy": ("cavity1", SMALL | LOSSY),
    "ring polymer": ("cavity1", SMALL | RING),
    "bare": ("cavity1", {"molecules.count": 4, "cavity": None}),
    "water": ("water", {"molecules.count": 8, "dynamics.slow_every": 2}),
    "plane": ("cavity5", SMALL | {"cavity.y.modes": 2, "cavity.y.boxes": 2}),
}


@torch.no_grad()
@fixed_parameters()
def record(sim, state, blocks):
    """Returns the frames of a thermostatted rollout that is cut into blocks of so many frames."""
    first, parts = 1, []
    for count in blocks:
        recorder = Recorder(sim, first)
        state, seen = recorder.rollout(state, 2 * count, 2, thermostat=True)
        parts.append(recorder.frames(seen))
        first += count
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


@pytest.mark.parametrize(("preset", "changes"), SYSTEMS.values(), ids=SYSTEMS)
def test_frames_are_those_of_their_states_wherever_the_blocks_end(preset, changes):
    sim = load(changes, preset=preset)
    start = warm(sim, replicas=3, steps=4)
    whole, cut = record(sim, start, [70]), record(sim, start, [1, 2, 59, 1, 7])
    torch.testing.assert_close(cut, whole, rtol=0, atol=0)
    _, (energies, boxes) = sim.rollout(
        start, 140, lambda s: (sim.energies(s), sim.box_energy(s)), 2, thermostat=True
    )
    expected = {f"energy/{name}": x for name, x in energies.items()} | {"box_energy": boxes}
    torch.testing.assert_close({k: whole[k] for k in expected}, expected, rtol=1e-13, atol=0)
    assert whole["heat"].all() and not whole["work"].any()


@pytest.mark.parametrize("name", ["driven atoms", "no cavity", "a hooked dipole"])
def test_the_dipoles_and_kinetic_energies_of_a_step_are_used_only_where_they_hold(name):
    drive = {"drives.field": {"on": "dipoles", "field": "3 V/nm", "frequency": "2340 cm^-1"}}
    bare = {"molecules.count": 7, "cavity": None}  # Its coordinates do not fill whole vectors.
    sim = load(SMALL | drive if name == "driven atoms" else bare)
    if name == "a hooked dipole":
        sim.dipole.register_forward_hook(lambda _, __, dipole: 2 * dipole)
    start = warm(sim, replicas=2, steps=4)
    frames = record(sim, start, [3])
    _, (positions, momenta) = sim.rollout(
        start, 6, lambda s: (s.positions, s.momenta), 2, thermostat=True, drive=True
    )
    kinetic = (momenta.square() / sim.masses[:, None]).sum((-3, -2, -1)) / 2
    assert sim.backend()["step"] == "fused"
    torch.testing.assert_close(frames["energy/kinetic_atoms"], kinetic, rtol=1e-13, atol=0)
    torch.testing.assert_close(frames["dipole"], sim.dipole(positions), rtol=0, atol=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_observer_that_scales_the_momenta_in_place_sees_their_new_energy(mode):
    sim = load(SMALL)
    start = warm(sim, steps=4)

    def observe(state):
        before = sim.energies(state)["kinetic_atoms"]
        state.momenta.mul_(2)
        return sim.energies(state)["kinetic_atoms"] / before

    with mode():
        assert sim.rollout(start, 1, observe)[1].item() == pytest.approx(4, rel=1e-13)


def test_a_coupling_of_the_user_sees_single_states():
    shapes = set()

    class Watching(tc.LightMatterCoupling):
        def forward(self, cavity, dipoles, properties, photon_q):
            shapes.add((dipoles.shape, photon_q.shape))
            return cavity(dipoles, photon_q)

    sim = load(SMALL)
    start = warm(sim, replicas=2, steps=4)
    expected, sim.light_matter = record(sim, start, [5]), Watching()
    torch.testing.assert_close(record(sim, start, [2, 3]), expected, rtol=1e-4, atol=1e-6)
    assert shapes == {((2, 1, 3, 3), (2, 1, 3, 2))}


def test_each_replica_keeps_its_own_cavity():
    sim = load(SMALL)
    sim.cavity.coupling.data = torch.tensor([5e-4, 15e-4], dtype=torch.float64)
    start = warm(sim, replicas=2, steps=4)
    expected = sim.rollout(start, 6, sim.energies, 2, thermostat=True)[1]["potential_cavity"]
    np.testing.assert_allclose(record(sim, start, [3])["energy/potential_cavity"], expected, 1e-13)


class Counting(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.operations += 1
        return operation(*args, **(kwargs or {}))


@torch.no_grad()
@fixed_parameters()
def test_a_frame_takes_at_most_six_operations():
    """A fused step on a device hands over the dipoles and the energies, as is done here."""
    sim = load(SMALL)
    state, recorder = sim.initial_state(2), Recorder(sim, first=7)
    known = CachedValues(sim.dipoles(state), [sim.force_field(state.positions)])
    sim.energies(state)  # derives the tables
    system_of(sim).evaluator().remember(state.positions, state.photon_q, known)
    with Counting() as count:
        for _ in range(250):
            recorder(state)
        frames = recorder.frames(recorder._take(250))
    assert len(frames["heat"]) == 250 and count.operations <= 6 * 250, count.operations / 250
