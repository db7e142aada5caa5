import math

import numpy as np
import pytest
import torch

import torchcav as tc
from helpers import DOUBLE, SMALL, load, warm
from torchcav.analysis.spectra import Spectrum, power_spectra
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
    assert cavity.mode_functions().shape == (2, boxes, modes)
    assert cavity.coupling.item() == coupling
    assert cavity.mode_frequencies().max().item() / WAVENUMBER == pytest.approx(highest_cm)
    if preset == "cavity4":
        assert cavity.positions.unique(dim=0).tolist() == [[0.5, 0.0]]


def test_cavity0_has_the_collective_coupling_of_cavity1():
    def collective(preset):
        cavity = load(preset=preset).cavity
        return (cavity.coupling * cavity.mode_functions()[1, :, 0].norm()).item()

    assert collective("cavity0") == pytest.approx(collective("cavity1"), rel=1e-4)


def test_the_modes_of_cavity1_are_orthogonal_and_only_y_couples():
    along_x, along_y = load().cavity.mode_functions()
    assert not along_x.any()
    torch.testing.assert_close(along_y.T @ along_y, 74 * torch.eye(36).double())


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
