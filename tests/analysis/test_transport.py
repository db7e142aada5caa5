"""Wave packets and absorbing edges."""

import math

import ase.io
import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, KT, SHORT, SMALL, load, merged, trapped, warm
from torchcav.analysis.bands import Bands
from torchcav.analysis.transport import SpaceTime
from torchcav.units import FEMTOSECOND as FS
from torchcav.units import MICROMETRE as UM
from torchcav.units import PICOSECOND, SPEED_OF_LIGHT
from torchcav.units import WAVENUMBER as CM

# A mirror of 400 µm / n, with one molecule in each box.
LONG = {
    "molecules.count": 1,
    "cavity.x": {"modes": 144, "spacing": "12.5 cm^-1", "boxes": 144},
    "cavity.coupling": 1.5e-4,
    "dynamics.temperature": "0 K",
}
EDGES = {"cavity.edges": {"width": "90 um", "lifetime": "30 fs"}}


def launch(frequency_cm, in_plane_cm, centre="120 um", width="16 um"):
    spot = {"centre": centre, "width": width, "in_plane_frequency": f"{in_plane_cm} cm^-1"}
    pulse = {"frequency": f"{frequency_cm} cm^-1", "peak": "400 fs", "fwhm": "160 fs"}
    return {"drives.pump": {"on": "spot", "force": 1e-5, **spot, **pulse}}


def upright(sim):
    """At rest, with every molecule along y."""
    state = sim.initial_state().map(torch.zeros_like)
    return state.replace(
        positions=state.positions
        + state.positions.new_tensor([[0, y, 0] for y in (0, 2.196, -2.196)])
    )


@pytest.fixture(scope="module")
def bands():
    """Of molecules that point along y: no bend, and three times the isotropic stretch."""
    isotropic = tc.vibrational_bands(load(LONG), thermal=False)
    return Bands(isotropic.frequency[-1:], 3 * isotropic.strength[-1:], isotropic.shift[-1:])


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "index"), [(40, 1.0), (56, 1.0), (72, 1.25)])
def test_a_packet_moves_at_the_group_velocity(mode, index, bands, tmp_path):
    system = merged(LONG, {"cavity.refractive_index": index})
    sim = load(system)
    ase.io.write(tmp_path / "start.xyz", sim.to_atoms(upright(sim)))

    response = tc.linear_response(sim, bands)
    upper = [float(response.polaritons(mode + n).frequency_cm[-1]) for n in (-1, 0, 1)]
    expected = (upper[2] - upper[0]) / 25 * SPEED_OF_LIGHT / index * PICOSECOND / UM
    lengths = {
        "dynamics.equilibrate": "0 fs",
        "dynamics.duration": "2 ps",
        "dynamics.trajectories": 1,
    }
    config = merged(
        system,
        lengths,
        launch(upper[1], 12.5 * mode, "100 um", "24 um"),
        {"dynamics.device": "cpu"},
    )
    run = tc.run("cavity1", tmp_path / "run", config | {"dynamics.start": tmp_path / "start.xyz"})
    for found in (run.field_intensity(), run.vibrational_energy()):
        assert found.packet().velocity(0.9, 2.0) == pytest.approx(expected, rel=0.02)
    assert found.position_um[-1] == pytest.approx(400 / index * 144 / 145)
    photons = run.photon_energy().modes.mean.sum(1)
    np.testing.assert_allclose(run.field_intensity().values.sum(1), 290 * photons, rtol=1e-5)


def polariton_energy(changes, in_plane_cm):
    """Every 100 fs, over that which the pulse has left."""
    sim = load(LONG, launch(2600, in_plane_cm, "200 um"), changes)
    start, frame = upright(sim), round(100 * FS / sim.timestep)
    energy = lambda s: sum(sim.energies(s).values()).sum()  # noqa: E731
    seen = sim.rollout(start, 45 * frame, energy, frame)[1] - energy(start)
    return seen / seen[6]


@pytest.mark.slow
def test_edges_absorb_a_packet_at_any_time_step():
    """After 4.5 ps, what the rim reflects is on its way back."""
    coarse = polariton_energy(EDGES, 1000)
    fine = polariton_energy(EDGES | {"dynamics.timestep": "0.25 fs"}, -1000)
    assert coarse[-1] < 0.01 and fine[-1] < 0.01
    torch.testing.assert_close(coarse[6:], fine[6:], rtol=0, atol=0.015)


def test_the_friction_is_that_of_the_profile_in_two_dimensions():
    grid = {"cavity.x.modes": 4, "cavity.y.modes": 3, "cavity.y.spacing": "80 cm^-1"}
    edges = {"cavity.edges": {"width": "20 um", "lifetime": "30 fs"}, "dynamics.temperature": "0 K"}
    fine = {"cavity.x.boxes": 1, "cavity.y.boxes": 1, "molecules.count": 1}
    sim = load(grid, edges, fine, preset="cavity5")
    steps = (np.arange(400) + 0.5) / 400
    x, y = (each.ravel() for each in np.meshgrid(steps, steps))
    depth = lambda u, w: np.square(np.maximum(0, w - np.minimum(u, 1 - u)) / w)  # noqa: E731
    lx, ly = math.pi * sim.cavity.mode_index.numpy().T[..., None]
    state = sim.initial_state(2)
    state = state.replace(photon_p=torch.linspace(-1, 2, 48).double().sin().view(2, 1, 12, 2))
    found = sim.edges(state, torch.ones_like(state.photon_p), 20 * FS).photon_p
    for n, f in enumerate((np.cos(lx * x) * np.sin(ly * y), np.sin(lx * x) * np.cos(ly * y))):
        friction = 4 * (f * (depth(x, 0.2) + depth(y, 0.32))) @ f.T / len(x)
        expected = state.photon_p[..., n] @ torch.linalg.matrix_exp(torch.tensor(-friction * 2 / 3))
        torch.testing.assert_close(found[..., n], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("beads", [1, 2])
def test_edges_keep_the_temperature(beads):
    edges = {"cavity.edges": {"width": "40 um", "lifetime": "10 fs"}, "dynamics.beads": beads}
    sim, state = trapped({"cavity.x.boxes": 1, "cavity.coupling": 0}, edges, replicas=40)
    _, seen = sim.rollout(state, 400, lambda s: s.photon_p.square().mean(), 40)
    assert float(seen.mean()) == pytest.approx(beads * KT, rel=0.03)


@pytest.mark.slow
def test_the_edges_heat_is_recorded_and_their_lifetime_has_a_gradient(tmp_path):
    edges = {"cavity.edges": {"width": "40 um", "lifetime": "10 fs"}}
    run = tc.run(
        "cavity1", tmp_path, merged(SMALL, SHORT, edges, {"kick.mode": 3, "kick.quanta": 20})
    )
    heat = run.heat[:].sum(1)
    assert (heat < -0.03).all() and (np.abs(run.energy_drift()) * 36 < -0.03 * heat).all()

    sim = load(SMALL, DOUBLE, edges)
    start, lifetime = warm(sim), sim.edges.lifetime
    loss = lambda: sim.rollout(start, 20)[0].photon_p.square().sum()  # noqa: E731
    before = float(loss())
    lifetime += 1e-3
    expected = (float(loss()) - before) / 1e-3
    lifetime.requires_grad_()
    loss().backward()
    assert float(lifetime.grad) == pytest.approx(expected, rel=1e-4)


def test_a_gaussian_s_centre_width_and_velocity():
    time, x = np.linspace(0, 2, 41), np.linspace(0, 100, 80)
    values = np.exp(-np.square(x - 20 - 45 * time[:, None]) / 50)
    packet = SpaceTime(time, x, values, values).packet()
    np.testing.assert_allclose(packet.centre_um[:30], 20 + 45 * time[:30], atol=0.05)
    np.testing.assert_allclose(packet.fwhm_um[:30], 5 * math.sqrt(8 * math.log(2)), rtol=0.01)
    assert packet.velocity(0.2, 1.4) == pytest.approx(45, rel=1e-3)
    with pytest.raises(tc.InputError, match="touches the rim"):
        packet.velocity(1, 2)
    with pytest.raises(tc.InputError, match="between 0 and 2 ps"):
        packet.velocity(1, 3)
    with pytest.raises(tc.InputError, match="no single packet"):
        SpaceTime(time, x, np.r_[values[:20], values[20::-1]], values).packet().velocity(0, 2)


def test_the_coherent_field_leaves_out_thermal_light(tmp_path):
    run = tc.run(
        "cavity1",
        tmp_path,
        merged(SMALL, SHORT, {"dynamics.trajectories": 40, "dynamics.replicas": 40}),
    )
    total, coherent = (run.field_intensity(coherent=x).values.mean() for x in (False, True))
    assert total == pytest.approx(3 * 8 / 3 * KT / (2320 * CM), rel=0.2) and coherent < 0.1 * total
    with pytest.raises(tc.InputError, match="no extent along y"):
        run.vibrational_energy("y")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"cavity.edges.width": "60 um"}, "which is 100 um"), ({"cavity.x": None}, "edges needs x")],
)
def test_edges_that_do_not_fit_are_refused(changes, message):
    with pytest.raises(tc.InputError, match=message):
        load(SMALL, EDGES, changes)
