"""The bonded styles in plain torch: against LAMMPS, at special geometries, and their file."""

import math

import pytest
import torch

import torchcav as tc
from tests.support.bonded_styles import STYLES, chains, content, displaced, in_lammps, keys, loaded
from tests.support.helpers import energy_and_forces
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.molecules.bonded import BONDED_FORMS
from torchcav.parameters import Slots

IN_LAMMPS = [name for name, style in STYLES.items() if style.lammps]


def field_of(folder, count, *names):
    file = content(*(STYLES[name] for name in names))
    return loaded(file, folder, count, backend="torch").force_field


def test_every_new_style_is_among_the_examples():
    known = {(form.TABLE, style) for form in BONDED_FORMS.values() for style in form.STYLES}
    tested_in_the_import = {("bonds", x) for x in ("harmonic", "quartic", "morse")}
    tested_in_the_import |= {("angles", x) for x in ("harmonic", "quartic")}
    assert known - tested_in_the_import == {style[:2] for style in STYLES.values()}


@pytest.mark.parametrize("name", IN_LAMMPS)
def test_energy_and_forces_equal_those_of_lammps(name, tmp_path):
    pytest.importorskip("lammps")
    positions = displaced(12)
    energy, forces = energy_and_forces(field_of(tmp_path, 12, name), positions)
    expected_energy, expected = in_lammps(STYLES[name], positions)
    assert float(energy) == pytest.approx(expected_energy, rel=1e-10)
    torch.testing.assert_close(forces, expected, rtol=0, atol=1e-9 * expected.abs().max())


@pytest.mark.parametrize(("phi", "excess"), [(-35.26, 0), (35.26, 70.52), (170, -154.74)])
def test_a_harmonic_improper_knows_its_hand_and_takes_the_shorter_way(phi, excess, tmp_path):
    energy = field_of(tmp_path, 1, "chiral improper")(chains((110, 120, phi)))
    assert float(energy) == pytest.approx(0.04 * math.radians(excess) ** 2, abs=1e-14)


@pytest.mark.parametrize("name", STYLES)
def test_derivatives_in_the_plane_equal_finite_differences(name, tmp_path):
    # The energy has a kink where a harmonic improper is at its maximum, or takes |φ|.
    kinks = {"planar": [180], "trans": [0], "unsigned improper": [0, 180]}
    kinked = [phi for word, at in kinks.items() if word in name for phi in at]
    angles = [(110, 120, phi) for phi in (0, 180, 90) if phi not in kinked]
    positions = chains(*angles).round(decimals=12).requires_grad_()
    field = field_of(tmp_path, len(angles), name)
    options = {"atol": 1e-8, "rtol": 1e-6, "fast_mode": True}
    assert torch.autograd.gradcheck(field, positions, **options)
    assert torch.autograd.gradgradcheck(field, positions, **options)


def test_a_straight_angle_leaves_a_torsion_its_mean_and_no_force(tmp_path):
    field = field_of(tmp_path, 3, "opls dihedral", "fourier dihedral", "polynomial dihedral")
    around = [float(field(chains(*[(110, 120, phi)] * 3))) for phi in range(0, 360, 24)]
    turn = torch.linalg.matrix_exp(torch.tensor([[0, 1, 2], [-1, 0, 3], [-2, -3, 0.0]]).double())
    straight = chains((180, 120, 30), (110, 180, 30), (180, 180, 0)) @ turn + 50
    energy, forces = energy_and_forces(field, straight)
    assert float(energy) == pytest.approx(sum(around) / len(around), rel=1e-12)
    assert not forces.any()


def test_every_style_has_moderate_derivatives_at_straight_angles(tmp_path):
    field = field_of(tmp_path, 4, *STYLES)
    straight = chains((180, 120, 30), (110, 180, 30), (180, 180, 0), (90, 90, 90))
    assert energy_and_forces(field, straight)[1].abs().max() < 10
    assert torch.autograd.functional.hessian(field, straight).abs().max() < 10


def test_a_nan_is_not_taken_for_a_straight_angle(tmp_path):
    positions = chains((110, 120, 30))
    positions[0, 0] = math.nan
    terms = field_of(tmp_path, 1, *STYLES).terms()
    assert all(terms[name](positions).isnan() for name in BONDED_FORMS if name != "angles")


def test_every_parameter_has_the_gradient_of_finite_differences(tmp_path):
    positions, terms = displaced(3), field_of(tmp_path, 3, *STYLES).terms()
    for name in BONDED_FORMS.keys() - {"bonds", "angles"}:
        slots = Slots(terms[name], buffers=False)

        def energy(*values, slots=slots, term=terms[name]):
            return slots.call(term.energy, positions, values=values)

        values = [x.detach().clone().requires_grad_() for x in slots.tensors]
        assert torch.autograd.gradcheck(energy, values, atol=1e-8, rtol=1e-6)
        assert all(x.any() for x in torch.autograd.grad(energy(*values), values)), name


def by_types(name, types, atoms):
    file, table = content(STYLES[name]), STYLES[name].table
    file["species"]["four"][table] = atoms
    del file[table][0]["name"]
    file[table][0]["types"] = list(types)
    return file


def test_a_dihedral_that_is_listed_backward_keeps_its_cross_terms_in_place(tmp_path):
    backward = loaded(
        by_types("class2 dihedral", "ABCD", [[4, 3, 2, 1]]), tmp_path, 3, backend="torch"
    )
    positions = displaced(3)
    assert backward.force_field(positions) == field_of(tmp_path, 3, "class2 dihedral")(positions)


def test_an_improper_matches_only_forward():
    file = by_types("class2 improper", "DCBA", [[1, 2, 3, 4], [4, 3, 2, 1]])
    with pytest.raises(tc.InputError, match=r"\[\[impropers\]\] needs one entry .* only forward"):
        ForceFieldFile.of(file, "file")
    file["impropers"].append(file["impropers"][0] | {"types": list("ABCD")})
    found = ForceFieldFile.of(file, "file")
    rows = found.bonded_terms(found.species["four"], BONDED_FORMS["class2_impropers"])
    assert rows == [(0, 1, 2, 3, 1), (3, 2, 1, 0, 0)]


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("charmm dihedral", {"terms": []}, r"dihedrals\[1\].terms: .*at least 1"),
        ("charmm dihedral", {"terms": [keys("E", k=1) | {"n": 1}]}, r"terms\[1\].phase is missing"),
        ("charmm dihedral", {"terms": [{"k": 1, "n": 13, "phase": "0 deg"}]}, "(?s)unit.*to 12"),
        ("polynomial dihedral", {"coefficients": ["1 eV"] * 14}, "at most 13"),
        ("planar improper", {"k2": "1 eV"}, r"impropers\[1\].k2: expected a force constant"),
        ("planar improper", {"k": "1 eV"}, "k is not wanted: the style harmonic takes k2, chi0"),
        ("class2 dihedral", {"bond_bond_13": keys("L", r1=1, r3=1)}, "bond_bond_13.m is missing"),
    ],
)
def test_a_wrong_entry_is_refused(name, changes, message):
    style = STYLES[name]
    with pytest.raises(tc.InputError, match=message):
        ForceFieldFile.of(content(style._replace(keys=style.keys | changes)), "file")


def test_a_torsion_across_a_straight_angle_gets_a_warning_unless_it_is_zero(tmp_path):
    bend, torsion = STYLES["cosine angle"], STYLES["harmonic dihedral"]
    straight = bend._replace(keys=bend.keys | keys("deg", theta0=180))
    with pytest.warns(UserWarning, match=r"straight angle, on the atoms \[1, 2, 3, 4\]"):
        loaded(content(straight, torsion), tmp_path, 1, backend="torch")
    zero = torsion._replace(keys=torsion.keys | keys("E", k=0))
    loaded(content(straight, zero), tmp_path, 1, backend="torch")


def test_a_molecular_potential_replaces_every_bonded_style(tmp_path):
    class Spring(torch.nn.Module):
        def forward(self, positions, numbers, cell):
            return 0.01 * (positions[:, 0] - positions[:, 3]).square().sum(-1)

    loaded(content(*STYLES.values()), tmp_path, 2, backend="torch")
    box = {"molecules.model": tmp_path / "bonded.toml", "molecules.count": 2}
    units = {"length_unit": "bohr", "energy_unit": "hartree"}
    model = tc.TorchModel(Spring(), periodic=False, per_molecule=True, **units)
    sim = tc.load("cavity0", box | {"dynamics.backend": "torch"}, potential=model)
    positions = displaced(2)
    expected = Spring()(positions.view(2, 4, 3), None, None).sum()
    torch.testing.assert_close(sim.force_field(positions), expected, rtol=1e-6, atol=0)
