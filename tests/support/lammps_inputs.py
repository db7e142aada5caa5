"""Small inputs of LAMMPS and i-PI that the tests write, and live LAMMPS on any script."""

import contextlib
import re
import tomllib
from itertools import combinations

import ase.io
import networkx as nx
import numpy as np
from ase.build import molecule
from ase.neighborlist import natural_cutoffs, neighbor_list
from ase.units import Bohr, Hartree, kcal, mol
from scipy.spatial.transform import Rotation

import torchcav as tc
from tests.support import lammps_peer
from tests.support.helpers import energy_and_forces

EDGES = np.array([11.0, 12.0, 13.0])  # Å
CHARGES = {"CH3CH2OH": [-0.18, 0.145, -0.683, 0.418, *[0.06] * 5], "H2O": [-0.82, 0.41, 0.41]}
SCRIPT = """# ethanol and water
units real
atom_style full
variable eps index 0.066
variable k equal 2*(100+v_extra)^1
variable extra equal sqrt(1600)
pair_style lj/cut/coul/long 8.5 &
    8.5   # two cutoffs
kspace_style pppm 1e-4
bond_style harmonic
angle_style harmonic
dihedral_style opls
read_data box.data
include terms.lmp
special_bonds lj 0 0.1 0.5 coul 0.0 0.2 0.8333
fix 1 all nvt temp 280 280 100
timestep 0.5
thermo_style custom step ${undefined}
run 100
"""
TERMS = """pair_modify mix arithmetic
pair_coeff 1 1 ${eps} 3.5
pair_coeff 2 2 0.03 2.5
pair_coeff 3* 3 $(v_eps*2+0.038) 3.12
pair_coeff 3 1 0.1 3.3
bond_coeff * $k 1.1
bond_coeff 2* 320 1.3
angle_coeff * 40 108
angle_coeff 2 55 112
dihedral_coeff * 1.3 -0.2 0.45 0.1
dihedral_coeff 2 0.2 0.1 0.3 0
"""
XML = """<simulation verbosity='low'>
  <output prefix='x'><properties stride='4'> [step] </properties></output>
  <total_steps>40</total_steps>
  <prng><seed>7</seed></prng>
  <ffgencavsocket name='lammps' mode='unix'>
    <address>a</address>
    <n_independent_bath> 2 </n_independent_bath>
    <apply_photon> True </apply_photon>
    <E0> 2e-4 </E0>
    <omega_c units='inversecm'> 3000 </omega_c>
    <domega_x units='inversecm'> 400 </domega_x>
    <n_mode_x> 3 </n_mode_x>
    <x_grid_1d> [0.2, 0.7] </x_grid_1d>
    <y_grid_1d> [0.] </y_grid_1d>
    <ph_rep> dense </ph_rep>
  </ffgencavsocket>
  <system>
    <initialize nbeads='1'>
      <file mode='xyz'> init.xyz </file>
      <velocities mode='thermal' units='kelvin'> 300 </velocities>
    </initialize>
    <forces><force forcefield='lammps'/></forces>
    <motion mode='dynamics'>
      <dynamics mode='nve'>
        <timestep units='femtosecond'> 0.25 </timestep>
      </dynamics>
    </motion>
    <ensemble><temperature units='kelvin'> 300 </temperature></ensemble>
  </system>
</simulation>
"""
_NOT_SETUP = r"(un)?(fix|dump|compute)\w*|run|minimize|thermo\w*|print|write_data|quit|.*\$\{lscale"
_UNITS = {"real": (Bohr, Hartree / (kcal / mol)), "metal": (Bohr, Hartree), "electron": (1, 1)}


def mixture():
    """Atoms in Å, charges, and the ids of bonds, angles and dihedrals, with species interleaved."""
    random, atoms, charges = np.random.default_rng(0), ase.Atoms(), []
    for name, corner in zip(["CH3CH2OH", "H2O"] * 2, np.ndindex(2, 2, 1), strict=True):
        part = molecule(name)
        turned = Rotation.random(random_state=random).apply(part.positions)
        part.positions = turned + corner * EDGES / 2.2
        atoms, charges = atoms + part, charges + CHARGES[name]
    graph = nx.Graph(zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.15)), strict=True))
    bonds = sorted(graph.edges)
    angles = [(a, v, b) for v in sorted(graph) for a, b in combinations(sorted(graph[v]), 2)]
    dihedrals = [
        (a, b, c, d) for b, c in bonds for a in graph[b] for d in graph[c] if a != c and d != b
    ]
    atoms.positions += random.normal(0, 0.05, (len(atoms), 3))
    return atoms, charges, (bonds, angles, dihedrals)


def data_text(velocities=False):
    """Unsorted ids with gaps, image flags and a shifted origin. Terms with hydrogen are type 1."""
    atoms, charges, terms = mixture()
    kinds, low = ["CHO".index(s) + 1 for s in atoms.symbols], np.array([-3.0, 1.0, 0.5])
    names, random = ("bond", "angle", "dihedral"), np.random.default_rng(1)
    lines = ["a title", "", f"{len(atoms)} atoms", "3 atom types"]
    lines += [f"{len(t)} {n}s\n2 {n} types" for n, t in zip(names, terms, strict=True)]
    lines += [f"{a} {a + b} {x}lo {x}hi" for a, b, x in zip(low, EDGES, "xyz", strict=True)]
    lines += ["", "Masses", "", "1 12.011", "2 1.008 # H", "3 15.999", "", "Atoms # full", ""]
    images = np.floor((atoms.positions - low) / EDGES).astype(int)
    for n in random.permutation(len(atoms)):
        numbers = *(f"{x:.8f}" for x in atoms.positions[n] - images[n] * EDGES), *images[n]
        lines.append(f"{2 * n + 1} 1 {kinds[n]} {charges[n]} {' '.join(map(str, numbers))}")
    if velocities:
        lines += ["", "Velocities", ""]
        speeds = random.normal(0, 0.005, (len(atoms), 3))
        lines += [f"{2 * n + 1} {x:.8f} {y:.8f} {z:.8f}" for n, (x, y, z) in enumerate(speeds)]
    for name, listed in zip(names, terms, strict=True):
        lines += ["", f"{name.title()}s", ""]
        for number, term in enumerate(listed, 1):
            kind = 1 if kinds[term[0]] == 2 or kinds[term[-1]] == 2 * (name != "dihedral") else 2
            lines.append(f"{number} {kind} {' '.join(str(2 * n + 1) for n in term)}")
    return "\n".join(lines) + "\n"


def structure_text(boxes=2, photons=3):
    atoms, random = mixture()[0], np.random.default_rng(2)
    cell = " ".join(f"{x:.8f}" for x in EDGES / Bohr)
    lines = [f"# CELL(abcABC): {cell} 90 90 90 positions{{angstrom}} cell{{atomic_unit}}"]
    for box in range(boxes):
        rows = zip(atoms.symbols, atoms.positions + 0.3 * box, strict=True)
        lines += [f"{s} {x:.6f} {y:.6f} {z:.6f}" for s, (x, y, z) in rows]
    lines += [f"L {x:.6f} {y:.6f} {z:.6f}" for x, y, z in random.normal(0, 1, (photons, 3))]
    return "\n".join((str(len(lines) - 1), *lines, ""))


def write_inputs(folder, *changes, **files):
    """Each change is a pair of old and new text, which must occur in one of the files."""
    texts = {"in.lmp": SCRIPT, "terms.lmp": TERMS, "box.data": data_text(), "input.xml": XML}
    texts |= {"init.xyz": structure_text()} | {k.replace("_", "."): v for k, v in files.items()}
    for old, new in changes:
        assert any(old in text for text in texts.values()), old
        texts = {name: text.replace(old, new) for name, text in texts.items()}
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8")
    return folder


def imported(folder, script="in.lmp", **options):
    """Imports a script to c.toml beside it, and returns that path and the notes as one text."""
    notes = tc.import_inputs(None, folder / script, folder / "c.toml", overwrite=True, **options)
    return folder / "c.toml", " ".join(notes)


def live(script, positions=None):
    """The potential and kinetic energy and the forces by id, in atomic units, with tight sums.

    LAMMPS sets the system up, but runs no dynamics. Its energy has no tail and no shift.
    """
    text = re.sub(r"&\s*\n", " ", script.read_text("utf-8"))
    text = re.sub(rf"(?m)^[ \t]*({_NOT_SETUP})\b.*", "", text)
    solver = "pppm/tip4p 1e-9\nkspace_modify order 7" if "tip4p" in text else "ewald 1e-10"
    with contextlib.closing(lammps_peer.start()) as lammps, contextlib.chdir(script.parent):
        lammps.commands_string(text)
        length, energy = _UNITS[lammps.extract_global("units")]
        if lammps.extract_global("kspace_style") not in (None, "none"):
            lammps.commands_string(f"kspace_style {solver}")
        # Its fine table is made with the exact erfc. With none, it takes one that errs by 1e-7.
        lammps.command("pair_modify table 20 tabinner 0.5 tail no shift no")
        count = lammps.get_natoms()
        if positions is not None:
            order = lammps.numpy.extract_atom("id")[:count].argsort()
            lammps.numpy.extract_atom("x")[order] = positions * length + lammps.extract_box()[0]
        lammps.command("run 0")
        order = lammps.numpy.extract_atom("id")[:count].argsort()
        forces = lammps.numpy.extract_atom("f")[:count][order] * length / energy
        return lammps.get_thermo("pe") / energy, lammps.get_thermo("ke") / energy, forces


def against_lammps(config, script, backend, own_positions=False, shake=0.0):
    """The relative errors of the energy and of the forces, for the first box of the start."""
    start = ase.io.read(config.with_suffix(".start.xyz"), 0)
    tight = {"dynamics.precision": "double", "molecules.ewald_error": 1e-10}
    if "pressure" in tomllib.loads(config.read_text("utf-8"))["molecules"]:
        tight["molecules.cell"] = [f"{edge} angstrom" for edge in start.cell.lengths()]
    sim = tc.load(config, tight | {"dynamics.backend": backend, "dynamics.device": "cpu"})
    positions = sim.initial_state().positions[0, 0, 0]
    positions += positions.new_tensor(np.random.default_rng(0).normal(0, shake, positions.shape))
    by_id = start.arrays["lammps_id"].argsort()
    folded = (positions % sim.cell).numpy()[by_id]
    expected, _, on_atoms = live(script, folded if own_positions or shake else None)
    energy, forces = energy_and_forces(sim.force_field, positions)
    return abs(energy.item() / expected - 1), np.std(
        forces.numpy()[by_id] - on_atoms
    ) / on_atoms.std()
