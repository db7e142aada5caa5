"""Liquid CO2 and water in LAMMPS: the reference for the tests and the benchmarks.

The parameters are stated here again, so that the reference shares nothing with torchcav.
"""

import contextlib
import ctypes
import math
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
CO2_MODEL = f"""
    mass 1 {MASSES_U[0]}
    mass 2 {MASSES_U[1]}
    bond_style class2
    bond_coeff 1 2.196 0.45106005 -0.67297933 0.5857145
    angle_style harmonic
    angle_coeff 1 0.0861 180
    pair_style lj/cut/coul/long 18.0
    {PAIR_COEFFICIENTS}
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


def _data_file(positions, cell, charges):
    """Triatomic molecules with the vertex first. `charges` are those of the vertex and the ends."""
    count = len(positions) // 3
    images = np.floor(positions / cell).astype(int)
    lines = ["Triatomics", "", f"{3 * count} atoms", f"{2 * count} bonds", f"{count} angles"]
    lines += ["2 atom types", "1 bond types", "1 angle types"]
    lines += [f"0 {edge!r} {axis}lo {axis}hi" for edge, axis in zip(cell, "xyz", strict=True)]
    lines += ["", "Atoms", ""]
    for atom, (place, image) in enumerate(zip(positions - images * cell, images, strict=True)):
        kind = f"2 {charges[1]}" if atom % 3 else f"1 {charges[0]}"
        numbers = " ".join(map(repr, [*place.tolist(), *image.tolist()]))
        lines.append(f"{atom + 1} {atom // 3 + 1} {kind} {numbers}")
    lines += ["", "Bonds", ""]
    lines += [f"{n + 1} 1 {n // 2 * 3 + 1} {n // 2 * 3 + 2 + n % 2}" for n in range(2 * count)]
    lines += ["", "Angles", ""]
    lines += [f"{n + 1} 1 {3 * n + 2} {3 * n + 1} {3 * n + 3}" for n in range(count)]
    return "\n".join(lines) + "\n"


@contextlib.contextmanager
def _box(positions, cell, charges, commands, threads):
    with contextlib.closing(start(threads)) as lammps, tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "box.data")
        data.write_text(_data_file(np.asarray(positions), [float(edge) for edge in cell], charges))
        lammps.commands_string(f"units electron\natom_style full\nread_data {data}\n{commands}")
        yield lammps


def co2_box(positions, cell, settings, threads=0):
    """One box of molecules in C O O order, in bohr, with further commands in `settings`."""
    commands = CO2_MODEL + settings
    return _box(positions, cell, (0.6512, -0.3256), commands, threads)


def water_box(positions, cell, settings, threads=0, style="", coulomb_cutoff=17.007):
    """One box of q-TIP4P/F in O H H order. `style` is a suffix of the pair style, such as /opt."""
    to_site = 0.26388 * 1.78 * math.cos(math.radians(107.4 / 2))
    commands = f"""
        mass 1 15.9994
        mass 2 1.0080
        bond_style class2
        bond_coeff 1 1.78 0.2708585 -0.327738785 0.231328959
        angle_style harmonic
        angle_coeff 1 0.0700 107.4
        pair_style lj/cut/tip4p/long{style} 1 2 1 1 {to_site!r} 17.007 {coulomb_cutoff}
        pair_coeff * * 0 1
        pair_coeff 1 1 2.95147e-4 5.96946
        {settings}
    """
    return _box(positions, cell, (-1.1128, 0.5564), commands, threads)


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


def converged_water(positions, cell):
    """As `converged`. LAMMPS has no direct sum for TIP4P, so this is a very fine mesh."""
    points = " ".join(str(2 * math.ceil(edge / 1.2)) for edge in cell)
    settings = f"""
        pair_modify table 0
        kspace_style pppm/tip4p 1e-10
        kspace_modify order 7 gewald 0.25 mesh {points}
    """
    with water_box(positions, cell, settings) as lammps:
        forces = forces_of(lammps)
        return lammps.get_thermo("pe"), forces
