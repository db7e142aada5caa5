import math

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, SMALL, load, warm
from torchcav.analysis.spectra import Spectrum, power_spectra
from torchcav.cavity.projection import Dense, Separable, Vectorial
from torchcav.cavity.symmetry import asymmetry
from torchcav.units import WAVENUMBER


def two_d(**layout):
    x, y = {"modes": 3, "spacing": "50 cm^-1"}, {"modes": 2, "spacing": "80 cm^-1"}
    return {"cavity.x": x, "cavity.y": y, **{f"cavity.{k}": v for k, v in layout.items()}}


def test_energy_and_forces_at_scattered_boxes_follow_the_formula():
    places = [[0.1, 0.7], [0.45, 0.2], [0.9, 0.95], [0.3, 0.0]]
    cavity = load(two_d(positions=places)).cavity
    random = torch.Generator().manual_seed(0)
    dipoles = torch.randn(4, 3, generator=random, dtype=torch.float64).requires_grad_()
    q = torch.randn(6, 2, generator=random, dtype=torch.float64).requires_grad_()
    expected = 0
    for mode, (ly, lx) in enumerate((ly, lx) for ly in (1, 2) for lx in (1, 2, 3)):
        omega = math.hypot(2320, 50 * lx, 80 * ly) * WAVENUMBER
        coupling = 5e-5 * omega / (2320 * WAVENUMBER)
        dx = dy = 0
        for (x, y), mu in zip(places, dipoles, strict=True):
            dx += 2 * math.cos(math.pi * lx * x) * math.sin(math.pi * ly * y) * mu[0]
            dy += 2 * math.sin(math.pi * lx * x) * math.cos(math.pi * ly * y) * mu[1]
        for axis, d in enumerate((dx, dy)):
            expected += omega**2 / 2 * (q[mode, axis] + coupling * d / omega**2) ** 2
    close = {"rtol": 1e-12, "atol": 1e-18}
    torch.testing.assert_close(cavity(dipoles, q), expected, **close)
    forces = torch.autograd.grad(-expected, (dipoles, q))
    torch.testing.assert_close(cavity.forces(dipoles, q), forces, **close)


@pytest.mark.parametrize("largest_matrix", [0, 10**6], ids=["transforms", "products"])
@pytest.mark.parametrize("replicas", [False, True])
@pytest.mark.parametrize(
    "axes",
    [
        {"x": {"modes": 7, "boxes": 9}},
        {"x": {"modes": 23, "boxes": 4}},  # the modes alias twice over
        {"x": {"modes": 3, "positions": [0.1, 0.15, 0.8, 0.8]}},
        {"x": {"modes": 4, "boxes": 5}, "y": {"modes": 9, "boxes": 3}},
        {"x": {"modes": 2, "boxes": 1}, "y": {"modes": 3, "positions": [0.0, 0.4]}},
    ],
    ids=str,
)
def test_a_grid_projects_as_the_dense_table_does(axes, replicas, largest_matrix, monkeypatch):
    layout = {f"cavity.{name}": keys | {"spacing": "50 cm^-1"} for name, keys in axes.items()}
    cavity = load(SMALL, layout).cavity
    if replicas:
        cavity.coupling.data = cavity.coupling * torch.tensor([1.0, 3.0]).double()
    random, found = torch.Generator().manual_seed(0), []
    dipoles = torch.randn(2, 3, len(cavity.positions), 3, generator=random).double()
    q = torch.randn(2, 3, len(cavity.mode_index), 2, generator=random).double()
    monkeypatch.setattr("torchcav.cavity.projection._LARGEST_MATRIX", largest_matrix)
    for largest, tiny, kind in ((10**6, 0, Dense), (0, 0, Separable), (10**6, 10**6, Vectorial)):
        monkeypatch.setattr("torchcav.cavity.modes._LARGEST_VECTORIAL", tiny)
        monkeypatch.setattr("torchcav.cavity.modes._LARGEST_DENSE", largest)
        assert type(cavity.projection(cavity.coupling)) is kind
        inputs = dipoles.requires_grad_(), q.requires_grad_(), cavity.coupling.requires_grad_()
        forces = cavity.forces(dipoles, q)
        gradients = torch.autograd.grad(sum(x.square().sum() for x in forces), inputs)
        found.append((cavity(dipoles, q), *forces, *gradients))
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], rtol=1e-9, atol=1e-17)


def test_scattered_moving_or_redefined_boxes_keep_the_dense_table(monkeypatch):
    monkeypatch.setattr("torchcav.cavity.modes._LARGEST_DENSE", 0)
    monkeypatch.setattr("torchcav.cavity.modes._LARGEST_VECTORIAL", 0)
    scattered = load(two_d(positions=[[0.1, 0.7], [0.4, 0.7], [0.1, 0.2], [0.5, 0.2]])).cavity
    moving, redefined = load(SMALL).cavity.requires_grad_(), load(SMALL).cavity
    redefined.mode_functions = lambda: torch.ones(3, 2, 3, 3).double()
    for cavity, kind in ((scattered, Dense), (moving, Dense), (redefined, Vectorial)):
        assert type(cavity.projection(cavity.coupling)) is kind
    assert redefined.coupled_polarizations().all()


def test_an_even_grid_never_needs_the_table_of_all_boxes_and_modes():
    many = {"cavity.x.modes": 20_000, "cavity.x.boxes": 20_000, "cavity.x.spacing": "0.1 cm^-1"}
    sim = load(SMALL, many, {"cavity.coupling": 5e-6})
    with pytest.raises(tc.InputError, match="needs the table"):
        sim.cavity.mode_functions()
    assert asymmetry(sim.cavity) is None
    assert sim.cavity.coupled_polarizations().tolist() == [False, True]
    # A dipole in the pattern of one mode pulls on that mode alone.
    dipoles = (777 * math.pi * sim.cavity.positions[:, :1]).sin().expand(-1, 3)
    pull = sim.cavity.forces(dipoles, torch.zeros(20_000, 2).double())[1][:, 1]
    ratio = sim.cavity.mode_frequencies()[776] / sim.cavity.frequency
    assert pull[776] == pytest.approx(-5e-6 * 20_001 * ratio.item())
    assert pull.abs().sum() == pytest.approx(-pull[776].item())
    bands = tc.vibrational_bands(sim, thermal=False)
    assert len(tc.linear_response(sim, bands).polaritons(777).weight) == 1 + len(bands.strength)


@pytest.mark.parametrize(
    ("preset", "boxes", "modes", "coupling", "highest_cm"),
    [
        ("cavity0", 1, 1, 4.301e-4, 2320),
        ("cavity1", 36, 36, 5e-5, math.hypot(2320, 1800)),
        ("cavity2", 36, 108, 5e-5, math.hypot(2320, 108 * 16.67)),
        ("cavity3", 6, 36, 1.225e-4, math.hypot(2320, 1800)),
        ("cavity4", 36, 36, 5e-5, math.hypot(2320, 1800)),
        ("cavity5", 1296, 324, 8.3e-6, math.hypot(2320, 900, 900)),
    ],
)
def test_presets_follow_table_one(preset, boxes, modes, coupling, highest_cm):
    cavity = load(preset=preset).cavity
    assert cavity.mode_functions().shape == (modes, 2, boxes, 3)
    assert cavity.coupling.item() == coupling
    assert cavity.mode_frequencies().max().item() / WAVENUMBER == pytest.approx(highest_cm)
    if preset == "cavity4":
        assert cavity.positions.unique(dim=0).tolist() == [[0.5, 0.0]]


def test_cavity0_has_the_collective_coupling_of_cavity1():
    def collective(preset):
        cavity = load(preset=preset).cavity
        return (cavity.coupling * cavity.mode_functions()[0, 1, :, 1].norm()).item()

    assert collective("cavity0") == pytest.approx(collective("cavity1"), rel=1e-4)


def test_the_modes_of_cavity1_are_orthogonal_and_only_y_couples():
    along_x, along_y = load().cavity.planar_table()
    assert not along_x.any()
    torch.testing.assert_close(along_y.T @ along_y, 74 * torch.eye(36).double())


@pytest.mark.slow
def test_polaritons_of_one_cold_molecule_match_two_coupled_oscillators():
    """The dipole self-energy and the Verlet shift both move these peaks by several cm⁻¹."""
    one = {"molecules.count": 1, "molecules.cell": "60 bohr", "cavity.coupling": 3e-3}
    sim = load(one, DOUBLE, preset="cavity0")
    positions = torch.tensor([[0, 0, 0], [2.196, 0, 0], [-2.196, 0, 0]], dtype=torch.float64)
    positions, q = positions[None, None, None], torch.tensor([[[[0.05, 0.0]]]]).double()
    _, seen = sim.rollout(
        tc.State(positions, 0 * positions, q, 0 * q), 4000, lambda s: s.photon_q, 2
    )
    peaks = Spectrum(*power_spectra([seen[:, 0, 0, 0].numpy()], 2 * sim.timestep, 9.0)).peaks()

    carbon, oxygen = sim.masses[:2].tolist()
    photon, stretch = (2320 * WAVENUMBER) ** 2, 2 * 0.45106005 * (1 / oxygen + 2 / carbon)
    mixing = 3e-3 * math.sqrt(0.6512**2 / carbon + 2 * 0.3256**2 / oxygen)
    omega = np.sqrt(np.linalg.eigvalsh([[photon, mixing], [mixing, stretch + mixing**2 / photon]]))
    expected = 2 / sim.timestep * np.arcsin(omega * sim.timestep / 2) / WAVENUMBER
    assert [peak.frequency_cm for peak in peaks] == pytest.approx(expected, abs=0.3)


def test_with_no_coupling_the_molecules_move_as_with_no_cavity():
    liquid = {"molecules.count": 4, "molecules.density": "1.101 g/cm^3"}
    dark = warm(load(liquid, {"cavity.coupling": 0}, preset="cavity0"))
    bare = warm(load(SMALL, {"cavity": None}))
    assert bare.photon_q.shape == (1, 1, 0, 2)
    assert torch.equal(dark.positions, bare.positions)
