"""Finds a config or a model by name or path, and reads it with its overrides."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcav.config.overrides import RESONATOR_KEY, drop_alternatives, override, plain, table_of
from torchcav.config.resonator_file import parse_arrays
from torchcav.config.scaling import enlarged
from torchcav.config.schema import check_format, parse_toml, validate
from torchcav.config.simulation import CONFIG_FORMAT, Config
from torchcav.errors import InputError, suggestion
from torchcav.formats.files import read_bytes, read_text
from torchcav.learned.description import Output

Source = str | os.PathLike[str]
ConfigSource = Source | Mapping[str, Any]

_PACKAGE = Path(__file__).parent.parent
PRESETS = _PACKAGE / "config" / "presets"
# A wheel has the models inside the package; a checkout has them beside it.
MODELS = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"

SURFACE_SUFFIX = ".safetensors"
# The values of these keys of [molecules] that name no trained surface.
BUILT_IN: dict[Output, str] = {"dipole": "point-charge", "energy": "force-field"}
MODEL_KEYS = tuple(f"molecules.{key}" for key in ("model", *BUILT_IN))
_PATH_KEYS = *MODEL_KEYS, "dynamics.start", RESONATOR_KEY

_SIZED_PRESET = re.compile(r"cavity1\.(\d{1,5})\.(\d{1,5})")


def _shipped(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def shipped_surfaces() -> dict[str, Path]:
    return {path.stem: path for path in sorted(MODELS.glob(f"*{SURFACE_SUFFIX}"))}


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


def read_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """A preset, a TOML file or a dict, changed by `overrides` with dotted keys.

    An override of None removes its key.
    """
    origin = "the config" if isinstance(source, Mapping) else str(source)
    data = _read(source, origin)
    check_format(data.get("format"), CONFIG_FORMAT, origin)
    overrides = overrides or {}
    drop_alternatives(data, overrides)
    override(data, overrides)
    _anchor_models(data, Path.cwd())
    _fill_in_sizes(table_of(data, RESONATOR_KEY, create=False))
    return validate(Config, data, origin)


def _fill_in_sizes(resonator: dict[str, Any]) -> None:
    """So that the config alone tells the size of the system."""
    if isinstance(path := resonator.get("file"), str):
        shape = parse_arrays(read_bytes(Path(path)), path)["functions"].shape
        for name, size in (("boxes", shape[-2]), ("modes", shape[0])):
            if resonator.setdefault(name, size) != size:
                raise InputError(
                    f"cavity.resonator.{name} is {resonator[name]!r}, but {path} has {size}"
                )


def enlarge(
    config: ConfigSource, boxes: int, modes: int, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """A larger system with the same Rabi splitting, as a config that `load` and `run` take.

    Args:
        boxes: the factor on the boxes along each axis. Where there is no grid, it is the factor
            on the molecules in the one box.
        modes: the factor on the modes along each axis, which then span the same frequencies.
        overrides: as for `load`. They apply before the system is enlarged.
    """
    larger = enlarged(read_config(config, overrides), boxes, modes)
    validate(Config, larger, "the enlarged config")
    return larger


def anchored(source: str, overrides: dict[str, Any], base: Path) -> tuple[Source, dict[str, Any]]:
    """A config and its overrides as a file in the folder `base` names them."""
    overrides = overrides | {k: anchor(k, overrides[k], base) for k in _PATH_KEYS if k in overrides}
    preset = source in _shipped(PRESETS) or _SIZED_PRESET.fullmatch(source)
    return source if preset else base / Path(source).expanduser(), overrides


def _read(source: ConfigSource, origin: str) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return plain(source)
    if isinstance(source, str) and (size := _SIZED_PRESET.fullmatch(source)):
        boxes, modes = map(int, size.groups())
        base = read_config("cavity1")
        data = enlarged(base, boxes, modes)
        # The paper's rule, which lowers the splitting by up to 1.4 %: Σ f² goes as boxes + 1.
        data["cavity"]["coupling"] = base.resolved()["cavity"]["coupling"] / boxes**0.5
        return data
    path = locate(source, PRESETS, "a preset")
    data = parse_toml(read_text(path), origin)
    _anchor_models(data, path.parent)
    return data


def anchor(key: str, value: Any, base: Path) -> Any:
    """Makes a config's path absolute, unless it is a shipped name, so that it works anywhere."""
    surfaces = *shipped_surfaces(), *BUILT_IN.values()
    names = {
        "molecules.model": (*_shipped(MODELS), *surfaces),
        "dynamics.start": (),
        RESONATOR_KEY: (),
    }
    if isinstance(value, str) and value not in names.get(key, surfaces):
        return str((base / Path(value).expanduser()).absolute())
    return value


def _anchor_models(data: dict[str, Any], base: Path) -> None:
    for key in _PATH_KEYS:
        table, name = table_of(data, key, create=False), key.rpartition(".")[2]
        if name in table:
            table[name] = anchor(key, table[name], base)
