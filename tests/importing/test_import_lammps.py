"""Imported force fields against live LAMMPS on the same files, and what is refused."""

import shutil
import tomllib

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcav as tc
from tests.support.helpers import DOUBLE, all_paths, energy_and_forces, shared
from tests.support.lammps_inputs import TERMS, against_lammps, data_text, live, write_inputs
from torchcav.dynamics.backend import kernel_of
from torchcav.importing.lammps_commands import read_lammps
from torchcav.importing.lammps_script import commands
from torchcav.simulation import system_of

BONDS, ANGLES = (
    "bond_coeff * $k 1.1\nbond_coeff 2* 320 1.3",
    "angle_coeff * 40 108\nangle_coeff 2 55 112",
)
DIHEDRALS = "dihedral_coeff * 1.3 -0.2 0.45 0.1\ndihedral_coeff 2 0.2 0.1 0.3 0"
CLASS2 = """angle_coeff * 108 40 -8 -5
angle_coeff * bb 4 1.1 1.3
angle_coeff 1 ba 12 7 1.0 1.4
angle_coeff 2 ba 3 9 1.2 1.5"""
PAIRS = TERMS[: TERMS.index("bond_coeff")]
MODELS = {
    "opls, arithmetic mixing": [],
    "morse, harmonic dihedrals, geometric mixing": [
        ("bond_style harmonic", "bond_style morse"),
        (BONDS, "bond_coeff 1 100 1.9 1.1\nbond_coeff 2 85 2.1 1.45"),
        ("dihedral_style opls", "dihedral_style harmonic"),
        (DIHEDRALS, "dihedral_coeff 1 0.3 1 3\ndihedral_coeff 2 0.8 -1 2"),
        ("pair_modify mix arithmetic", ""),
        ("lj 0 0.1 0.5 coul 0.0 0.2 0.8333", "amber"),
    ],
    "class2 in metal units": [
        ("units real", "units metal"),
        ("timestep 0.5", "timestep 0.0001"),
        ("lj/cut/coul/long", "lj/class2/coul/long"),
        ("bond_style harmonic\nangle_style harmonic", "bond_style class2\nangle_style class2"),
        (BONDS, "bond_coeff * 1.2 15 -30 36"),
        (ANGLES, CLASS2),
        ("special_bonds lj 0 0.1 0.5 coul 0.0 0.2 0.8333", ""),
    ],
    "coefficients in the data file, sixth powers": [
        (PAIRS, "pair_modify mix sixthpower\nset type 1 charge -0.0175\n"),
        (BONDS, "bond_coeff 2 300 1.4"),
        ("\nMasses\n", "\nPair Coeffs\n\n1 .066 3.5\n2 .03 2.5\n3 .17 3.1\n\nMasses\n"),
        ("\nAtoms #", "\nBond Coeffs\n\n1 340 1.09\n2 1 1\n\nAtoms #"),
    ],
    "no charges": [
        ("lj/cut/coul/long 8.5 &\n    8.5", "lj/cut 8.5"),
        ("kspace_style pppm 1e-4", ""),
        ("include terms.lmp", "include terms.lmp\nset type * charge 0"),
    ],
}


def imported(folder, **options):
    tc.import_inputs(None, folder / "in.lmp", folder / "c.toml", overwrite=True, **options)
    return folder / "c.toml"


@all_paths
@pytest.mark.parametrize("model", MODELS)
def test_every_term_matches_lammps(model, backend, tmp_path):
    write_inputs(tmp_path, *MODELS[model])
    assert max(against_lammps(imported(tmp_path), tmp_path / "in.lmp", backend)) < 1e-5


@pytest.mark.parametrize("model", list(MODELS)[:3])
def test_the_kernel_has_the_hessian_and_the_single_precision_of_the_plain_path(model, tmp_path):
    config = imported(write_inputs(tmp_path, *MODELS[model]))
    fast, plain = (tc.load(config, DOUBLE | {"dynamics.backend": x}) for x in ("auto", "torch"))
    positions = fast.initial_state().positions
    direction = torch.randn(positions.shape, generator=torch.Generator().manual_seed(0)).double()
    expected = torch.autograd.functional.vhp(plain.force_field, positions, direction)[1]
    found = kernel_of(fast.force_field).hessian_vector_product(positions, direction)
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)
    single, exact = (
        energy_and_forces(s.force_field, positions)[1] for s in (tc.load(config), plain)
    )
    assert (single - exact).std() < 5e-6 + 1e-6 * exact.std()


@pytest.mark.parametrize("model", list(MODELS)[1:3])
def test_gradients_by_every_new_parameter_match_differences(model, tmp_path):
    config = imported(write_inputs(tmp_path, *MODELS[model]))
    sim = tc.load(config, DOUBLE | {"dynamics.timestep": "0.05 fs"})
    state = sim.initial_state()

    def loss():
        return (sim.rollout(state, 3)[0].momenta * state.momenta).sum()

    sim.force_field.requires_grad_()
    loss().backward()
    for name, value in sim.force_field.named_parameters():
        original, found, losses = value.detach().clone(), (value.grad * value).sum().item(), []
        for factor in (1 + 1e-6, 1 - 1e-6, 1):
            with torch.no_grad():
                value.copy_(factor * original)
                losses.append(loss().item())
        assert found == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-4, abs=1e-4), name


@all_paths
@pytest.mark.parametrize(
    "name", ["co2-fabry-perot", "co2-restart", "water-single-mode", "methane", "spce-one-molecule"]
)
def test_real_inputs_import_unedited_and_match_lammps(name, backend, tmp_path):
    folder, config = shared(f"inputs/{name}"), tmp_path / "c.toml"
    xml = folder / "input.xml" if (folder / "input.xml").exists() else None
    tc.import_inputs(xml, folder / "in.lmp", config)
    # The one molecule rests in its minimum, with no energy or force for an error to be a share of.
    shake = 0.05 * (name == "spce-one-molecule")
    errors = against_lammps(config, folder / "in.lmp", backend, xml is not None, shake)
    assert max(errors) < 1e-5


@pytest.mark.parametrize("units", ["real", "metal", "electron"])
def test_velocities_keep_their_kinetic_energy(units, tmp_path):
    larger = [("8.5", "17"), (" xlo", "0 xlo"), ("8.00 xlo", "80 xlo")] * (units == "electron")
    write_inputs(tmp_path, ("units real", f"units {units}"), *larger, box_data=data_text(True))
    sim = tc.load(imported(tmp_path))
    kinetic = sim.energies(sim.initial_state())["kinetic_atoms"].item()
    assert kinetic == pytest.approx(live(tmp_path / "in.lmp")[1], rel=1e-4)


def test_the_config_has_the_scripts_protocol_and_a_cavity_to_fill_in(command, tmp_path):
    write_inputs(tmp_path)
    code, _, notes = command("import --lammps in.lmp -o mine/c.toml --var eps=0.07")
    assert code == 0 and "regrouped by molecule" in notes
    text = (tmp_path / "mine" / "c.toml").read_text("utf-8")
    config = tomllib.loads(text)
    assert config["molecules"]["count"] == {"C2H6O": 2, "H2O": 2}
    assert (config["dynamics"]["temperature"], config["dynamics"]["timestep"]) == (
        "280 K",
        "0.5 fs",
    )
    assert '"0.07 kcal/mol"' in (tmp_path / "mine" / "c.force_field.toml").read_text("utf-8")
    for old, new in (("# [", "["), ('# frequency = "...', 'frequency = "3000'), ("# x =", "x =")):
        text = text.replace(old, new)
    (tmp_path / "mine" / "c.toml").write_text(text.replace("# coupling = ...", "coupling = 1e-4"))
    shutil.move(tmp_path / "mine", tmp_path / "moved")
    state = tc.load(tmp_path / "moved" / "c.toml").initial_state()
    assert (
        state.photon_q.shape == (1, 1, 36, 2) and torch.pdist(state.momenta[0, 0, :, 0]).min() > 0
    )
    assert "c.toml exists" in command("import --lammps in.lmp -o moved/c.toml")[2]


def test_a_start_with_overlaps_is_kept_and_relaxed_before_a_run(tmp_path):
    assert "relax" not in imported(write_inputs(tmp_path)).read_text("utf-8")
    config = imported(
        write_inputs(
            tmp_path, ("-3.0 8.0 xlo", "-3.0 4.0 xlo"), ("3.12", "4.5"), ("0.03 2.5", "3 4")
        )
    )
    sim = tc.load(config)
    assert sim.forces(sim.initial_state())[0].abs().max() > 10
    short = {
        "dynamics.equilibrate": "50 fs",
        "dynamics.duration": "4 fs",
        "dynamics.trajectories": 1,
    }
    with pytest.raises(tc.InputError, match=r"too long .* overlap"):
        tc.run(config, tmp_path / "run", short | {"dynamics.relax": False})
    assert tc.run(config, tmp_path / "run", short).temperature() < 1000


def test_rounded_charges_leave_a_molecule_neutral(tmp_path):
    write_inputs(tmp_path, (" 0.418 ", " 0.4181 "))
    assert any(
        "net charge" in x for x in tc.import_inputs(None, tmp_path / "in.lmp", tmp_path / "c.toml")
    )
    assert tc.load(tmp_path / "c.toml").dipole.counted.all()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(" ", "\t").encode("utf-8-sig"),
        lambda text: text.replace("\n", "  \n\n").replace("&  \n\n", "&\n").encode(),
        lambda text: text.replace("12.011", "1.2011D+1").replace(" 0.45 ", " 4.5d-1 ").encode(),
        lambda text: text.replace("Atoms", "ATOMS").replace("units real", "UNITS Real").encode(),
    ],
)
def test_files_as_people_save_them(save, tmp_path):
    results = []
    for change in (str.encode, save):
        for path in write_inputs(tmp_path).iterdir():
            path.write_bytes(change(path.read_text("utf-8")))
        tc.import_inputs(tmp_path / "input.xml", tmp_path / "in.lmp", tmp_path / "out" / "c.toml")
        results.append(
            {path.name: path.read_text("utf-8") for path in (tmp_path / "out").iterdir()}
        )
        shutil.rmtree(tmp_path / "out")
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("all nvt", "all npt", "in.lmp, line 16: fix npt without one pressure"),
        ("all nvt", "solvent nvt", "there is no group solvent"),
        ("fix 1 all", "group g type 1 3\nfix 1 g", "no fix moves 16 of the atoms"),
        ("fix 1 all", "group g region r\nfix 1 g", "line 16: .* group of style region"),
        ("nvt temp 280 280 100", "novel 1", "line 16: .* not know fix novel.* Remove the line"),
        ("nvt temp 280 280 100", "gcmc 1", "what fix gcmc makes .* write_data"),
        ("zlo zhi", "zlo zhi\n0.5 0 0 xy xz yz", "box.data, line 14: .* triclinic.* --density"),
        ("3 atom types", "3 atom types\n2 impropers", "promises 2 impropers"),
        ("style opls", "style charmm", "terms.lmp, line 10: expected a whole number"),
        ("lj/cut/coul/long", "hybrid lj/cut/coul/long", "line 2: .* has no part '0.066'"),
        ("kspace_style pppm 1e-4", "", "needs a kspace_style"),
        ("pppm 1e-4", "pppm 1e-4\nkspace_modify slab 3", "kspace_modify slab"),
        ("units real", "units lj", "units lj is not"),
        ("units real", "", "must state units"),
        ("units real", "units real\nboundary p p f", "line 3: the cell is not periodic"),
        ("timestep 0.5", "neigh_modify exclude type 1 2", "neigh_modify exclude"),
        ("read_data", "shell touch made\nread_data", "line 13: .* Run it yourself"),
        ("read_data", "read_restart", "lmp -restart2data box.data"),
        ("timestep 0.5", "replicate 100 100 100", "limit for a box is 500000"),
        ("timestep 0.5", "delete_atoms overlap 1 all all", "write_data"),
        ("timestep 0.5", "python f invoke", "line 17: .* not know the command python"),
        ("timestep 0.5", "change_box all x scale $(pe)", "line 17: cannot work out 'pe'"),
        ("timestep 0.5", 'if "$(pe) > 0" then "mass 1 2"', "line 17: cannot work out 'pe'"),
        ("timestep 0.5", "jump SELF nowhere", "there is no label 'nowhere'"),
        ("0.03 2.5", "0.03 2.5 6", "in.lmp, line 7: .* cutoff for one pair of types"),
        ("0.03 2.5", "0,03 2.5", "terms.lmp, line 3: .* Write a decimal point"),
        ("pair_coeff 2 2 0.03 2.5", "", "no pair_coeff is given for type 2 2"),
        ("angle_coeff * 40 108", "", "box.data, line .*no angle_coeff is given for type 1"),
        ("55 112", "55", "terms.lmp, line 9: angle_style harmonic takes 2"),
        ("angle_coeff 2", "angle_coeff 3", "from 1 to 2, got '3'"),
        ("eps index 0.066", "eps getenv HOME", "would have to be executed"),
        ("variable eps index 0.066", "", "terms.lmp, line 2: the variable eps is not defined"),
        ("sqrt(1600)", "__import__('os').getpid()", "only arithmetic"),
        ("sqrt(1600)", "9^(9*9999)", "only arithmetic"),
        ("sqrt(1600)", "v_k", "only arithmetic"),
        ("sqrt(1600)", "-2^2", "ambiguous"),
        ("pair_modify mix arithmetic", "include terms.lmp", "includes itself"),
        ("include terms.lmp", "include .", "there is no file"),
        ("24 atoms", "25 atoms", "promises 25 atoms, but there are 24"),
        ("\nMasses", "\nEllipsoids", "the section 'Ellipsoids'"),
        (" 0.418 ", " 0.518 ", "net charge of 0.2 e"),
    ],
)
def test_what_cannot_be_imported_is_refused_by_place(old, new, message, tmp_path, monkeypatch):
    monkeypatch.chdir(write_inputs(tmp_path, (old, new)))
    before = set(tmp_path.iterdir())
    with pytest.raises(tc.InputError, match=message):
        imported(tmp_path)
    assert set(tmp_path.iterdir()) == before


def test_variables_and_quotes_are_read_as_lammps_reads_them(tmp_path):
    text = """variable a index 2 5
    variable a index 3
    variable b string "x y"
    variable c equal "v_a * (1 + 2^3) / 4"
    timestep 0.25
    mass $a ${c} $(v_c*4*dt+ln(1):%.3f)e1 '$a # kept' ${b} # $z"""
    (tmp_path / "in").write_text(text)
    _, found = commands(tmp_path / "in", {}, {"dt": 0.25}.get)
    assert found.words == ["2", "4.5", "4.5e1", "$a # kept", "x", "y"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["in.lmp", "terms.lmp", "box.data", "input.xml", "init.xyz"])
@given(
    st.floats(0, 1), st.integers(0, 12) | st.just(10**6), st.text("019.-*e \n#$&(<>'L", max_size=3)
)
def test_a_mutated_or_cut_file_gives_a_result_or_a_clear_error(
    name, tmp_path_factory, at, cut, new
):
    folder = tmp_path_factory.getbasetemp() / "mutated"
    folder.mkdir(exist_ok=True)
    text = (write_inputs(folder) / name).read_text("utf-8")
    start = int(at * len(text))
    (folder / name).write_text(text[:start] + new + text[start + cut :], "utf-8")
    try:
        tc.import_inputs(folder / "input.xml", folder / "in.lmp", folder / "c.toml", overwrite=True)
    except tc.InputError as error:
        assert str(folder) in str(error)
    else:
        assert system_of(tc.load(folder / "c.toml")).start.positions.isfinite().all()


@pytest.mark.parametrize(
    ("lines", "kelvin"),
    [
        ("fix 1 all nvt tchain 1 temp 10 250 100", 250),
        ("velocity all create 10 1\nvelocity all scale 250", 250),
        ("fix 1 all nvt temp 250 250 100\nvelocity all create 10 1", 250),
        ("velocity all create 10 1\nfix 1 all langevin 250 250 100 1", 250),
    ],
)
def test_the_temperature_is_the_thermostats_or_else_the_last_velocities(lines, kelvin, tmp_path):
    write_inputs(tmp_path, ("fix 1 all nvt temp 280 280 100", lines))
    assert read_lammps(tmp_path / "in.lmp", {}).temperature == kelvin
