"""The styles and the ways of building a system that LAMMPS offers, against live LAMMPS."""

import gzip
import tomllib

import numpy as np
import pytest
from ase.units import Bohr

import torchcav as tc
from tests.support.lammps_inputs import (
    TERMS,
    against_lammps,
    data_text,
    imported,
    live,
    write_inputs,
)
from torchcav.importing.atoms import atoms_of
from torchcav.importing.lammps_commands import read_lammps
from torchcav.importing.lammps_typing import typed_system
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.start import start_in_data

PAIRS, BONDED = TERMS[: TERMS.index("bond_coeff")], TERMS[TERMS.index("bond_coeff") :]
STYLES = "bond_style harmonic\nangle_style harmonic\ndihedral_style opls"
PAIR_STYLE, SPECIAL = "lj/cut/coul/long 8.5 &\n    8.5", "lj 0 0.1 0.5 coul 0.0 0.2 0.8333"
THERMOSTAT = "fix 1 all nvt temp 280 280 100"
IMPROPERS = [
    ("3 atom types", "3 atom types\n2 impropers\n2 improper types"),
    ("\nBonds\n", "\nImpropers\n\n1 1 1 3 5 9\n2 2 25 27 29 33\n\nBonds\n"),
]
DIHEDRAL_LINES = data_text().partition("Dihedrals\n\n")[2].splitlines()
ANGLE_LINES = data_text().partition("Angles\n\n")[2].partition("\n\n")[0].splitlines()
FEWER_TERMS = [
    (f"{len(DIHEDRAL_LINES)} dihedrals", "5 dihedrals"),
    ("\n".join(DIHEDRAL_LINES), "\n".join(DIHEDRAL_LINES[:5])),
    (f"{len(ANGLE_LINES)} angles", "20 angles"),
    ("\n".join(ANGLE_LINES), "\n".join(ANGLE_LINES[:20])),
]


def bonded(styles, coefficients):
    names = "bond", "angle", "dihedral", "improper"
    lines = (f"{name}_style {style}" for name, style in zip(names, styles.split(","), strict=False))
    return [(STYLES, "\n".join(lines)), (BONDED, coefficients.replace("; ", "\n") + "\n")]


def pairs(style, coefficients):
    lines = (f"pair_coeff {line}\n" for line in coefficients.split("; "))
    return [(PAIR_STYLE, style), (PAIRS, "".join(lines))]


def before_the_run(lines):
    return [("timestep 0.5", lines)]


VARIANTS = {
    "CHARMM": [
        *IMPROPERS,
        *pairs("lj/charmm/coul/long 6 8", "1 1 .07 3.5 .01 3.3; 2 2 .03 2.4; 3 3 .19 3.1 .1 2.6"),
        *bonded(
            "harmonic,charmm,charmm,harmonic",
            "bond_coeff * 300 1.2; angle_coeff 1 35 109 22 2.1; angle_coeff 2 60 111 0 0; "
            "dihedral_coeff 1 0.2 3 0 1.0; dihedral_coeff 2 1.3 1 60 0.5; "
            "improper_coeff 1 20 0; improper_coeff 2 30 35",
        ),
        (SPECIAL, "charmm"),
    ],
    "GROMOS": [
        *IMPROPERS,
        *bonded(
            "gromos,cosine/squared,harmonic,cvff",
            "bond_coeff 1 70 1.1; bond_coeff 2 43 1.5; angle_coeff * 55 109.5; "
            "dihedral_coeff 1 1.4 1 3; dihedral_coeff 2 0.5 -1 8; improper_coeff * 2.5 -1 2",
        ),
    ],
    "hybrid bonded styles": bonded(
        "hybrid morse harmonic,hybrid quartic class2,hybrid fourier nharmonic",
        "bond_coeff * harmonic 300 1.2; bond_coeff 2 morse 80 2 1.4; "
        "angle_coeff 1 quartic 108 40 -8 5; angle_coeff 2 class2 110 50 -3 2; "
        "angle_coeff 2 class2 bb 4 1.1 1.3; angle_coeff 2 class2 ba 12 7 1.0 1.4; "
        "dihedral_coeff 1 fourier 2 0.3 3 0 0.9 1 -40; dihedral_coeff 2 nharmonic 3 1 -2 0.5",
    ),
    "terms with no energy": bonded(
        "harmonic,zero,hybrid multi/harmonic",
        "bond_coeff * 300 1.2; angle_coeff *; dihedral_coeff 1 none; "
        "dihedral_coeff 2 multi/harmonic 1 2 -3 4 0.5",
    ),
    "hybrid pairs": pairs(
        "hybrid lj/cut/coul/long 8 coul/long 8",
        "* * coul/long; 1 1 lj/cut/coul/long .07 3.5; 1*3 3 lj/cut/coul/long .2 3.1",
    ),
    "hybrid pairs, mixed": pairs(
        "hybrid lj/charmm/coul/long 6 8 8",
        "; ".join(f"{n} {n} lj/charmm/coul/long 0.0{n} {4 - n / 2}" for n in (1, 2, 3)),
    ),
    "an overlay, which a wildcard keeps from mixing": pairs(
        "hybrid/overlay lj/cut 7 coul/long 8", "* * coul/long; 1 1 lj/cut .07 3.5; 3 3 lj/cut .2 3"
    ),
    "charges that do not interact": [(PAIR_STYLE, "lj/cut 8"), ("kspace_style pppm 1e-4", "")],
    "one cutoff for all pairs": pairs("lj/cut/coul/long 9", "* * 0.05 2.8 6.5"),
    "a pair style that is given again": [
        ("0.03 2.5", "0.03 2.5 4"),
        *before_the_run("pair_style lj/cut/coul/long 7\npair_modify nofdotr mix sixthpower"),
    ],
    "special_bonds angle": [*FEWER_TERMS, (SPECIAL, f"{SPECIAL} angle yes")],
    "special_bonds dihedral": [*FEWER_TERMS, (SPECIAL, f"{SPECIAL} dihedral yes")],
    "a ring, closed by a bond that only excludes": [
        ("20 bonds\n2 bond types", "21 bonds\n3 bond types"),
        ("\nBonds\n\n", "\nBonds\n\n21 3 7 13\n"),
        ("2* 320 1.3", "2 320 1.3\nbond_coeff 3 0 0"),
        (SPECIAL, f"{SPECIAL} angle yes dihedral yes"),
    ],
    "a dihedral that is listed twice": [
        ("24 dihedrals", "25 dihedrals"),
        ("\nDihedrals\n\n", f"\nDihedrals\n\n{DIHEDRAL_LINES[0]}\n"),
    ],
    "type labels": [
        ("\nMasses\n\n1 12.011", "\nAtom Type Labels\n\n1 CT\n2 H\n3 O\n\nMasses\n\nCT 12.011"),
        (" 1 3 -0.82 ", " 1 O -0.82 "),
        ("pair_coeff 3 1", "labelmap bond 1 X-H 2 C-X\npair_coeff O CT"),
        ("bond_coeff 2*", "bond_coeff C-X"),
    ],
    "thousands of unused types": [
        ("3 atom types", "1200 atom types"),
        ("\nMasses\n\n1 12.011\n2 1.008 # H\n3 15.999\n", ""),
        (PAIRS, f"mass * 12.011\nmass 2 1.008\npair_coeff 4* 4* 0 1\n{PAIRS}"),
    ],
    "replicate": before_the_run("group o type 3\nreplicate 2 1 2\nset group o type 1"),
    "change_box": before_the_run(
        "variable s equal (1800/vol)^(1/3)\nchange_box all x scale $s y scale $s z scale $s remap"
    ),
    "a second data file": [
        (
            "read_data box.data",
            "read_data box.data extra/bond/types 2\n"
            "read_data box.data add append offset 0 2 0 0 0 shift 11 0 0 group new",
        )
    ],
    "set": before_the_run(
        "group h id 21:23:2\nset group h charge 0.3\nset atom 19 charge -0.6\nset mol 5* type 1"
    ),
    "branches and loops": [
        (
            PAIRS,
            "variable n loop 3\nlabel top\npair_coeff $n $n $(0.03*v_n) 3\nnext n\njump SELF top\n"
            'variable w string soft\nif "$w == hard" then "pair_coeff 1 2 9 9" &\n'
            'elif "$(lx) > 10 && !(${eps} >= 1)" "pair_coeff 1 2 0.5 2.5" else "quit"\n',
        )
    ],
}
WATER = """# a template
3 atoms
2 bonds
1 angles

Coords

1 0 0 0
2 0.82 0.58 0
3 -0.82 0.58 0

Types

1 1
2 2
3 2

Charges

1 -0.82
2 0.41
3 0.41

Bonds

1 1 1 2
2 1 1 3

Angles

1 1 2 1 3
"""
FROM_TEMPLATE = """units real
atom_style full
lattice sc 4
region box block 0 3 0 3 -1 1
create_box 2 box bond/types 1 angle/types 1 extra/bond/per/atom 2 extra/angle/per/atom 1 &
    extra/special/per/atom 2
mass 1 15.999
mass 2 1.008
pair_style lj/cut/coul/long 8
kspace_style pppm 1e-4
pair_coeff * * 0 1
pair_coeff 1 1 0.155 3.166
bond_style harmonic
bond_coeff 1 530 1.01
angle_style harmonic
angle_coeff 1 38 113
molecule water water.mol
"""


def config_of(path):
    return tomllib.loads(path.read_text("utf-8"))


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_style_and_way_of_building_matches_lammps(variant, tmp_path):
    config, _ = imported(write_inputs(tmp_path, *VARIANTS[variant]))
    assert max(against_lammps(config, tmp_path / "in.lmp", "torch")) < 1e-6


def test_charmms_force_switch_matches_lammps_within_its_coulomb_constant(tmp_path):
    changes = [
        ("lj/charmm/", "lj/charmmfsw/"),
        ("dihedral_style charmm", "dihedral_style charmmfsw"),
    ]
    config, notes = imported(write_inputs(tmp_path, *VARIANTS["CHARMM"], *changes))
    assert max(against_lammps(config, tmp_path / "in.lmp", "torch")) < 1e-5
    assert "Coulomb constant" in notes


@pytest.mark.parametrize("how", ["box", "random 12 7 NULL", "region part"])
def test_molecules_from_a_template_match_lammps(how, tmp_path):
    script = (
        f"{FROM_TEMPLATE}region part block 0 1 INF INF INF INF\ncreate_atoms 0 {how} mol water 5"
    )
    config, _ = imported(write_inputs(tmp_path, in_lmp=script, water_mol=WATER))
    assert "start" not in config_of(config)["dynamics"]
    tight = {"dynamics.precision": "double", "molecules.ewald_error": 1e-10}
    sim = tc.load(config, tight | {"dynamics.backend": "torch"})
    corners = 7.0 * np.array(list(np.ndindex(3, 3, 2)))[: len(sim.masses) // 3]
    shape = np.array([[0, 0, 0], [1.5, 1.1, 0.2], [-1.6, 1.0, 0]])
    positions = (corners[:, None] + shape).reshape(-1, 3)
    energy = sim.force_field(sim.masses.new_tensor(positions)).item()
    assert energy == pytest.approx(live(tmp_path / "in.lmp", positions % sim.cell.numpy())[0], 1e-6)


def test_atoms_on_a_lattice_keep_their_places(tmp_path):
    script = "units real\nlattice fcc 5.4\nregion r block 0 2 -1 1 0 2.3\ncreate_box 1 r\n"
    script += "create_atoms 1 box\nmass 1 39.948\npair_style lj/cut 8\npair_coeff 1 1 0.238 3.4\n"
    config, _ = imported(write_inputs(tmp_path, in_lmp=script))
    assert max(against_lammps(config, tmp_path / "in.lmp", "torch")) < 1e-6


@pytest.mark.parametrize(
    ("lines", "size", "kelvin"),
    [
        ("fix 1 all npt temp 1 250 100 iso 5 2 1000", {"pressure": "2 atm"}, 250),
        ("fix 1 all npt aniso 0 0 1000 temp 250 250 100", {"pressure": "1 atm"}, 250),
        (
            "fix 1 all nph iso 3 3 1000\nfix 2 all langevin 9 250 100 1\nrun 9\nunfix 1\n"
            "change_box all x scale $(f_v/vol) remap\nfix 1 all nve",
            {"pressure": "3 atm"},
            250,
        ),
        (
            "fix 1 all npt temp 9 9 100 iso 1 1 1000\nrun 9\nunfix 1\n"
            f"change_box all x final 0 13 y final 0 13 z final 0 13\n{THERMOSTAT}",
            {"cell": "13 angstrom"},
            280,
        ),
        (
            "fix 1 all deform 1 x final 0 14 y final 0 14 z final 0 14 remap x\nrun 9\nunfix 1\n"
            + THERMOSTAT,
            {"cell": "14 angstrom"},
            280,
        ),
        (
            f"change_box all x delta -1 2 y scale 1.5 units box\n{THERMOSTAT}",
            {"cell": [f"{x} angstrom" for x in (14, 18, 13)]},
            280,
        ),
        (f"{THERMOSTAT}\nrun 9\nquit\nfix 2 all npt temp 9 9 9 iso 1 1 9", {}, 280),
        (f"{THERMOSTAT}\nrun 9\nclear\nunits lj", {}, 280),
        (f'label a\n{THERMOSTAT}\nrun 9\nif "$(pe) > 0" then "jump SELF a"\nunits lj', {}, 280),
        (f"fix w all spring/self 1\nrun 9\nunfix w\nshell mkdir x\n{THERMOSTAT}", {}, 280),
    ],
)
def test_the_last_run_gives_the_box_and_the_temperature(lines, size, kelvin, tmp_path):
    config = config_of(imported(write_inputs(tmp_path, (THERMOSTAT, lines)))[0])
    own = {"cell": [f"{edge} angstrom" for edge in (11, 12, 13)]}
    assert {k: v for k, v in config["molecules"].items() if k not in ("model", "count")} == (
        size or own
    )
    assert config["dynamics"]["temperature"] == f"{kelvin} K"


def test_the_force_field_is_that_of_the_last_run(tmp_path):
    plain = imported(write_inputs(tmp_path))[0].with_suffix(".force_field.toml").read_text("utf-8")
    soft = "pair_style soft 3\npair_coeff * * 10\nrun 50\npair_style lj/cut/coul/long 8.5\n"
    changes = ("include terms", f"{soft}include terms"), ("run 100", "run 100\npair_coeff * * 0 0")
    config, notes = imported(write_inputs(tmp_path, *changes))
    assert config.with_suffix(".force_field.toml").read_text("utf-8") == plain
    assert "The last one is imported" in notes and "left out: pair_coeff" in notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([(PAIR_STYLE, "reaxff NULL")], "line 7: .* no pair_style reaxff"),
        ([(PAIR_STYLE, "lj/cut/coul/cut 9")], "line 7: .* ends at a cutoff.* coul/long"),
        ([(PAIR_STYLE, "lj/long/coul/long long long 9")], "Ewald sum of the Lennard-Jones"),
        ([("style opls", "style helix")], "line 12: .* no dihedral_style helix. They have opls"),
        ([(THERMOSTAT, "fix q all qeq/point 1")], "line 16: .* fix qeq/point"),
        (before_the_run("dielectric 2"), "dielectric constant"),
        (
            before_the_run("neigh_modify exclude molecule/intra all"),
            "ids that differ from the bonds",
        ),
        (
            before_the_run("group e id 1:17\nneigh_modify exclude molecule/intra e"),
            "part of the Ewald",
        ),
        (
            pairs(
                "hybrid lj/cut/coul/long 8 lj/cut 8", "* * lj/cut/coul/long .1 3; 1 2 lj/cut .1 3"
            ),
            "charges of types 1 and 2 interact 0 times",
        ),
        ([*VARIANTS["CHARMM"][:-1]], "both special_bonds and the weight"),
    ],
)
def test_a_force_field_that_only_lammps_has_is_read_but_not_translated(changes, message, tmp_path):
    system = read_lammps(write_inputs(tmp_path, *changes) / "in.lmp", {})
    atoms = atoms_of(system, None, False, None)
    with pytest.raises(UntranslatableError, match=message):
        typed_system(system, atoms, start_in_data(system, atoms))


def test_a_data_file_may_be_compressed(tmp_path):
    start = imported(write_inputs(tmp_path))[0].with_suffix(".start.xyz")
    plain, packed = start.read_text("utf-8"), gzip.compress(data_text().encode())
    (write_inputs(tmp_path, ("box.data", "box.gz")) / "box.gz").write_bytes(packed)
    imported(tmp_path)
    assert start.read_text("utf-8") == plain
    (tmp_path / "box.gz").write_bytes(packed[:-20])
    with pytest.raises(tc.InputError, match="damaged gzip file"):
        imported(tmp_path)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("fix h all heat 1 0.5", "drives a flow of heat"),
        ('run 9 every 3 "print x" "set type 1 charge 0"', "what set within a run makes"),
    ],
)
def test_what_acts_during_a_run_is_refused(lines, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        imported(write_inputs(tmp_path, *before_the_run(lines)))


def test_one_molecule_in_a_vacuum_becomes_a_liquid(command, tmp_path):
    script = FROM_TEMPLATE.replace("coul/long", "coul/cut").replace("kspace_style pppm 1e-4", "")
    script = f"boundary f f f\n{script}create_atoms 0 single 1 1 0 mol water 5"
    write_inputs(tmp_path, in_lmp=script, water_mol=WATER)
    assert "give a --density" in command("import --lammps in.lmp -o c.toml --count 27")[2]
    code, _, notes = command("import --lammps in.lmp -o c.toml --count 27 --density 1g/cm^3")
    assert code == 0 and "Ewald sum" in notes
    sim = tc.load(tmp_path / "c.toml")
    assert len(sim.masses) == 81 and sim.cell[0] * Bohr == pytest.approx(9.313, abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--count 10 --density 0.9g/cm^3", {"C2H6O": 5, "H2O": 5}),
        ("--count H2O=7 --count C2H6O=1 --density 0.9g/cm^3", {"C2H6O": 1, "H2O": 7}),
        ("--density 0.9g/cm^3", {"C2H6O": 2, "H2O": 2}),
        ("--count 10", "has only 0.12 g/cm^3, so give a count and a density"),
        ("--count 9 --density 0.9g/cm^3", "Give a multiple of 2"),
        ("--count H2O=7 --density 0.9g/cm^3", "name each species"),
        ("--count 0 --density 0.9g/cm^3", "above 0"),
        ("--count 4 --count H2O=1", "one whole number"),
        ("--count 10 --density 0.9", "with its unit"),
    ],
)
def test_a_count_and_a_density_make_a_new_box(flags, expected, command, tmp_path):
    write_inputs(tmp_path)
    code, _, said = command(f"import --lammps in.lmp -o c.toml {flags}")
    if isinstance(expected, str):
        assert code and expected in " ".join(said.split()) and not (tmp_path / "c.toml").exists()
    else:
        config = config_of(tmp_path / "c.toml")
        assert config["molecules"]["count"] == expected and "start" not in config["dynamics"]
        assert config["molecules"]["density"] == "0.9g/cm^3"
