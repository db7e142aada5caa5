"""Makes the start state of an import, from a LAMMPS data file or from a structure of i-PI."""

from dataclasses import replace

import numpy as np
import torch

from torchcav import units
from torchcav.formats.ipi_files import Beads
from torchcav.importing.atoms import Atom
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.structures.start import Start
from torchcav.units import DALTON, unit_size


def start_of(system: LammpsSystem, beads: Beads | None, run: IpiInput | None) -> Start:
    """Returns the start state in atomic units, with the atoms in LAMMPS's order.

    Without `beads`, the state comes from the data file. Its `momenta` then still hold velocities,
    because the masses are not known yet.
    """
    data, length = system.data, unit_size(system.units.length, units.LENGTH)
    cell, atoms = (length * data.cell).tolist(), len(data.ids)
    if beads is None:
        speed = length / unit_size(system.units.time, units.TIME)
        moving = data.velocities is not None and data.velocities.any()
        positions = torch.from_numpy(length * data.positions)[None, None, None]
        velocities = speed * torch.tensor(data.velocities).view_as(positions) if moving else None
        return Start([], cell, positions, velocities)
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
            beads.place.refuse("a mass that differs between boxes, or a photon's other than 1,")
    return beads.start(atoms, cavity.modes)


def in_our_order(start: Start, order: list[int], atoms: list[Atom], velocities: bool) -> Start:
    """Puts the atoms into torchcav's `order`. With `velocities`, it also makes momenta of them."""
    momenta = start.momenta
    if velocities and momenta is not None:
        momenta = momenta * momenta.new_tensor([[DALTON * atom.mass] for atom in atoms])
    momenta = None if momenta is None else momenta[..., order, :]
    return replace(start, positions=start.positions[..., order, :], momenta=momenta)
