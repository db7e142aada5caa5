"""Imports of OpenMM's serialized Systems and force fields, against live OpenMM."""

import tomllib

import networkx as nx
import numpy as np
import openmm
import pytest
from openmm import app

import torchcav as tc
from tests.support import openmm_peer as peer
from tests.support.openmm_peer import AMBER, amber_system, errors_against, force_of, said
from torchcav.importing.topologies.masses import element, true_masses

MIXTURE = "acetonitrile_methanol"
CELL = {"molecules.cell": "1.05 nm"}


def imported(folder, system, structure=AMBER / f"{MIXTURE}.inpcrd", **options):
    (path := folder / "system.xml").write_text(openmm.XmlSerializer.serialize(system), "utf-8")
    config = folder / "x.toml"
    return config, tc.import_topology("openmm", path, structure, config, **options)


def with_custom(system, noun, formula, atoms, **constants):
    force = getattr(openmm, f"Custom{noun}Force")(formula)
    for name in constants:
        getattr(force, f"addPer{noun}Parameter")(name)
    getattr(force, f"add{noun}")(*atoms, list(constants.values()))
    system.addForce(force)
    return system


def test_a_switch_a_barostat_heavy_hydrogens_and_a_state(tmp_path):
    system = amber_system(MIXTURE, switchDistance=0.42 * openmm.unit.nanometer)
    system.addForce(openmm.MonteCarloBarostat(2.5, 280))
    for hydrogen in (3, 4, 5):
        system.setParticleMass(hydrogen, 4.0)
    system.setParticleMass(0, 12.01 - 3 * (4.0 - 1.008))
    context = openmm.Context(system, openmm.VerletIntegrator(1), openmm.Platform.getPlatform(0))
    context.setPositions(app.AmberInpcrdFile(str(AMBER / f"{MIXTURE}.inpcrd")).positions)
    text = openmm.XmlSerializer.serialize(context.getState(getPositions=True))
    (state := tmp_path / "state.xml").write_text(text, "utf-8")
    config, notes = imported(tmp_path, system, state)
    written = tomllib.loads(config.read_text("utf-8"))
    assert written["molecules"]["pressure"] == "2.5 bar"
    assert written["dynamics"]["temperature"] == "280 K"
    assert written["molecules"]["count"] == {"C2H3N": 6, "CH4O": 6}
    assert said(notes, "4 u", "repartitioning")
    assert max(errors_against(system, config, CELL)) < 1e-5


def test_custom_forces_are_recognized_by_their_values(tmp_path):
    system = amber_system(MIXTURE)
    for term in [
        ("Bond", "k*(r*r-b*b)^2/4", (0, 1), {"k": 7e6, "b": 0.15}),
        ("Bond", "d*(1-exp(a*(b-r)))^2", (1, 2), {"a": 20, "b": 0.12, "d": 400}),
        ("Bond", "k*x*x; x=r-b", (3, 4), {"k": 4e3, "b": 0.18}),
        ("Bond", "4*e*((s/r)^12-(s/r)^6)", (2, 3), {"e": 0.4, "s": 0.3}),
        ("Angle", "k*(cos(theta)-cos(t))^2", (3, 0, 4), {"k": 200, "t": 1.8}),
        ("Angle", "k*(theta-t)^2", (3, 0, 5), {"k": 200, "t": 1.8}),
        ("Torsion", "k*sin(theta-t)^2*cos(theta)-2", (3, 4, 5, 1), {"k": 9, "t": 0.3}),
        (
            "Torsion",
            "k*min(d,6.283185307179586-d)^2; d=abs(theta-t)",
            (0, 3, 4, 5),
            {"k": 9, "t": -3},
        ),
    ]:
        with_custom(system, *term[:3], **term[3])
    # Geometric mixing, as users of OPLS set it up.
    standard = force_of(system, openmm.NonbondedForce)
    pairs = openmm.CustomNonbondedForce("f*sqrt(e1*e2)*(x^2-x); x=(sqrt(s1*s2)/r)^6")
    pairs.addGlobalParameter("f", 4)
    for name in "se":
        pairs.addPerParticleParameter(name)
    for n in range(system.getNumParticles()):
        charge, sigma, epsilon = standard.getParticleParameters(n)
        pairs.addParticle([sigma, epsilon])
        standard.setParticleParameters(n, charge, sigma, 0)
    for n in range(standard.getNumExceptions()):
        pairs.addExclusion(*standard.getExceptionParameters(n)[:2])
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.5)
    system.addForce(pairs)
    system.addForce(openmm.CMAPTorsionForce())  # It has no terms.
    config, _ = imported(tmp_path, system)
    assert 'mixing = "geometric"' in config.with_suffix(".force_field.toml").read_text("utf-8")
    assert max(errors_against(system, config)) < 1e-5


def test_constraints_need_their_force_constants(tmp_path):
    system = amber_system(MIXTURE, constraints=app.HBonds)
    with pytest.raises(tc.InputError, match=r"C–H \(atoms 1, 4\) has no force.*constraints=None"):
        imported(tmp_path, system)
    system = amber_system(MIXTURE, constraints=app.HBonds, flexibleConstraints=True)
    config, notes = imported(tmp_path, system)
    assert said(notes, "now flexible", "C–H", "O–H")
    assert max(errors_against(amber_system(MIXTURE), config)) < 1e-5


def cmap(system):
    system.addForce(force := openmm.CMAPTorsionForce())
    force.addTorsion(force.addMap(2, [0, 1, 2, 3]), 3, 0, 1, 2, 4, 0, 1, 2)


def drude(system):
    system.addForce(force := openmm.DrudeForce())
    force.addParticle(1, 0, -1, -1, -1, -1, 1e-3, 1, 1)


def restraint(system):
    system.addForce(force := openmm.CustomExternalForce("x^2"))
    force.addParticle(0)


def offset(system):
    force = force_of(system, openmm.NonbondedForce)
    force.addGlobalParameter("stage", 1)
    force.addParticleParameterOffset("stage", 0, 0.1, 0, 0)


def twelve_six_four(system):
    system.addForce(force := openmm.CustomNonbondedForce("-ccoef/r^4; ccoef=0.01"))
    for _ in range(system.getNumParticles()):
        force.addParticle([])


def lone_pair(system):
    system.setVirtualSite(5, openmm.OutOfPlaneSite(0, 3, 4, 0.1, 0.1, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (cmap, "CMAPTorsionForce is a correction map"),
        (drude, "DrudeForce belongs to a polarizable"),
        (restraint, "holds atoms in place"),
        (offset, "parameter offsets"),
        (twelve_six_four, "12-6-4 ions"),
        (lone_pair, "atom 6 is a virtual site of the kind OutOfPlaneSite"),
        (lambda x: x.addForce(openmm.MonteCarloFlexibleBarostat(1, 300)), "shape of the cell"),
        (lambda x: with_custom(x, "Bond", "r^2+r^5", (0, 1)), r"'r\^2\+r\^5' is, for atoms 1, 2,"),
        (lambda x: with_custom(x, "Bond", "(r-0.1)^2+1", (0, 1)), "none of the forms"),
        (lambda x: with_custom(x, "Angle", "1/theta", (0, 1, 2)), "none of the forms"),
        (lambda x: with_custom(x, "Torsion", "cos(32*theta)", (3, 0, 1, 2)), "none of the forms"),
        (lambda x: with_custom(x, "Bond", "(r-0.1", (0, 1)), "OpenMM cannot evaluate"),
    ],
)
def test_other_forces_are_refused_by_their_cause(tmp_path, change, message):
    change(system := amber_system(MIXTURE))
    with pytest.raises(tc.InputError, match=f"system.xml: .*{message}"):
        imported(tmp_path, system)


@pytest.fixture
def water(tmp_path):
    """A PDB file of three-site waters."""
    model = app.Modeller(app.Topology(), [])
    model.addSolvent(app.ForceField("tip3p.xml"), boxSize=openmm.Vec3(1.1, 1.1, 1.1))
    with (path := tmp_path / "water.pdb").open("w") as file:
        app.PDBFile.writeFile(model.topology, model.positions, file)
    return path


def test_a_force_field_with_a_pdb_file(tmp_path, water):
    (path := tmp_path / "own.xml").write_text(
        '<ForceField><Include file="tip4pew.xml"/></ForceField>', "utf-8"
    )
    notes = tc.import_topology("openmm", path, water, config := tmp_path / "x.toml")
    assert said(notes, "now flexible", "H–O–H")
    force_field, file = app.ForceField("tip4pew.xml"), app.PDBFile(str(water))
    model = app.Modeller(file.topology, file.positions)
    model.addExtraParticles(force_field)
    system = force_field.createSystem(model.topology, nonbondedCutoff=0.54, **peer.CONVERGED)
    assert max(errors_against(system, config)) < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        "<ForceField><Script>open('ran', 'w')</Script></ForceField>",
        "<ForceField><InitializationScript>open('ran', 'w')</InitializationScript></ForceField>",
        """<ForceField><NonbondedForce useDispersionCorrection="open('ran', 'w')"/></ForceField>""",
        '<ForceField><Include file="inner.xml"/></ForceField>',
        '<System><Forces><Force type="PythonForce"/></Forces></System>',
    ],
)
def test_code_in_a_file_is_not_run(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inner.xml").write_text("<ForceField><Script>1</Script></ForceField>", "utf-8")
    (tmp_path / "own.xml").write_text(text, "utf-8")
    (tmp_path / "x.pdb").write_text(f"HETATM    1 Ar    AR A   1    {'   0.000' * 3}\n", "utf-8")
    with pytest.raises(tc.InputError, match="code, which an import never runs"):
        tc.import_topology("openmm", "own.xml", "x.pdb", "x.toml")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("symbol", "given", "expected"),
    [
        ("C", [12.011, 2.014, 2.014], None),  # CD2 is as heavy as NH2.
        ("C", [12.011, 3.016], None),
        ("C", [13.003, 2.014], None),
        ("O", [15.999, 2.0], None),
        ("N", [11.991, 3.024], [14.007, 1.008]),  # This N is as heavy as C.
        ("C", [5.963, 3.024, 3.024, 3.024], [12.011, 1.008, 1.008, 1.008]),
        ("C", [2.939, 4.032, 4.032, 4.032], [12.011, 1.008, 1.008, 1.008]),
        ("O", [15.015, 1.5, 1.5], [15.999, 1.008, 1.008]),
        ("C", [11.003, 2.016], [12.011, 1.008]),
    ],
)
def test_isotopes_are_told_from_repartitioned_masses(named, symbol, given, expected):
    labels, notes = [symbol * named, *["H" * named] * (len(given) - 1)], []
    found = true_masses(dict(enumerate(given)), labels, nx.star_graph(len(given) - 1), notes)
    np.testing.assert_allclose(list(found.values()), expected or given)
    assert said(notes, "repartitioning") == bool(expected)
    assert said(notes, "not exactly that of an isotope") == (2.0 in given)


def test_an_element_that_was_guessed_from_a_name_must_fit_the_mass():
    assert [element(14.007, "Na"), element(15.035, "C"), element(35.45, "C")] == ["N", "C", "Cl"]
