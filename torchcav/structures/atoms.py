"""Converts between a `Start` and a list with one `ase.Atoms` for each replica, bead and box."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.structures.start import Start
from torchcav.units import ANGSTROM, DALTON, ELECTRONVOLT, FEMTOSECOND, KELVIN

if TYPE_CHECKING:
    from ase import Atoms

STATE_FORMAT = 1
MOMENTUM = math.sqrt(DALTON * ELECTRONVOLT)  # ASE's unit of momentum
_INDICES = "replica", "bead", "box"
_PHOTONS = "photon_q", "photon_p", "photon_frequency", "photon_rest"
STATE_KEYS = *_INDICES, *_PHOTONS, "time_fs", "thermostat_K", "position_checksum", "torchcav_format"
_CHECKSUM_TOLERANCE = 1e-4  # Files round the positions.


def to_atoms(start: Start, masses: Tensor | np.ndarray) -> list["Atoms"]:
    """Returns one `ase.Atoms` for each replica, bead and box, in ASE's units.

    The photons of a bead go into the `info` of its first box, in atomic units.

    Args:
        start: the atoms and the photons.
        masses: the masses of the atoms of one box in electron masses, `[atom]`.
    """
    from ase import Atoms

    images, cell = [], np.array(start.cell) / ANGSTROM
    for index in np.ndindex(*start.positions.shape[:3]):
        info: dict[str, Any] = dict(zip(_INDICES, index, strict=True))
        info |= {"time_fs": start.time / FEMTOSECOND, "torchcav_format": STATE_FORMAT}
        if start.temperature is not None:
            info["thermostat_K"] = start.temperature / KELVIN
        for name in _PHOTONS:
            values = getattr(start, name)
            if index[2] == 0 and values is not None and values.numel():
                info[name] = (
                    values[index[0], index[1] % values.shape[1]].numpy(force=True).flatten()
                )
        positions = start.positions[index].numpy(force=True) / ANGSTROM
        atoms = Atoms(start.labels, positions, cell=cell, pbc=True)
        atoms.set_masses(torch.as_tensor(masses).numpy(force=True) / DALTON)
        if start.momenta is not None:
            atoms.set_momenta(start.momenta[index].numpy(force=True) / MOMENTUM)
        if start.photon_rest is not None:
            info["position_checksum"] = _checksum(atoms)
        atoms.info = info
        images.append(atoms)
    return images


def _checksum(atoms: "Atoms") -> float:
    """Returns a number that changes when atoms move, but not if they are wrapped or all shifted."""
    steps = np.diff(atoms.get_scaled_positions(wrap=False), axis=0).flatten()
    return float(np.cos(2 * np.pi * steps + np.arange(len(steps))).sum())


def _is_unmoved(atoms: "Atoms") -> bool:
    """Whether the atoms are still where `to_atoms` put them.

    Moving atoms changes the dipoles, and then the stored `photon_rest` no longer belongs to them.
    """
    stored = float(atoms.info.get("position_checksum", math.nan))
    usable = math.isfinite(stored + atoms.positions.sum()) and atoms.cell.volume > 0
    return usable and abs(stored - _checksum(atoms)) < _CHECKSUM_TOLERANCE


def from_atoms(images: Sequence["Atoms"]) -> Start:
    """Returns the `Start` that these structures hold. Of several times, it takes the last.

    Structures that `to_atoms` did not number count as the boxes of one replica. Momenta with no
    masses refer to ASE's standard masses.
    """
    if not images:
        raise InputError("there is no structure")
    try:
        if (version := max(int(x.info.get("torchcav_format", 1)) for x in images)) > STATE_FORMAT:
            raise InputError(f"it has format {version}, above {STATE_FORMAT}. Upgrade torchcav.")
        time = max(float(atoms.info.get("time_fs", 0)) for atoms in images)
        images = [atoms for atoms in images if atoms.info.get("time_fs", time) == time]
        places = [(0, 0, n) for n in range(len(images))]
        if all(key in atoms.info for atoms in images for key in _INDICES):
            places = [tuple(int(atoms.info[key]) for key in _INDICES) for atoms in images]  # type: ignore[misc]
        kelvin = {float(atoms.info.get("thermostat_K", math.nan)) for atoms in images}
        unmoved = all(map(_is_unmoved, images))
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            "a replica, bead, box, time_fs, thermostat_K or position_checksum is not a number: "
            f"{error}"
        ) from None
    shape = tuple(len(set(column)) for column in zip(*places, strict=True))
    if not (len(set(places)) == len(places) == math.prod(shape) and math.isfinite(time)):
        raise InputError("there must be one structure for each replica, bead and box")
    images = [images[n] for n in sorted(range(len(images)), key=places.__getitem__)]
    first = images[0]
    for atoms in images:
        if list(atoms.symbols) != list(first.symbols) or not np.allclose(atoms.cell, first.cell):
            raise InputError("all boxes must have the same atoms and the same cell")
    edges = first.cell.array.diagonal()
    if not np.allclose(first.cell, np.diag(edges), rtol=0, atol=1e-6):
        raise InputError("its cell is triclinic, but only right angles are supported")

    def stacked(arrays: list[np.ndarray], unit: float) -> Tensor:
        return unit * torch.from_numpy(np.array(arrays, np.float64)).unflatten(0, shape)

    def photons(name: str) -> Tensor | None:
        values = [atoms.info.get(name) for atoms in images[:: shape[2]]]
        if any(value is None for value in values):
            return None
        try:
            return torch.from_numpy(np.array(values, np.float64).reshape(*shape[:2], -1, 2))
        except ValueError:
            raise InputError(f"{name} must hold two numbers for each mode") from None

    has_momenta = all(atoms.has("momenta") for atoms in images)
    q, p, frequency, rest = map(photons, _PHOTONS)
    has_masses = has_momenta or all(atoms.has("masses") for atoms in images)
    return Start(
        first.get_chemical_symbols(),
        (edges * ANGSTROM).tolist() if edges.any() else None,
        stacked([atoms.positions for atoms in images], ANGSTROM),
        stacked([atoms.get_momenta() for atoms in images], MOMENTUM) if has_momenta else None,
        q,
        p,
        time * FEMTOSECOND,
        stacked([atoms.get_masses() for atoms in images], DALTON) if has_masses else None,
        KELVIN * max(kelvin) if len(kelvin) == 1 and 0 <= max(kelvin) < math.inf else None,
        None if frequency is None else frequency[:, :1],
        rest[:, :1] if rest is not None and unmoved else None,
    )
