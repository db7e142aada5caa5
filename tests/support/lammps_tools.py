"""Builds small LAMMPS inputs with moltemplate and msi2lmp, from the parameters that they ship.

moltemplate is slow, so its results are kept in tests/importing/moltemplate. To make them anew,
install moltemplate (these are from 2.22.5) and run `python -m tests.support.lammps_tools`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from ase.build import molecule
from ase.neighborlist import natural_cutoffs, neighbor_list

EDGE = 14.0  # Å
MOLTEMPLATE = Path(__file__).parents[1] / "importing" / "moltemplate"
_ACETONE = [-0.53, 0.56, *[-0.195] * 2, *[0.06] * 6]
RECIPES = {
    "oplsaa-acetone": ("oplsaa2008.lt", "OPLSAA", "CH3COCH3", "223 222 80 80" + " 224" * 6),
    "gaff2-acetone": ("gaff2.lt", "GAFF2", "CH3COCH3", "o c c3 c3" + " hc" * 6, _ACETONE),
    "compass-ethanol": (
        "compass_published.lt",
        "COMPASS",
        "CH3CH2OH",
        "c4 c4o o2h h1o" + " h1" * 5,
    ),
}
_SHIFTS = np.array([[3.0, 3, 3], [9, 4, 8], [4, 9, 10]])
_COLUMNS = """element atom_type charge_group isotope formal_charge charge switching_atom oop_flag
chirality_flag occupancy xray_temp_factor connections"""
_RUN = """fix 1 all npt temp 300 300 100 iso 1 1 1000
dump 1 all atom 100 frames.dump
run 1000
write_data after.data
"""


def _shape(name):
    """The atoms of one of ASE's molecules, and its bonds."""
    atoms = molecule(name)
    pairs = zip(*neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.15)), strict=True)
    return atoms, [(i, j) for i, j in pairs if i < j]


def _call(folder, *command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def moltemplate(folder, library, force_field, name, types, charges=None):
    """Writes in.lmp and its files, for three molecules with these atom types of a library."""
    atoms, bonds = _shape(name)
    rows = zip(types.split(), charges or [0] * len(atoms), atoms.positions, strict=True)
    lines = [f'import "{library}"', f"One inherits {force_field} {{", 'write("Data Atoms") {']
    lines += [
        f"$atom:a{n} $mol @atom:{kind} {q} {x} {y} {z}"
        for n, (kind, q, (x, y, z)) in enumerate(rows)
    ]
    lines += ["}", 'write("Data Bond List") {']
    lines += [f"$bond:b{i}_{j} $atom:a{i} $atom:a{j}" for i, j in bonds]
    lines += ["}", "}"]
    lines += [
        f"m{n} = new One.rot({50 * n},1,1,0).move({x},{y},{z})"
        for n, (x, y, z) in enumerate(_SHIFTS)
    ]
    lines += ['write_once("Data Boundary") {', *(f"0 {EDGE} {x}lo {x}hi" for x in "xyz"), "}"]
    (folder / "system.lt").write_text("\n".join(lines) + "\n")
    _call(folder, "moltemplate.sh", "-nocheck", "system.lt")
    _call(folder, "cleanup_moltemplate.sh")  # It drops the parameters that are not used.
    later = [x for x in ("system.in.settings", "system.in.charges") if (folder / x).exists()]
    setup = ["include system.in.init", "read_data system.data", *(f"include {x}" for x in later)]
    (folder / "in.lmp").write_text("\n".join(setup) + "\n" + _RUN)
    return folder


def msi2lmp(folder, library, name, types, charges):
    """Writes in.lmp and its data file, for three molecules with a library of class I or II."""
    (atoms, bonds), is_class2 = _shape(name), library != "cvff"
    car = ["!BIOSYM archive 3", "PBC=ON", "A test", "!DATE"]
    car += [f"PBC {EDGE} {EDGE} {EDGE} 90.0 90.0 90.0 (P1)"]
    mdf = ["!BIOSYM molecular_data 4", "", "#topology", ""]
    mdf += [*(f"@column {n} {x}" for n, x in enumerate(_COLUMNS.split(), 1)), ""]
    labels = [f"{symbol}{n}" for n, symbol in enumerate(atoms.symbols, 1)]
    for number, shift in enumerate(_SHIFTS, 1):
        mdf += [f"@molecule M{number}", ""]
        rows = zip(labels, atoms.symbols, types.split(), charges, strict=True)
        for n, (label, symbol, kind, q) in enumerate(rows):
            x, y, z = atoms.positions[n] + shift
            joined = " ".join(labels[i + j - n] for i, j in bonds if n in (i, j))
            car.append(f"{label} {x:.6f} {y:.6f} {z:.6f} XXXX 1 {kind} {symbol} {q}")
            mdf.append(f"XXXX_1:{label} {symbol} {kind} ? 0 0 {q} 0 0 8 1.0 0.0 {joined}")
        car.append("end")
        mdf.append("")
    (folder / "box.car").write_text("\n".join([*car, "end", ""]))
    (folder / "box.mdf").write_text("\n".join([*mdf, "!", "#symmetry", "", "#end", ""]))
    package = Path(find_spec("lammps").origin).parent
    parameters = package / "share" / "lammps" / "frc_files" / f"{library}.frc"
    (folder / "library.frc").symlink_to(parameters)
    options = "-class", "2" if is_class2 else "1", "-frc", "./library.frc", "-ignore"
    _call(folder, package / "msi2lmp", "box", *options)
    styles = ["class2"] * 4 if is_class2 else ["harmonic"] * 3 + ["cvff"]
    terms = zip(("bond", "angle", "dihedral", "improper"), styles, strict=True)
    setup = ["units real", "atom_style full", *(f"{term}_style {x}" for term, x in terms)]
    setup += [f"pair_style lj/{'class2' if is_class2 else 'cut'}/coul/long 9", "read_data box.data"]
    setup += ["kspace_style pppm 1e-4", "special_bonds lj/coul 0 0 1"]
    (folder / "in.lmp").write_text("\n".join(setup) + "\n" + _RUN)
    return folder


if __name__ == "__main__":
    for case, recipe in RECIPES.items():
        with tempfile.TemporaryDirectory() as scratch:
            moltemplate(Path(scratch), *recipe)
            (MOLTEMPLATE / case).mkdir(parents=True, exist_ok=True)
            for file in ("in.lmp", "system.data", *Path(scratch).glob("system.in.*")):
                shutil.copy(Path(scratch, file), MOLTEMPLATE / case)
