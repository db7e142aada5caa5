"""Finds a config or a force field by name or path, and applies overrides."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcav.errors import InputError, suggestion
from torchcav.io.config import CONFIG_FORMAT, Config
from torchcav.io.schema import check_format, parse_toml, read_text, validate

Source = str | os.PathLike[str]

_PACKAGE = Path(__file__).parent.parent
PRESETS = _PACKAGE / "io" / "presets"
# A wheel has the models inside the package; a checkout has them beside it.
MODELS = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"

# An override of one of these keys removes the others.
_ALTERNATIVES = {
    "molecules.cell": ["molecules.density"],
    "molecules.density": ["molecules.cell"],
    "cavity.positions": [f"cavity.{axis}.{key}" for axis in "xy" for key in ("boxes", "positions")],
    **{f"cavity.{axis}.boxes": [f"cavity.{axis}.positions", "cavity.positions"] for axis in "xy"},
    **{f"cavity.{axis}.positions": [f"cavity.{axis}.boxes", "cavity.positions"] for axis in "xy"},
}


def _shipped(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(name: Source, folder: Path, what: str) -> Path:
    """The shipped file of this name in `folder`, or else the file at this path."""
    shipped = _shipped(folder)
    if isinstance(name, str) and name in shipped:
        return shipped[name]
    path = Path(name).expanduser()
    if not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a name that is too long
        raise InputError(
            f"{str(name)!r} is neither a file nor {what}. {suggestion(path.stem, shipped)}"
        )
    return path


def read_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """A preset or a TOML file, changed by `overrides` with dotted keys. None removes a key."""
    path = locate(source, PRESETS, "a preset")
    data = parse_toml(read_text(path), str(source))
    check_format(data.get("format"), CONFIG_FORMAT, str(source))
    _anchor_model(data, path.parent)
    overrides = overrides or {}
    for key in overrides:
        for other in _ALTERNATIVES.get(key, ()):
            _table_of(data, other, create=False).pop(other.rpartition(".")[2], None)
    for key, value in overrides.items():
        _table_of(data, key, create=True)[key.rpartition(".")[2]] = _plain(value)
    _anchor_model(data, Path.cwd())
    return validate(Config, data, str(source))


def _anchor_model(data: dict[str, Any], base: Path) -> None:
    """Makes the path of a force field absolute, so that the config works from any folder."""
    molecules = _table_of(data, "molecules.model", create=False)
    model = molecules.get("model")
    if isinstance(model, str) and model not in _shipped(MODELS):
        molecules["model"] = str((base / Path(model).expanduser()).absolute())


def _table_of(data: dict[str, Any], key: str, create: bool) -> dict[str, Any]:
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


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has: scripts pass tuples, arrays, tensors and paths."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
