"""Polarizable boxes in a cavity, against the energy ½ b·A⁻¹b with its whole matrix."""

import math

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    load,
    merged,
    stop_after,
    warm,
)
from tests.support.polarizable import PER_ATOM, Explicit, polarizable_co2
from tests.support.surfaces import anywhere
from torchcav.storage.liquid import measure_liquid

pytestmark = anywhere
FEW = merged(DOUBLE, {"molecules.count": 4, "molecules.density": "1.101 g/cm^3"})
LAYERS = {"cavity.z": {"orders": [1, 2], "boxes": 3}}
PULSE = {"frequency": "2000 cm^-1", "peak": "3 fs", "fwhm": "2 fs"}
DRIVEN = {
    "cavity.lifetime": "50 fs",
    "drives.photons": {"on": "modes", "modes": [1], "force": 1e-3} | PULSE,
    "drives.laser": {"on": "dipoles", "field": "3 V/nm"} | PULSE,
}
BRAGG = [{"material": n, "thickness": f"{1080 / n} nm"} for n in (3.4, 1.4, 3.4, 1.4, 3.4)]
MIRRORS = {"cavity.mirrors": {"distance": "1.75 um", "window": 1.4, "layers": BRAGG}}


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    return polarizable_co2(tmp_path_factory.mktemp("surface") / "co2.safetensors")


def constant(index):
    return {"molecules.polarizability": {"refractive_index": index}}


def chi_of(index, sim):
    return (index**2 - 1) * float(sim.cell.prod()) / (4 * math.pi)


def with_explicit_twin(polarizability, *changes):
    """A uniform cavity with this polarizability, and an empty one with the explicit energy."""
    sim, twin = (load(FEW, LAYERS, *changes, x, preset="cavity0") for x in (polarizability, {}))
    surface = getattr(sim.light_matter, "surface", None)
    twin.light_matter = Explicit(surface or chi_of(1.3, sim))
    return sim, twin


@pytest.mark.parametrize("more", [{}, {"dynamics.beads": 2}])
@pytest.mark.parametrize("kind", ["learned", "constant"])
def test_trajectories_and_gradients_with_loss_and_drives(learned, kind, more):
    pair = with_explicit_twin(learned if kind == "learned" else constant(1.3), DRIVEN, more)
    start, results = warm(pair[0], replicas=2, steps=8), []
    assert_same_state(*(sim.rollout(start, 12)[0] for sim in pair), tolerance=1e-9)
    for sim in pair:
        wanted = [sim.force_field.bonds.k2, sim.dipole.charges, sim.cavity.lifetime]
        wanted += [drive.signal.amplitude for drive in sim.drives.values()]
        wanted = [x.requires_grad_() for x in (*wanted, start.positions)]
        loss = sim.rollout(start, 8)[0].photon_p.square().sum()
        results.append(torch.autograd.grad(loss, wanted))
    assert all(x.abs().max() > 0 for x in results[0])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-14)


def test_gradients_by_the_weights_and_the_coupling_match_differences(learned):
    sim = load(FEW, learned, preset="cavity0")
    start = warm(sim, steps=8)

    def loss():
        end = sim.rollout(start, 6)[0]
        return end.photon_p.square().sum() + 1e-6 * end.momenta[..., 0, 0].sum()

    head = sim.light_matter.surface.network.heads["anisotropic"].weight
    for parameter, step in ((head, 1e-4), (sim.cavity.coupling, 1e-8)):
        parameter.requires_grad_()
        (gradient,) = torch.autograd.grad(loss(), parameter)
        values = []
        for change in (step, -2 * step, step):
            parameter.requires_grad_(False).add_(change)
            values.append(float(loss()))
        assert float(gradient.sum()) == pytest.approx((values[0] - values[1]) / 2 / step, rel=1e-5)


@pytest.mark.parametrize("series", [False, True])
def test_a_row_of_modes_with_the_local_field_on_the_dipole(learned, monkeypatch, series):
    """The factor L must act on the dipole of isolated molecules, and not on χ."""
    monkeypatch.setattr("torchcav.cavity.energy._MOST_DENSE_MODES", 0 if series else 64)
    row = merged(SMALL, DOUBLE, {"molecules.dipole": "co2-dipole", "cavity.weights": [2.0] * 3})
    sim, twin = load(row, learned), load(row)
    square = 1 + 4 * math.pi * 12 * PER_ATOM / float(sim.cell.prod())
    twin.light_matter = Explicit(sim.light_matter.surface, (square + 2) / 3)
    state = warm(sim, replicas=2, steps=8)
    # The polarization x couples to no box of a 1D cavity, so the matrix does not screen it.
    state = state.replace(photon_q=state.photon_q * torch.tensor([0.0, 1.0]))
    assert sim.polarizabilities(state)[..., 1, 1].std() > 0.005 * 12 * PER_ATOM
    torch.testing.assert_close(sim.potential(state), twin.potential(state), rtol=1e-12, atol=0)
    torch.testing.assert_close(sim.forces(state), twin.forces(state), rtol=1e-8, atol=1e-14)


def test_replicas_may_have_their_own_coupling(learned):
    sim = load(SMALL, DOUBLE, learned)
    state, couplings, expected = warm(sim, replicas=2, steps=2), [3e-4, 4e-4], []
    for n, coupling in enumerate(couplings):
        sim.cavity.coupling.fill_(coupling)
        expected.append(sim.potential(state)[n])
    sim.cavity.coupling.data = torch.tensor(couplings, dtype=torch.float64)
    torch.testing.assert_close(sim.potential(state), torch.stack(expected), rtol=1e-12, atol=0)


def test_isolated_molecules_get_the_local_field_of_clausius_and_mossotti(tmp_path):
    changes = polarizable_co2(tmp_path / "x.safetensors", scale=0.0, has_local_field=False)
    sim = load(FEW, changes, {"cavity.coupling": "physical"}, preset="cavity0")
    ratio = 4 * math.pi / 3 * 12 * PER_ATOM / float(sim.cell.prod())  # (n² − 1)/(n² + 2)
    index = math.sqrt((1 + 2 * ratio) / (1 - ratio))
    found = sim.polarizabilities(sim.initial_state())[0, 0, 0]
    torch.testing.assert_close(found, chi_of(index, sim) * torch.eye(3).double())
    assert sim.cavity.frequency.item() == pytest.approx(2320 * tc.units.WAVENUMBER / index)


@pytest.mark.parametrize(
    ("changes", "tolerance_cm"), [({}, 1e-3), ({"cavity.coupling": "physical"}, 1e-3), (MIRRORS, 1)]
)
def test_linear_response_takes_the_mean_and_counts_it_once(tmp_path, changes, tolerance_cm):
    """The boxes have a tenth more polarizability than the estimate with which they were loaded."""
    fixed = polarizable_co2(tmp_path / "x.safetensors", scale=0.0)
    tuned = {} if changes is MIRRORS else {"cavity.frequency": "2800 cm^-1"}
    sim = load(FEW, fixed, tuned, changes, preset="cavity0")
    sim.light_matter.surface.network.polarizabilities.mul_(1.1)
    index = math.sqrt(1 + 4 * math.pi * 1.1 * 12 * PER_ATOM / float(sim.cell.prod()))
    twin = load(FEW, constant(index), tuned, changes, preset="cavity0")
    assert sim.cavity.frequency - twin.cavity.frequency > 5 * tc.units.WAVENUMBER
    bands = tc.vibrational_bands(sim, thermal=False)
    found, expected = (tc.linear_response(x, bands) for x in (sim, twin))
    lines = [x.polaritons().frequency_cm for x in (found, expected)]
    torch.testing.assert_close(*lines, rtol=0, atol=tolerance_cm)
    peaks = [[peak.frequency_cm for peak in x.spectrum().peaks()] for x in (found, expected)]
    assert peaks[0] == pytest.approx(peaks[1], abs=max(tolerance_cm, 0.01))
    with pytest.raises(tc.InputError, match="lack the liquid's mean polarizability"):
        tc.linear_response(sim, tc.vibrational_bands(twin, thermal=False))


def test_the_backend_says_how_it_runs(learned):
    found = load(SMALL, learned).backend()
    assert (found["coupling"], found["step"]) == ("numba + torch", "torch")
    assert "the polarizability runs on the numba kernels" in found["reasons"][0]
    assert load(FEW, learned, {"cavity": None}).backend()["step"] == "fused"


@pytest.mark.parametrize("more", [{}, {"cavity": None, "molecules.dipole": "co2-dipole"}])
def test_a_run_records_it_keeps_the_surface_and_resumes(tmp_path, more):
    path = tmp_path / "x.safetensors"
    changes = merged(FEW, SHORT, polarizable_co2(path), more)
    changes["dynamics.trajectories"] = 2
    whole = tc.run("cavity0", tmp_path / "whole", changes)
    sim = tc.load("cavity0", changes)
    expected = sim.polarizabilities(whole.final_state())[:, 0]
    np.testing.assert_allclose(whole.polarizability[:, -1], expected, rtol=1e-12)
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity0", tmp_path / "cut", changes, progress=stop_after(4))
    resumed = tc.run("cavity0", tmp_path / "cut", changes, resume=True)
    assert_same_run(resumed, whole)
    np.testing.assert_array_equal(resumed.polarizability, whole.polarizability)
    polarizable_co2(path, scale=1.0)
    with pytest.raises(tc.InputError, match="the polarizability surface in molecules has changed"):
        tc.run("cavity0", tmp_path / "cut", changes, resume=True)
    path.unlink()
    mean = np.trace(whole.polarizability[:], axis1=-2, axis2=-1).mean() / 3
    liquid, _ = measure_liquid(whole, None, None, 9.0)
    assert chi_of(liquid.refractive_index, sim) == pytest.approx(mean)
    assert sim.cavity is None or whole.cavity().frequency == sim.cavity.frequency


@pytest.mark.slow
def test_water_conserves_its_energy():
    water = {"molecules.count": 8, "molecules.density": "1 g/cm^3", "dynamics.timestep": "0.25 fs"}
    cavity = {"cavity.coupling": "physical", "cavity.frequency": "4600 cm^-1"}
    sim = load(water, cavity, {"molecules.polarizability": "water-polarizability"}, preset="water")
    _, parts = sim.rollout(warm(sim, steps=200), 400, sim.energies, 2)
    total, photons = sum(parts.values()), parts["potential_cavity"] + parts["kinetic_photons"]
    assert total.std() < 0.002 * KT * len(sim.masses) < 0.2 * photons.std()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"molecules.polarizability": "co2-dipole"}, "learned the dipole, and not the polariz"),
        ({"molecules.polarizability": "water-polarizability"}, "never saw the element C"),
        ({"molecules.polarizability": 1.33}, "expected a surface such as"),
        ({"molecules.polarizability": {"index": 1.3}}, "molecules.polarizability.refractive_index"),
        ({"cavity.refractive_index": 1.3}, "leave out cavity.refractive_index"),
        ({"cavity.coupling": "physical", "cavity.x.boxes": 1}, "could make them unstable"),
    ],
)
def test_mistakes_are_named(learned, changes, cause):
    with pytest.raises(tc.InputError, match=cause):
        load(FEW, learned, changes)
