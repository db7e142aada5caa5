"""The flags that describe a data file, which `train` and `evaluate` share."""

from collections.abc import Callable, Mapping
from inspect import Parameter, signature
from typing import Annotated

import typer

_KEY, _UNIT = ("KEY", "The label's name in the file."), ("UNIT", "Its unit there.")
# By the key of a recipe's [[data]]: the flag's metavar and its help.
_FLAGS = {
    "dipole_key": _KEY,
    "dipole_unit": _UNIT,
    "born_key": _KEY,
    "born_unit": _UNIT,
    "born_order": ("ORDER", "Of the two indices: dipole-first or position-first."),
    "energy_key": _KEY,
    "energy_unit": _UNIT,
    "forces_key": _KEY,
    "forces_unit": _UNIT,
    "length_unit": ("UNIT", "Of positions and lattices. [default: angstrom]"),
    "cell": ("LENGTH", "The edge of a cube, for files with no lattice."),
    "columns": ("PROPERTIES", "For XYZ that names none: species:S:1:pos:R:3:born:R:9"),
    "file_format": ("NAME", "ASE's name for it, if the file's name hides it."),
    "type_map": ("ELEMENTS", 'For a DeePMD folder with no type_map.raw, as in "O H".'),
}


def with_data_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the flags in place of the command's `**flags`, after what it requires."""
    original = signature(command)
    own = [each for each in original.parameters.values() if each.kind is not each.VAR_KEYWORD]
    required = sum(each.default is each.empty for each in own)
    flags = [
        Parameter(
            name,
            Parameter.POSITIONAL_OR_KEYWORD,
            default=None,
            annotation=Annotated[str | None, typer.Option(metavar=metavar, help=text)],
        )
        for name, (metavar, text) in _FLAGS.items()
    ]
    shown = original.replace(parameters=[*own[:required], *flags, *own[required:]])
    command.__signature__ = shown  # type: ignore[attr-defined]
    return command


def given(flags: Mapping[str, str | None]) -> dict[str, str]:
    return {name: value for name, value in flags.items() if value is not None}
