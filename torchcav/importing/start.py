"""The start state of an import, from a data file or from one of i-PI's structures."""

from dataclasses import replace

import numpy as np
import torch

from torchcav import units
from torchcav.formats.ipi_files import Beads
from torchcav.importing.atoms import Atom
from torchcav.importing.force_field import Converted
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_system import Units
from torchcav.structures.start import Start
from torchcav.units import DALTON, unit_size


def start_of(data: DataFile, own_units: Units, beads: Beads | None, run: IpiInput | None) -> Start:
    """In LAMMPS's order. From a data file, its momenta are still velocities."""
    length = unit_size(own_units.length, units.LENGTH)
    cell, atoms = (length * data.cell).tolist(), len(data.ids)
    if beads is None:
        speed = length / unit_size(own_units.time, units.TIME)
        moving = data.velocities is not None and data.velocities.any()
        positions = torch.from_numpy(length * data.positions)[None, None, None]
        velocities = speed * torch.tensor(data.velocities).view_as(positions) if moving else None
        return Start([], cell, positions, velocities)
    if run is None:
        if len(beads.positions) > 1 and beads.momenta is None:
            beads.place.fail(f"there are {len(beads.positions)} frames, but a start has one")
        start = beads.start(atoms, 1 if beads.photons() == 2 else 0)
        return replace(start, cell=start.cell or cell)
    light, photons = run.light, beads.photons()
    if photons not in ((light.photons,) if light.photons else (light.modes, 2 * light.modes)):
        light.place.fail(
            f"this needs {light.photons or light.modes} photons, named L, but {beads.place.path} "
            f"has {photons}"
        )
    if len(beads.labels) - photons != light.boxes * atoms:
        beads.place.fail(
            f"there are {len(beads.labels) - photons} atoms besides the photons, but the input has "
            f"{light.boxes} × the {atoms} of {data.place.path}"
        )
    if beads.masses is not None:
        masses = beads.masses[: light.boxes * atoms].reshape(light.boxes, atoms)
        alike = np.allclose(masses, masses[0], equal_nan=True)
        if not alike or not np.allclose(beads.masses[masses.size :], 1, rtol=1e-4):
            beads.place.refuse("a mass that differs between boxes, or a photon's other than 1,")
    return beads.start(atoms, light.modes)


def in_our_order(
    start: Start, converted: Converted, atoms: list[Atom], notes: list[str], data: DataFile | None
) -> Start:
    """With `data`, the start came from it."""
    order, momenta = converted.order, start.momenta
    if order != sorted(order):
        notes.append("atoms are regrouped by molecule and species. The start has their lammps_id.")
    if data and momenta is not None:
        momenta = momenta * momenta.new_tensor([[DALTON * atom.mass] for atom in atoms])
    momenta = None if momenta is None else momenta[..., order, :]
    return replace(start, positions=start.positions[..., order, :], momenta=momenta)
