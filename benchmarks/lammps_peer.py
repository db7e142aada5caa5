"""Liquid CO2 in LAMMPS: the oracle of the tests and the rival of the benchmarks.

The parameters are stated here again, so that the oracle shares nothing with torchcav.
"""

import contextlib
import ctypes
import sys
import tempfile
from pathlib import Path

import numpy as np

MASSES_U = (12.0107, 15.9994)
PAIR_COEFFICIENTS = """
    pair_coeff 1 1 8.9126e-5 5.29123
    pair_coeff 1 2 1.5062e-4 5.50666
    pair_coeff 2 2 2.54542e-4 5.72209
"""


def start(threads=0):
    """A silent LAMMPS, with its OpenMP styles if `threads` is given."""
    # The wheel does not find the MPI library that pip installs beside it.
    for library in Path(sys.prefix, "lib").glob("libmpi*.12*"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    arguments = ["-log", "none", "-screen", "none", "-nocite"]
    if threads:
        arguments += ["-suffix", "omp", "-package", "omp", str(threads)]
    return lammps(cmdargs=arguments)


def _data_file(positions, cell):
    count = len(positions) // 3
    images = np.floor(positions / cell).astype(int)
    lines = ["CO2", "", f"{3 * count} atoms", f"{2 * count} bonds", f"{count} angles"]
    lines += ["2 atom types", "1 bond types", "1 angle types"]
    lines += [f"0 {edge!r} {axis}lo {axis}hi" for edge, axis in zip(cell, "xyz", strict=True)]
    lines += ["", "Atoms", ""]
    for atom, (place, image) in enumerate(zip(positions - images * cell, images, strict=True)):
        kind = "2 -0.3256" if atom % 3 else "1 0.6512"
        numbers = " ".join(map(repr, [*place.tolist(), *image.tolist()]))
        lines.append(f"{atom + 1} {atom // 3 + 1} {kind} {numbers}")
    lines += ["", "Bonds", ""]
    lines += [f"{n + 1} 1 {n // 2 * 3 + 1} {n // 2 * 3 + 2 + n % 2}" for n in range(2 * count)]
    lines += ["", "Angles", ""]
    lines += [f"{n + 1} 1 {3 * n + 2} {3 * n + 1} {3 * n + 3}" for n in range(count)]
    return "\n".join(lines) + "\n"


@contextlib.contextmanager
def co2_box(positions, cell, settings, threads=0):
    """One box of molecules in C O O order, in bohr, with further commands in `settings`."""
    with contextlib.closing(start(threads)) as lammps, tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "box.data")
        data.write_text(_data_file(np.asarray(positions), [float(edge) for edge in cell]))
        lammps.commands_string(f"""
            units electron
            atom_style full
            read_data {data}
            mass 1 {MASSES_U[0]}
            mass 2 {MASSES_U[1]}
            bond_style class2
            bond_coeff 1 2.196 0.45106005 -0.67297933 0.5857145
            angle_style harmonic
            angle_coeff 1 0.0861 180
            pair_style lj/cut/coul/long 18.0
            {PAIR_COEFFICIENTS}
            {settings}
        """)
        yield lammps


def forces_of(lammps):
    """[atom, 3] in hartree/bohr."""
    lammps.command("run 0")
    return np.array(lammps.gather_atoms("f", 1, 3)).reshape(-1, 3)


def converged(positions, cell):
    """Energy and forces with a converged Ewald sum and no interpolation tables."""
    settings = "pair_modify table 0\nkspace_style ewald 1e-10"
    with co2_box(positions, cell, settings) as lammps:
        forces = forces_of(lammps)
        return lammps.get_thermo("pe"), forces
