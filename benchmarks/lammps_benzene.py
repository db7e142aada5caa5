"""A box of OPLS-AA benzene in LAMMPS. Only the lists of atoms come from benzene.toml."""

import contextlib
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree, kcal, mol

import lammps_peer

MODEL = Path(__file__).with_name("benzene.toml")
CUTOFF = 12 / Bohr
_KCAL = kcal / mol / Hartree
_TERMS = "bonds", "angles", "dihedrals", "impropers"


def _data_file(positions, cell):
    """Bonds and angles with a hydrogen have the type 2, and all other terms the type 1."""
    molecule = tomllib.loads(MODEL.read_text("utf-8"))["species"]["benzene"]
    firsts, images = range(0, len(positions), 12), np.floor(positions / cell).astype(int)
    rows = {"atoms": []}
    for n, (place, image) in enumerate(zip(positions - images * cell, images, strict=True)):
        kind = (1, -0.115) if n % 12 < 6 else (2, 0.115)
        rows["atoms"].append((n // 12 + 1, *kind, *place, *image))
    for name in _TERMS:
        rows[name] = [
            (1 + (len(term) < 4 and max(term) > 6), *(first + atom for atom in term))
            for first in firsts
            for term in molecule[name]
        ]
    lines = ["Benzene", "", *(f"{len(each)} {name}" for name, each in rows.items())]
    lines += [f"{n} {name[:-1]} types" for n, name in zip((2, 2, 2, 1, 1), rows, strict=True)]
    lines += [f"0 {edge} {axis}lo {axis}hi" for edge, axis in zip(cell, "xyz", strict=True)]
    for name, each in rows.items():
        lines += ["", name.title(), ""]
        lines += [" ".join(map(str, (n, *row))) for n, row in enumerate(each, 1)]
    return "\n".join(lines) + "\n"


@contextlib.contextmanager
def benzene_box(positions, cell, settings, threads=0, style="", coulomb_cutoff=CUTOFF):
    """In atomic units, with the arguments of `lammps_peer.water_box`."""
    with contextlib.closing(lammps_peer.start(threads)) as lammps:
        with tempfile.TemporaryDirectory() as folder:
            (data := Path(folder, "benzene.data")).write_text(_data_file(positions, cell))
            lammps.commands_string(f"units electron\natom_style full\nread_data {data}")
        lammps.commands_string(f"""
            mass 1 12.011
            mass 2 1.008
            bond_style harmonic
            bond_coeff 1 {469 * _KCAL * Bohr**2} {1.4 / Bohr}
            bond_coeff 2 {367 * _KCAL * Bohr**2} {1.08 / Bohr}
            angle_style harmonic
            angle_coeff 1 {63 * _KCAL} 120
            angle_coeff 2 {35 * _KCAL} 120
            dihedral_style opls
            dihedral_coeff 1 0 {7.25 * _KCAL} 0 0
            improper_style cvff
            improper_coeff 1 {1.1 * _KCAL} -1 2
            pair_style lj/cut/coul/long{style} {CUTOFF} {coulomb_cutoff}
            pair_modify mix geometric
            pair_coeff 1 1 {0.07 * _KCAL} {3.55 / Bohr}
            pair_coeff 2 2 {0.03 * _KCAL} {2.42 / Bohr}
            special_bonds lj/coul 0 0 0.5
            {settings}
        """)
        yield lammps


def converged_benzene(positions, cell):
    """The energy and the forces with a converged Ewald sum and no interpolation tables."""
    with benzene_box(positions, cell, "pair_modify table 0\nkspace_style ewald 1e-10") as lammps:
        forces = lammps_peer.forces_of(lammps)
        return lammps.get_thermo("pe"), forces
