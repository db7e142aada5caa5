"""Changes the content of a TOML file by dotted keys."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchcav.errors import InputError

RESONATOR_KEY = "cavity.resonator.file"
# The keys of a group exclude each other, so an override of one removes the others.
_ALTERNATIVES = [
    {"molecules.cell", "molecules.density", "molecules.pressure"},
    {"socket.name", "socket.port"},
    {"kick.displacement", "kick.quanta"},
    {"cavity.frequency", "cavity.wavelength"},
    {"cavity.lifetime", "cavity.linewidth", "cavity.quality_factor"},
    {"cavity.x.boxes", "cavity.x.positions", "cavity.positions"},
    {"cavity.y.boxes", "cavity.y.positions", "cavity.positions"},
    {"cavity.z.boxes", "cavity.z.positions", "cavity.z.heights"},
]
_REPLACED_BY_RESONATOR = "x", "y", "z", "positions", "resonator.boxes", "resonator.modes"


def drop_alternatives(data: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Removes from a config the keys that the overrides take the place of.

    For example, setting `molecules.density` removes `molecules.cell`. An override of None takes
    the place of nothing.
    """
    given = {key for key, value in overrides.items() if value is not None}
    replaced = [key for group in _ALTERNATIVES if group & given for key in group - given]
    if "molecules.pressure" in replaced:
        replaced.append("molecules.barostat")
    if RESONATOR_KEY in given:
        replaced += [f"cavity.{key}" for key in _REPLACED_BY_RESONATOR]
    if any(key.split(".")[:2] == ["cavity", "mirrors"] for key in given):
        replaced += ["cavity.frequency", "cavity.wavelength", "cavity.coupling"]
    for key in replaced:
        table_of(data, key, create=False).pop(key.rpartition(".")[2], None)


def override(data: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Sets values in the nested tables of `data`, by dotted key."""
    for key, value in values.items():
        table_of(data, key, create=True)[key.rpartition(".")[2]] = plain(value)


def table_of(data: dict[str, Any], key: str, create: bool) -> dict[str, Any]:
    """Returns the table that holds a dotted key.

    A missing table is added to `data` if `create` is true. Otherwise an empty dict stands for it.
    """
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
    """Copies a value into TOML's types, since scripts pass tuples, arrays, tensors and paths."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
