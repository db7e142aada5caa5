"""The physical coupling, the constant polarizability, mirrors and laboratory units in a config."""

import math

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, SHORT, SMALL, assert_same_state, load, merged, warm
from tests.support.optics import CM, UM, drude_gold, lorentz_liquid, save_material
from torchcav.optics.polaritons import find_peaks

PHYSICAL = {"cavity.coupling": "physical"}
POLARIZABLE = {"molecules.polarizability": {"refractive_index": 1.3}}
FEW = {"molecules.count": 4, "molecules.density": "1.101 g/cm^3"}


def volume(sim):
    return math.prod(map(float, sim.cell))


@pytest.fixture
def gold(tmp_path):
    layer = {
        "material": save_material(drude_gold(), tmp_path / "gold.csv", 20),
        "thickness": "25 nm",
    }
    return {"cavity.mirrors": {"distance": "1.6 um", "window": 1.4, "layers": [layer]}}


@pytest.mark.parametrize(
    ("preset", "changes", "brightness"),
    [
        ("cavity0", {}, 1),
        ("cavity0", {"cavity.weights": [5.0]}, 5),
        ("cavity0", {"cavity.z": {"orders": [1, 2], "boxes": 5}}, 3),
        ("cavity0", {"cavity.z": {"orders": [2, 3]}}, 1),
        ("cavity1", {}, 74),
        ("cavity1", {"cavity.y": {"modes": 2, "spacing": "50 cm^-1", "boxes": 4}}, (175 + 111) / 2),
    ],
)
def test_the_physical_coupling_follows_its_formula(preset, changes, brightness):
    sim = load(FEW, PHYSICAL, {"cavity.refractive_index": 1.3}, changes, preset=preset)
    expected = 2320 * CM * math.sqrt(4 * math.pi / (1.3**2 * volume(sim) * brightness))
    assert sim.cavity.coupling.item() == pytest.approx(expected)
    assert sim.cavity.frequency.item() == pytest.approx(2320 * CM)


def test_a_resonator_has_a_physical_coupling_too(tmp_path):
    functions = np.array([[[0, 0, 1.0], [0, 2.0, 0]], [[0, 0, 1.0], [0, 1.0, 0]]])
    np.savez(tmp_path / "modes.npz", frequency_cm=[2500.0, 2300.0], functions=functions)
    changes = merged(FEW, PHYSICAL, {"cavity.resonator.file": tmp_path / "modes.npz"})
    sim = load(changes, preset="cavity0")
    expected = 2320 * CM * math.sqrt(4 * math.pi / (2 * volume(sim)))
    assert sim.cavity.coupling.item() == pytest.approx(expected)
    with pytest.raises(tc.InputError, match="would mix the modes"):
        load(changes, POLARIZABLE, preset="cavity0")


def test_with_the_physical_coupling_a_polarizability_is_a_refractive_index():
    empty = {"cavity.frequency": f"{2320 * 1.3} cm^-1", "cavity.x.spacing": "65 cm^-1"}
    dipole = {"molecules.dipole": "co2-dipole"}
    explicit = load(SMALL, PHYSICAL, POLARIZABLE, empty, dipole).cavity
    implied = load(SMALL, PHYSICAL, {"cavity.refractive_index": 1.3}, dipole).cavity
    for name in ("frequency", "coupling", "spacing"):
        torch.testing.assert_close(
            getattr(explicit, name), getattr(implied, name), atol=0, rtol=1e-12
        )
    torch.testing.assert_close(explicit.sides(), implied.sides())
    charges = load(SMALL, PHYSICAL, {"cavity.refractive_index": 1.3}).cavity
    assert (implied.coupling / charges.coupling).item() == pytest.approx((1.3**2 + 2) / 3)


class ExplicitPolarizability(tc.LightMatterCoupling):
    """The energy ½ b·A⁻¹b of boxes with the polarizability `chi`, with the whole matrix A."""

    def __init__(self, chi):
        super().__init__()
        self.chi = chi

    def forward(self, cavity, dipoles, properties, photon_q):
        f = cavity.coupling / cavity.frequency * cavity.mode_functions().flatten(0, 1)
        b = (cavity.mode_frequencies()[:, None] * photon_q).flatten(-2)
        b = b + torch.einsum("kga,...ga->...k", f, dipoles)
        a = torch.eye(len(f)).to(f) + self.chi * torch.einsum("kga,lga->kl", f, f)
        return (b * (b @ torch.linalg.inv(a))).sum(-1) / 2


@pytest.mark.parametrize("more", [{}, {"dynamics.beads": 2, "cavity.lifetime": "50 fs"}])
def test_the_fused_step_follows_an_explicit_polarizability(more):
    screened, explicit = load(SMALL, DOUBLE, more, POLARIZABLE), load(SMALL, DOUBLE, more)
    assert screened.backend() == explicit.backend()
    assert screened.cavity.frequency < 0.9 * explicit.cavity.frequency
    explicit.light_matter = ExplicitPolarizability((1.3**2 - 1) * volume(explicit) / (4 * math.pi))
    start = warm(screened, steps=10)
    ends = [sim.rollout(start, 20)[0] for sim in (screened, explicit)]
    # The polarization x couples to no box of a 1D cavity, so the matrix does not screen it.
    only_y = torch.tensor([0.0, 1.0])
    ends = [x.replace(photon_q=x.photon_q * only_y, photon_p=x.photon_p * only_y) for x in ends]
    assert_same_state(*ends, tolerance=1e-7)


def test_mirrors_give_the_polaritons_of_their_transfer_matrix_at_three_angles(gold):
    """Linear response of the cavity, against the transmission of the same harmonic band."""
    row = {"cavity.x": {"modes": 3, "spacing": "350 cm^-1", "boxes": 3}}
    sim = load(FEW, gold, POLARIZABLE, row)
    bands = tc.vibrational_bands(sim, thermal=False)
    response = tc.linear_response(sim, bands, verlet=False)
    plasmas = (4 * math.pi * bands.strength / volume(sim)).sqrt() / CM
    lines = zip((bands.frequency / CM).tolist(), plasmas.tolist(), strict=True)
    liquid = lorentz_liquid(0.0, 0.0, 1.0, 1.3)
    added = sum(lorentz_liquid(centre, plasma, 8.0, 0.0).values ** 2 for centre, plasma in lines)
    liquid.values[:] = np.sqrt(liquid.values**2 + added)
    mirrors, grid = tc.load_mirrors(gold["cavity.mirrors"]), np.arange(2100, 2700, 0.25)
    for mode in (1, 2, 3):
        angles = np.degrees(np.arcsin(mode * 350 / grid))  # at a constant wave vector
        peaks = find_peaks(grid, mirrors(liquid, grid, angles)[0].numpy())
        found = response.polaritons(mode)
        expected = found.frequency_cm[found.weight.topk(2).indices].sort().values.tolist()
        assert [x.frequency_cm for x in peaks] == pytest.approx(expected, abs=0.03 * 85)


def test_a_run_with_mirrors_opens_without_their_files_and_notices_a_change(tmp_path, gold):
    changes = merged(FEW, SHORT, gold, POLARIZABLE)
    expected = tc.load("cavity0", changes).cavity
    tc.run("cavity0", tmp_path / "run", changes)
    longer = merged(changes, {"dynamics.trajectories": 4})
    assert len(tc.run("cavity0", tmp_path / "run", longer, resume=True).dipole) == 4
    save_material(lorentz_liquid(0.0, 60000.0, 380.0, 1.0), tmp_path / "gold.csv", 20)
    with pytest.raises(tc.InputError, match="optical constants of a material"):
        tc.run("cavity0", tmp_path / "run", longer, resume=True)
    (tmp_path / "gold.csv").unlink()
    cavity = tc.open(tmp_path / "run").cavity()
    assert all(map(torch.equal, cavity.parameters(), expected.parameters()))
    page = tc.report(tmp_path / "run", prediction=False).read_text("utf-8")
    assert "mirrors 1.6 um apart" in page and "intensity (km/mol)" in page


def test_check_gives_strengths_and_the_ratio_to_the_physical_coupling(command):
    flags = "--set molecules.count=4 --set 'molecules.density=1.101 g/cm^3' --harmonic"
    printed = command(f"check cavity0 {flags} --set cavity.refractive_index=1.3")[1]
    physical = load(FEW, PHYSICAL, {"cavity.refractive_index": 1.3}, preset="cavity0")
    assert f"is {4.301e-4 / physical.cavity.coupling.item():.3g} times the physical" in printed
    # The stretch has (dμ/dQ)² = Σ q²/m, where 1 e²/u is 974.88 km/mol.
    intensity = 974.88 * (0.6512**2 / 12.0107 + 2 * 0.3256**2 / 15.9994) / 1.3
    strengths = printed.partition("km/mol: ")[2].splitlines()[0].split(", ")
    assert float(strengths[-1]) == pytest.approx(intensity, rel=0.01)


def test_laboratory_units():
    sim = load(FEW, {"cavity.wavelength": "4 um", "cavity.quality_factor": 50}, preset="cavity0")
    assert sim.cavity.frequency.item() == pytest.approx(2 * math.pi * 137.035999 / (4 * UM))
    assert sim.cavity.lifetime.item() == pytest.approx(1 / (50 * CM))
    sim = load(FEW, {"cavity.linewidth": "53.09 cm^-1"}, preset="cavity0")
    assert sim.cavity.lifetime.item() == pytest.approx(100 * tc.units.FEMTOSECOND, rel=1e-4)


def test_an_enlarged_system_keeps_the_physical_coupling():
    assert tc.enlarge("cavity1", 2, 1, PHYSICAL)["cavity"]["coupling"] == "physical"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cavity.frequency": None}, "cavity.frequency is missing"),
        ({"cavity.coupling": "strong"}, '"physical"'),
        ({"cavity.linewidth": "5 cm^-1", "cavity.lifetime": "1 ps"}, "only one of lifetime and"),
        ({"cavity.quality_factor": -1}, "positive number"),
        ({"cavity.wavelength": 4.3}, "wavelength: expected a length"),
        ({**POLARIZABLE, "cavity.refractive_index": 1.5}, "leave out cavity.refractive_index"),
        ({**PHYSICAL, "cavity.weights": [0.0]}, "no box couples"),
    ],
)
def test_mistakes_are_named(changes, cause):
    with pytest.raises(tc.InputError, match=cause):
        load(FEW, changes, preset="cavity0")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cavity.frequency": "2320 cm^-1"}, "only one of frequency and mirrors"),
        ({"cavity.coupling": 1e-4}, "leave out coupling"),
        ({"cavity.z": {"orders": [1, 2]}}, "leave out z"),
        ({"cavity.mirrors.layers": []}, "hold no light"),
        ({"cavity.mirrors.window": "CaF"}, "window: .* Did you mean 'CaF2'"),
        ({"cavity.mirrors.window": {"material": 1.4}}, "thickness is missing"),
    ],
)
def test_mistakes_with_mirrors_are_named(gold, changes, cause):
    with pytest.raises(tc.InputError, match=cause):
        load(FEW, gold, changes, preset="cavity0")


def test_mirrors_around_a_liquid_with_no_refractive_index_give_a_warning(gold):
    with pytest.warns(tc.AccuracyWarning, match="of an empty cell"):
        load(FEW, gold, preset="cavity0")
