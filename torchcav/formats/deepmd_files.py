"""Reads the data folders of DeePMD-kit.

A system is a folder with type.raw, and with one array for each quantity: set.000/coord.npy and so
on, or coord.raw as text. The first axis of an array counts the frames.
"""

import glob
import io
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcav.errors import InputError, errors_at
from torchcav.formats.files import read_bytes, read_text
from torchcav.units import e_exponents

if TYPE_CHECKING:
    from torchcav.formats.ase_files import Record

FORMAT = "deepmd"
# The format also fixes angstrom for lengths, but it leaves the unit of a dipole open.
UNITS = {"energy": "eV", "force": "eV/angstrom"}
ATOMIC_DIPOLES = "atomic_dipole", "atom_dipole"
_GEOMETRY = "coord", "box", "real_atom_types"


def systems(path: Path) -> list[Path]:
    """Returns the folder itself if it is a DeePMD system, and else all systems below it."""
    if not path.is_dir():
        return []
    if (path / "type.raw").exists():
        return [path]
    found = glob.glob("**/type.raw", root_dir=path, recursive=True)  # noqa: PTH207  follows links
    return sorted((path / name).parent for name in found)


def read_systems(
    path: Path, keys: Collection[str], type_map: Sequence[str] | None
) -> list["Record"]:
    """Reads all frames of the systems in or below a folder.

    Args:
        path: the folder.
        keys: the arrays to read. All other arrays appear in the records with the value None.
        type_map: the element of each atom type, for systems that have no type_map.raw.
    """
    folders = systems(path)
    if not folders:
        raise InputError(f"cannot read {path}: it is no folder with a type.raw in or below it")
    records = [record for folder in folders for record in _system(folder, keys, type_map)]
    if not records:
        raise InputError(f"{path} holds no structure")
    return records


def _system(
    folder: Path, keys: Collection[str], type_map: Sequence[str] | None
) -> Iterator["Record"]:
    """Yields the frames of one system, from all of its sets."""
    from ase import Atoms

    from torchcav.formats.ase_files import Record

    elements, types = _elements(folder, type_map), _array(folder / "type.raw").ravel()
    periodic, count = not (folder / "nopbc").exists(), len(types)
    sets = sorted(path for path in folder.glob("set.*") if path.is_dir())
    for part in sets or [folder]:
        suffix = ".npy" if sets else ".raw"
        files = {path.stem: path for path in sorted(part.glob(f"[!.]*{suffix}"))}
        for name in ("coord", "box")[: 1 + periodic]:
            if name not in files:
                advice = " Frames that are not periodic need a file nopbc." * (name == "box")
                raise InputError(f"{part} has no {name}{suffix}.{advice}")
        positions = _array(files["coord"])
        frames = len(positions) if positions.ndim > 1 else positions.size // (3 * count or 1)
        positions = _rows(files["coord"], positions, frames, 3 * count)
        cells, kinds = np.zeros((frames, 9)), np.tile(types, (frames, 1))
        if periodic:
            cells = _rows(files["box"], _array(files["box"]), frames, 9)
        if mixed := files.get("real_atom_types"):
            kinds = _rows(mixed, _array(mixed), frames, count)
        if (unknown := np.setdiff1d(kinds, range(-bool(mixed), len(elements)))).size:
            raise InputError(
                f"{mixed or folder / 'type.raw'} has the type {unknown[0]:g}, but the type map "
                f"names only the types 0 to {len(elements) - 1}"
            )
        names = [name for name in files if name not in (*_GEOMETRY, "type", "type_map")]
        labels = {k: _rows(files[k], _array(files[k]), frames) for k in names if k in keys}
        for n in range(frames):
            real = kinds[n] >= 0  # atoms of type -1 are only padding
            symbols = [elements[int(kind)] for kind in kinds[n][real]]
            own = positions[n].reshape(-1, 3)[real]
            atoms = Atoms(symbols, own, cell=cells[n].reshape(3, 3), pbc=periodic)
            values = dict.fromkeys(names) | {k: _value(x[n], real) for k, x in labels.items()}
            yield Record(atoms, values, f"{part}, frame {n + 1}")


def _elements(folder: Path, given: Sequence[str] | None) -> list[str]:
    """Returns the element of each atom type, from type_map.raw or from the `given` names."""
    from torchcav.formats.atom_labels import elements_of_labels

    path = folder / "type_map.raw"
    names = read_text(path).split() if path.exists() else list(given or ())
    if not names:
        raise InputError(
            f"{folder} does not name its elements in a type_map.raw. Give them in the order of the "
            'types, as in type_map = ["O", "H"] or --type-map "O H".'
        )
    if given and list(given) != names:
        raise InputError(f"{path} names {' '.join(names)}, but type_map is {' '.join(given)}")
    with errors_at(str(path) if path.exists() else "type_map"):
        elements = elements_of_labels(names)
    return [elements[name] for name in names]


def _array(path: Path) -> np.ndarray:
    """Reads a .npy file without unpickling it, or a text file with one frame on each line."""
    try:
        if path.suffix == ".npy":
            array = np.lib.format.read_array(io.BytesIO(read_bytes(path)), allow_pickle=False)
        else:
            rows = [line.partition("#")[0].split() for line in read_text(path).split("\n")]
            words = [[e_exponents(word) for word in row] for row in rows if row]
            if path.name == "type.raw":
                words = [[word] for row in words for word in row]
            array = np.array(words, float)
    except InputError:
        raise
    except Exception as error:  # NumPy's parser raises many kinds of exception.
        raise InputError(f"{path} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{path} is not an array of numbers, but of {array.dtype}")
    return array.astype(np.float64)


def _rows(path: Path, array: np.ndarray, frames: int, width: int | None = None) -> np.ndarray:
    """Checks an array and reshapes it to `[frames, width]`. By default any width will do."""
    found = array.size // frames if frames else width or 0
    has_frames = array.size == frames * found and (array.ndim <= 1 or len(array) == frames)
    if not has_frames or width not in (None, found):
        wanted = f"{frames} frames" + (f" of {width} numbers" if width is not None else "")
        raise InputError(
            f"{path} has the shape {array.shape}, but type.raw and the coordinates ask for {wanted}"
        )
    return array.reshape(frames, found)


def _value(row: np.ndarray, real: np.ndarray) -> Any:
    """Reshapes one frame's entry. Vectors and tensors per atom lose their padding atoms."""
    if row.size in (3 * len(real), 9 * len(real)):
        return row.reshape(len(real), -1)[real]
    return row.item() if row.size == 1 else row
