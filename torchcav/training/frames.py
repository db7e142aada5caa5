"""Reads structures and their labels from data files, and converts them to atomic units."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav import units
from torchcav.errors import InputError, errors_at
from torchcav.formats import deepmd_files
from torchcav.formats.ase_files import Record, read_records
from torchcav.learned.bonding import structure_of
from torchcav.learned.structure import Structure
from torchcav.learned.tensors import parts_of
from torchcav.training.recipe import KINDS, OUTPUT_OF, Data, prefix_of
from torchcav.units import ANGSTROM, e_exponents, unit_size

_CHARGE_KEYS = "charge", "total_charge", "net_charge"
_ASYMMETRY = 0.05  # A static polarizability is symmetric, to this share of its largest entry.


@dataclass(frozen=True, eq=False)
class Frame:
    """One structure with its labels, in atomic units.

    Attributes:
        structure: the elements, bonds and cell.
        positions: `[atom, 3]`, unwrapped so that the molecules are whole.
        labels: any of "dipole" `[1, 3]`, "energy" `[1]`, "forces" `[atom, 3]` and "born" `[atom, a,
            b]`, which is ∂μ_a/∂r_b; and the "isotropic" `[1]` and "anisotropic" `[1, 5]` parts of
            the polarizability.
        place: the file and the line of the frame, for messages.
    """

    structure: Structure
    positions: Tensor
    labels: dict[str, Tensor]
    place: str

    def checksum(self) -> int:
        """Hashes the positions, so that a frame that a model was trained on can be recognized."""
        digest = hashlib.sha256((1e4 * self.positions).round().long().numpy().tobytes()).digest()
        return int.from_bytes(digest[:8], "little", signed=True)


def elements_of(frames: Sequence[Frame]) -> list[str]:
    """Returns the chemical symbols that occur in the frames, in alphabetical order."""
    return sorted({symbol for frame in frames for symbol in frame.structure.symbols})


def compositions(frames: Sequence[Frame], elements: Sequence[str]) -> Tensor:
    """Counts the atoms of each element in each frame, `[frame, element]`."""
    counts = [[frame.structure.symbols.count(e) for e in elements] for frame in frames]
    return torch.tensor(counts, dtype=torch.float64)


def joined_labels(frames: Sequence[Frame], label: str) -> Tensor:
    """Concatenates the values of one label from all frames that have it."""
    return torch.cat([frame.labels[label] for frame in frames if label in frame.labels])


def read_frames(data: Data) -> list[Frame]:
    """Reads all frames of the file or folder that a `[[data]]` table describes."""
    records = _records(data)
    sizes = _unit_sizes(data, records[0])
    frames = []
    for record in records:
        with errors_at(record.place):
            frames.append(_frame(record, data, sizes))
    return frames


def _records(data: Data) -> list[Record]:
    path, keys = Path(data.path).expanduser(), (*data.labels().values(), *_CHARGE_KEYS)
    if not data.is_deepmd():
        if data.type_map:
            raise InputError(f"{path}: type_map applies only to the folders of DeePMD-kit")
        return read_records(path, data.file_format, data.columns, keys)
    if data.columns:
        raise InputError(f"{path}: columns applies only to XYZ files")
    if data.dipole_key in deepmd_files.ATOMIC_DIPOLES:
        raise InputError(
            f"{path}: {data.dipole_key} holds a vector for each of some atoms, such as the offset "
            "of a Wannier centroid. It is not the dipole of the frame, nor need its sum be. "
            "Compute that dipole with the right charges, and store it as dipole.npy."
        )
    fixed = {f"{x}_unit": (data.unit(x), data.fixed_unit(x), KINDS[x]) for x in data.labels()}
    fixed["length_unit"] = data.length_unit, "angstrom", units.LENGTH
    for key, (stated, unit, kind) in fixed.items():
        with errors_at(f"{path}: {key}"):
            if unit and not math.isclose(unit_size(stated, kind), unit_size(unit, kind)):
                raise InputError(f"the format of DeePMD-kit prescribes {unit}, and not {stated}")
    return deepmd_files.read_systems(path, keys, data.type_map)


def _keys_found(record: Record) -> str:
    return f"The keys found are: {', '.join(map(str, record.values)) or 'none'}."


def _unit_sizes(data: Data, example: Record) -> dict[str, float]:
    """Checks that each label has a key and a unit, and returns the units in atomic units."""
    sizes: dict[str, float] = {}
    for label, kind in KINDS.items():
        key, unit, name = data.key(label), data.unit(label), prefix_of(label)
        if bool(key) != bool(unit):
            given, missing = ("key", "unit") if key else ("unit", "key")
            raise InputError(
                f"{data.path}: {name}_{given} needs {name}_{missing} (--{name}-{missing}), "
                f"which is never guessed. {_keys_found(example)}"
            )
        with errors_at(f"{name}_unit"):
            sizes |= {label: unit_size(unit, kind)} if key else {}
    if bool(data.born_key) != bool(data.born_order):
        raise InputError(
            f"{data.path}: born_key and born_order (--born-order) go together. It is dipole-first "
            "if an atom's second number is dμ_x/dy, and position-first if it is dμ_y/dx. If you "
            "do not know, train briefly with each: the right one fits better."
        )
    if not sizes:
        raise InputError(
            f"{data.path}: name a label and its unit, as with --dipole-key and --dipole-unit, or "
            f"the same for born, energy, forces or polarizability; or give --permittivity-key. "
            + _keys_found(example)
        )
    return sizes


def _frame(record: Record, data: Data, sizes: dict[str, float]) -> Frame:
    atoms, scale = record.atoms, unit_size(data.length_unit, units.LENGTH) / ANGSTROM
    atoms.set_constraint()
    atoms.positions, atoms.cell = atoms.positions * scale, atoms.cell.array * scale
    if data.cell:
        if atoms.cell.any():
            raise InputError("this frame has a lattice of its own, but a cell is given too")
        atoms.cell, atoms.pbc = np.diag(data.cell) / ANGSTROM, True
    shapes = {"dipole": (1, 3), "born": (len(atoms), 3, 3), "energy": (1,)}
    labels = {}
    for label, key in data.labels().items():
        if key not in record.values:
            raise InputError(f"there is no key '{key}'. {_keys_found(record)}")
        if OUTPUT_OF[label] == "polarizability":
            parts = sizes[label] * _polarizability(record, key, data.is_permittivity(label))
            labels[label] = parts[:1] if label == "isotropic" else parts[None, 1:]
            continue
        shape = shapes.get(label, (len(atoms), 3))
        labels[label] = sizes[label] * torch.from_numpy(_numbers(record.values[key], key, shape))
    if "born" in labels and data.born_order == "position-first":
        labels["born"] = labels["born"].mT.contiguous()
    for key in _CHARGE_KEYS if "dipole" in map(OUTPUT_OF.get, labels) else ():
        value = record.values.get(key)
        if isinstance(value, int | float | np.integer | np.floating) and abs(float(value)) > 0.1:
            raise InputError(f"{key} is {value}, but dipoles are learned for neutral molecules")
    structure, positions = structure_of(atoms)
    return Frame(structure, structure.whole(positions[None])[0], labels, record.place)


def _polarizability(record: Record, key: str, is_permittivity: bool) -> Tensor:
    """Returns the six parts of a frame's polarizability. A permittivity ε gives (ε − 1)V/4π."""
    tensor = _numbers(record.values[key], key, (3, 3))
    if np.abs(tensor - tensor.T).max() > _ASYMMETRY * np.abs(tensor).max():
        raise InputError(f"'{key}' must be a symmetric 3 × 3 tensor, written row by row")
    if is_permittivity:
        if not record.atoms.pbc.all():
            raise InputError("a permittivity needs a cell that is periodic along all three axes")
        if np.linalg.eigvalsh(tensor + tensor.T)[0] / 2 < 1:
            raise InputError(
                f"'{key}' has a principal value below 1, so it is no relative permittivity"
            )
        volume = record.atoms.cell.volume * ANGSTROM**3
        tensor = (tensor - np.eye(3)) * volume / (4 * math.pi)
    return parts_of(torch.from_numpy(tensor))


def _numbers(value: Any, key: str, shape: tuple[int, ...]) -> np.ndarray:
    """Converts a label to an array. It may be text, as in "(0.1, 0.2, 0.3)"."""
    try:
        if isinstance(value, str):
            text = e_exponents(value)
            value = [float(word) for word in re.findall(r"[^\s,()\[\]]+", text)]
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise ValueError
    except ValueError:
        raise InputError(f"'{key}' must hold numbers, but is {str(value)[:60]!r}") from None
    if numbers.size != math.prod(shape):
        raise InputError(f"'{key}' must hold {math.prod(shape)} numbers, but has {numbers.size}")
    if not np.isfinite(numbers).all():
        raise InputError(f"'{key}' is not finite")
    return numbers.astype(np.float64).reshape(shape)
