"""Finds a config or a model by name or path, and reads it with its overrides."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcav.config.mirrors import anchor_materials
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
# The defaults of molecules.dipole and molecules.energy. Any other value names a trained surface.
BUILT_IN: dict[Output, str] = {"dipole": "point-charge", "energy": "force-field"}
MODEL_KEYS = tuple(f"molecules.{key}" for key in ("model", *BUILT_IN, "polarizability"))
_PATH_KEYS = *MODEL_KEYS, "dynamics.start", RESONATOR_KEY

_SIZED_PRESET = re.compile(r"cavity1\.(\d{1,5})\.(\d{1,5})")


def shipped(folder: Path, suffix: str = ".toml") -> dict[str, Path]:
    """Returns the files with this suffix in a folder of the package, by their names without it."""
    return dict(sorted((path.stem, path) for path in folder.glob(f"*{suffix}")))


def locate(name: Source, files: Mapping[str, Path], what: str, *others: str) -> Path:
    """Returns the shipped file of this name, or else the file or folder at this path.

    Args:
        name: a name or a path, as the user gave it.
        files: the shipped files, by name.
        what: says what those files are in an error, as in "a preset".
        others: further names that an error may suggest.
    """
    if isinstance(name, str) and name in files:
        return files[name]
    path = Path(name).expanduser()
    if not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a name that is too long
        advice = suggestion(path.stem, [*files, *others])
        raise InputError(f"{str(name)!r} is neither a file nor {what}. {advice}")
    return path


def read_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """Reads and checks a preset, a TOML file or a dict. The arguments are those of `load`."""
    origin = "the config" if isinstance(source, Mapping) else str(source)
    data = _read(source, origin)
    check_format(data.get("format"), CONFIG_FORMAT, origin)
    overrides = overrides or {}
    drop_alternatives(data, overrides)
    override(data, overrides)
    _anchor_paths(data, Path.cwd())
    _fill_in_resonator_sizes(table_of(data, RESONATOR_KEY, create=False))
    return validate(Config, data, origin)


def _fill_in_resonator_sizes(resonator: dict[str, Any]) -> None:
    """Copies the numbers of boxes and modes from a resonator's file into its table.

    The config alone then tells the size of the system.
    """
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
    """Returns the config of a larger system that has the same Rabi splitting.

    The coupling is lowered to make up for the added molecules. A kick keeps its in-plane frequency
    and its energy per molecule. A config with `cavity.z`, `cavity.weights`, `cavity.resonator` or
    drives is refused, since no rule enlarges those.

    Args:
        config: the name of a preset, the path of a TOML file, or a dict with its content.
        boxes: the whole number by which the boxes along each axis are multiplied. If the config has
            no `cavity.x`, it multiplies the molecules in the one box, at constant density.
        modes: the whole number by which the modes along each axis are multiplied. Their spacing is
            divided by it, so they span the same frequencies. With no `cavity.x`, it must be 1.
        overrides: values by dotted key, as for `load`. They apply before the system is enlarged.

    Returns:
        A config as a dict, which `load`, `check` and `run` take.

    Example:
        ```python
        config = tc.enlarge("cavity1", boxes=4, modes=2)
        print(config["cavity"]["x"], config["cavity"]["coupling"])
        ```
    """
    larger = enlarged(read_config(config, overrides), boxes, modes)
    validate(Config, larger, "the enlarged config")
    return larger


def anchored(source: str, overrides: dict[str, Any], base: Path) -> tuple[Source, dict[str, Any]]:
    """Resolves the paths in a config's name and its overrides, which a file in `base` gives."""
    overrides = overrides | {k: anchor(k, overrides[k], base) for k in _PATH_KEYS if k in overrides}
    preset = source in shipped(PRESETS) or _SIZED_PRESET.fullmatch(source)
    return source if preset else base / Path(source).expanduser(), overrides


def _read(source: ConfigSource, origin: str) -> dict[str, Any]:
    """Returns the unchecked content of a config. `cavity1.B.M` is cavity 1, enlarged by B and M."""
    if isinstance(source, Mapping):
        return plain(source)
    if isinstance(source, str) and (size := _SIZED_PRESET.fullmatch(source)):
        boxes, modes = map(int, size.groups())
        base = read_config("cavity1")
        data = enlarged(base, boxes, modes)
        # The paper's rule. It lowers the splitting by up to 1.4 %, as Σ f² goes as boxes + 1.
        data["cavity"]["coupling"] = base.resolved()["cavity"]["coupling"] / boxes**0.5
        return data
    path = locate(source, shipped(PRESETS), "a preset")
    data = parse_toml(read_text(path), origin)
    _anchor_paths(data, path.parent)
    return data


def anchor(key: str, value: Any, base: Path) -> Any:
    """Makes the path under `key` absolute, relative to the folder `base`. A shipped name stays."""
    names: list[str] = []
    if key not in ("dynamics.start", RESONATOR_KEY):
        names += [*shipped(MODELS, SURFACE_SUFFIX), *BUILT_IN.values()]
    if key == "molecules.model":
        names += shipped(MODELS)
    if isinstance(value, str) and value not in names:
        return str((base / Path(value).expanduser()).absolute())
    return value


def _anchor_paths(data: dict[str, Any], base: Path) -> None:
    for key in _PATH_KEYS:
        table, name = table_of(data, key, create=False), key.rpartition(".")[2]
        if name in table:
            table[name] = anchor(key, table[name], base)
    anchor_materials(table_of(data, "cavity.mirrors.layers", create=False), base)
