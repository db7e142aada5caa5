"""Changes the content of a TOML file by dotted keys."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from torchcav.errors import InputError

RESONATOR_KEY = "cavity.resonator.file"
_HEIGHTS = "boxes", "positions", "heights"
# An override of one of these keys removes the others.
_ALTERNATIVES = {
    "molecules.cell": ["molecules.density"],
    "molecules.density": ["molecules.cell"],
    "kick.displacement": ["kick.quanta"],
    "kick.quanta": ["kick.displacement"],
    RESONATOR_KEY: [
        *(f"cavity.{name}" for name in ("x", "y", "z", "positions")),
        *(f"cavity.resonator.{name}" for name in ("boxes", "modes")),
    ],
    **{
        f"cavity.z.{key}": [f"cavity.z.{other}" for other in _HEIGHTS if other != key]
        for key in _HEIGHTS
    },
    "cavity.positions": [f"cavity.{axis}.{key}" for axis in "xy" for key in ("boxes", "positions")],
    **{f"cavity.{axis}.boxes": [f"cavity.{axis}.positions", "cavity.positions"] for axis in "xy"},
    **{f"cavity.{axis}.positions": [f"cavity.{axis}.boxes", "cavity.positions"] for axis in "xy"},
}


def drop_alternatives(data: dict[str, Any], overrides: Iterable[str]) -> None:
    """Removes from a config what these keys stand in place of."""
    for key in overrides:
        for other in _ALTERNATIVES.get(key, ()):
            table_of(data, other, create=False).pop(other.rpartition(".")[2], None)


def override(data: dict[str, Any], values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        table_of(data, key, create=True)[key.rpartition(".")[2]] = plain(value)


def table_of(data: dict[str, Any], key: str, create: bool) -> dict[str, Any]:
    """The table that holds a dotted key."""
    for part in key.split(".")[:-1]:
        if create and data.get(part) is None:
            data[part] = {}
        if not isinstance(data.get(part), dict):
            if create:
                raise InputError(f"cannot set '{key}': '{part}' is a value, not a table")
            return {}
        data = data[part]
    return data


def plain(value: Any) -> Any:
    """A copy in the types that TOML has: scripts pass tuples, arrays, tensors and paths."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
