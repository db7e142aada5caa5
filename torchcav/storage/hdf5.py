"""Opens and creates torchcav's HDF5 files, which each record their kind, version and units."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
from torch import Tensor

from torchcav.config.schema import check_format
from torchcav.errors import InputError
from torchcav.formats.files import replacing, reserve

FORMAT_VERSIONS = {"run": 1, "checkpoint": 1, "design": 1}

UNITS = {
    "time": "hbar/hartree",
    "positions": "bohr",
    "momenta": "hbar/bohr",
    "photon_q": "bohr*m_e^0.5",
    "photon_p": "hbar/(bohr*m_e^0.5)",
    "dipole": "e*bohr",
    "polarizability": "bohr^3",
    "energy": "hartree",
    "heat": "hartree",
    "work": "hartree",
    "box_energy": "hartree",
    "field": "hartree/(e*bohr)",
    "photon_force": "hartree/(bohr*m_e^0.5)",
    "quantum_kinetic": "hartree",
    "frequency": "hartree/hbar",
    "mass": "m_e",
    "number": "1",
}


def put(group: h5py.Group, name: str, data: Any, quantity: str) -> None:
    """Stores a number, an array or a tensor, labelled with the unit of `quantity` in `UNITS`."""
    data = data.cpu().numpy() if isinstance(data, Tensor) else data
    group.create_dataset(name, data=data).attrs["units"] = UNITS[quantity]


@contextmanager
def opened(path: Path, mode: str) -> Iterator[h5py.File]:
    """Opens an HDF5 file in mode "r", "r+" or "w", with no lock, even if others have it open.

    Within a process, HDF5 merges all openings of a file that use the same driver, and refuses one
    whose mode or locking differs. So the default driver is left to the user's own h5py.
    """
    with ExitStack() as stack:
        file = None
        if mode == "r":  # This driver reads scattered values much faster than a Python file does.
            with suppress(OSError):  # It still locks if HDF5_USE_FILE_LOCKING says so.
                file = h5py.File(path, "r", driver="stdio", locking=False)
        if file is None:
            raw = stack.enter_context(path.open({"r": "rb", "r+": "rb+", "w": "wb+"}[mode]))
            file = h5py.File(raw, mode, libver="earliest")
        with file:
            yield file


@contextmanager
def create(path: Path, kind: str, large: bool = False) -> Iterator[h5py.File]:
    """Creates a file of this kind, which replaces `path` only if the block ends without an error.

    Unless the file is `large`, it is built in memory, because HDF5 cannot recover from a full disk.
    """
    with replacing(path) as draft:
        memory = io.BytesIO()
        with opened(draft, "w") if large else h5py.File(memory, "w", libver="earliest") as file:
            file.attrs["format"] = f"torchcav {kind}"
            file.attrs["format_version"] = FORMAT_VERSIONS[kind]
            file.attrs["torchcav_version"] = version("torchcav")
            yield file
        if large:
            reserve(draft)
        else:
            draft.write_bytes(memory.getbuffer())


@contextmanager
def existing(path: Path, kind: str, mode: str = "r") -> Iterator[h5py.File]:
    """Opens a file and checks its kind and version. It takes no lock, so a run may be going on."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(opened(path, mode))
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"cannot open {path} as a torchcav {kind}: {reason}") from None
        if file.attrs.get("format") != f"torchcav {kind}":
            raise InputError(f"{path} is not a torchcav {kind}")
        check_format(int(file.attrs["format_version"]), FORMAT_VERSIONS[kind], str(path))
        try:
            yield file
        except KeyError as error:
            raise InputError(f"{path} is damaged: {error.args[0]}") from None
