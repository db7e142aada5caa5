"""Makes the start state of an import, from a LAMMPS data file or from a structure of i-PI."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchcav import units
from torchcav.formats.ipi_files import Beads
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.typed_system import Atom
from torchcav.structures.start import Start
from torchcav.units import DALTON, unit_size


def start_from(
    positions: np.ndarray,
    cell: Sequence[float],
    velocities: np.ndarray | None,
    masses: Sequence[float],
) -> Start:
    """Returns the start with these positions and velocities, `[atom, 3]` in atomic units.

    The three edges of the `cell` are in bohr, and the `masses` are in u.
    """
    momenta = None
    if velocities is not None and velocities.any():
        momenta = torch.tensor(DALTON * np.array(masses)[:, None] * velocities)[None, None, None]
    return Start([], list(map(float, cell)), torch.tensor(positions)[None, None, None], momenta)


def start_in_data(system: LammpsSystem, atoms: Sequence[Atom]) -> Start:
    """Returns the start that a LAMMPS script sets up, with the atoms in LAMMPS's order."""
    data, length = system.data, unit_size(system.units.length, units.LENGTH)
    speed = length / unit_size(system.units.time, units.TIME)
    velocities, masses = speed * data.velocities, [atom.mass for atom in atoms]
    return start_from(length * data.positions, (length * data.cell).tolist(), velocities, masses)


def start_in_structure(system: LammpsSystem, beads: Beads, run: IpiInput | None) -> Start:
    """Returns the start that a structure of i-PI holds, with the atoms in LAMMPS's order."""
    data, length = system.data, unit_size(system.units.length, units.LENGTH)
    cell, atoms = (length * data.cell).tolist(), len(data.ids)
    if run is None:
        if len(beads.positions) > 1 and beads.momenta is None:
            beads.place.fail(f"there are {len(beads.positions)} frames, but a start has one")
        start = beads.start(atoms, 1 if beads.photons() == 2 else 0)
        return replace(start, cell=start.cell or cell)
    cavity, photons = run.cavity, beads.photons()
    if photons not in ((cavity.photons,) if cavity.photons else (cavity.modes, 2 * cavity.modes)):
        cavity.place.fail(
            f"this needs {cavity.photons or cavity.modes} photons, named L, but {beads.place.path} "
            f"has {photons}"
        )
    if len(beads.labels) - photons != cavity.boxes * atoms:
        beads.place.fail(
            f"there are {len(beads.labels) - photons} atoms besides the photons, but the input has "
            f"{cavity.boxes} × the {atoms} of {data.place.path}"
        )
    if beads.masses is not None:
        masses = beads.masses[: cavity.boxes * atoms].reshape(cavity.boxes, atoms)
        alike = np.allclose(masses, masses[0], equal_nan=True)
        if not alike or not np.allclose(beads.masses[masses.size :], 1, rtol=1e-4):
            beads.place.refuse(
                "a mass that differs between boxes, or a photon's other than 1,",
                "All boxes share one force field. Give them the same masses, and photons 1.",
            )
    return beads.start(atoms, cavity.modes)
