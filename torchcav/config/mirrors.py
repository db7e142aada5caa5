"""The schema of a cell's mirrors: the table `[cavity.mirrors]`, or a mirror file by itself."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, PlainValidator

from torchcav.config.overrides import plain
from torchcav.config.schema import Section, check_format, parse_toml, validate
from torchcav.config.values import Length, key
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import read_text
from torchcav.optics.materials import is_name, load_material
from torchcav.optics.mirrors import Mirrors

MIRRORS_FORMAT = 1


def _read_material(value: Any) -> str | float:
    if not (isinstance(value, str) or (type(value) in (int, float) and 0 < value < math.inf)):
        raise InputError(
            f"expected a name, a positive refractive index or the path of a file, got {value!r}"
        )
    return value


class Layer(Section):
    """One layer of a mirror. `layers` is a list of such tables."""

    material: Annotated[Any, PlainValidator(_read_material)] = key(
        "a [name, a refractive index, or the path of a file](optics.md#materials) of n and k"
    )
    thickness: Length = key("the thickness of the layer")


def _read_window(value: Any) -> Layer | str | float:
    if isinstance(value, dict):
        return validate(Layer, value, "in this table")
    return _read_material(value)


def _write_window(value: Layer | str | float) -> Any:
    return value.model_dump() if isinstance(value, Layer) else value


class MirrorsTable(Section):
    """The [mirrors of a real cell](optics.md#mirrors), which are the same on both sides.

    They give the frequency, the lifetime and the coupling of the modes.
    """

    format: Literal[1] = key("the version of this table's format", 1)
    distance: Length = key("the thickness of the liquid between the mirrors")
    order: Annotated[int, Field(ge=1, le=1000)] | None = key(
        "the number of half waves of the mode between the mirrors", None, "1"
    )
    window: Annotated[Any, PlainValidator(_read_window), PlainSerializer(_write_window)] = key(
        "the material of the windows, which are then half-spaces, or a table such as "
        '`{ material = "CaF2", thickness = "2 mm" }`'
    )
    layers: Annotated[list[Layer], Field(max_length=1000)] = key(
        "the layers of a mirror, from the liquid outward"
    )

    def build(self) -> Mirrors:
        """Reads the materials, and builds the cell."""
        layers = []
        for number, layer in enumerate(self.layers, 1):
            with errors_at(f"layers[{number}].material"):
                layers.append((load_material(layer.material), float(layer.thickness)))
        thick = self.window if isinstance(self.window, Layer) else None
        with errors_at("window"):
            window = load_material(thick.material if thick else self.window)
            thickness = float(thick.thickness) if thick else None
            return Mirrors(self.distance, layers, window, thickness, self.order)


def anchor_materials(table: dict[str, Any], base: Path) -> None:
    """Makes the paths of materials in an unchecked table absolute, relative to `base`."""
    layers = table.get("layers")
    parts = [table.get("window"), *(layers if isinstance(layers, list) else ())]
    for owner, name in [
        (table, "window"),
        *((x, "material") for x in parts if isinstance(x, dict)),
    ]:
        if isinstance(value := owner.get(name), str) and not is_name(value):
            owner[name] = str((base / Path(value).expanduser()).absolute())


def read_mirrors(source: str | os.PathLike[str] | Mapping[str, Any]) -> MirrorsTable:
    """Reads and checks a mirror file or a dict. A whole config gives its `[cavity.mirrors]`."""
    if isinstance(source, Mapping):
        data, origin, base = plain(source), "the mirrors", Path.cwd()
    else:
        path = Path(source).expanduser()
        data, origin, base = parse_toml(read_text(path), str(source)), str(source), path.parent
    if isinstance(cavity := data.get("cavity"), dict):
        data = cavity.get("mirrors")
        if not isinstance(data, dict):
            raise InputError(f"{origin} has no table [cavity.mirrors]")
    check_format(data.get("format"), MIRRORS_FORMAT, origin)
    anchor_materials(data, base)
    return validate(MirrorsTable, data, origin)


def load_mirrors(source: str | os.PathLike[str] | Mapping[str, Any]) -> Mirrors:
    """Builds a liquid cell with real mirrors, as a differentiable torch module.

    Args:
        source: the path of a mirror file or of a config with `[cavity.mirrors]`, or a dict with the
            content of that table.

    Returns:
        A module with the parameters `distance` and `thicknesses`, in bohr. Calling it with a
            liquid, frequencies in cm⁻¹, and optionally angles in degrees and "s" or "p" gives the
            transmittance and the reflectance. Its method `mode` takes the liquid's refractive
            index, and gives the `frequency` and the `lifetime` of the resonance in atomic units.

    Example:
        ```python
        pair = [{"material": 4.0, "thickness": "270 nm"}, {"material": 1.4, "thickness": "770 nm"}]
        cell = tc.load_mirrors({"distance": "1.6 um", "window": 1.4, "layers": pair + pair[:1]})
        transmitted, reflected = cell(1.33, torch.linspace(2200, 2500, 301), 10.0, "p")
        print(transmitted.max(), cell.mode(1.33).frequency / tc.units.WAVENUMBER)
        ```
    """
    return read_mirrors(source).build()
