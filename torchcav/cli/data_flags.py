"""The flags that describe a data file, which `train` and `evaluate` share."""

from collections.abc import Callable, Mapping
from inspect import Parameter, signature
from typing import Annotated

import typer

# For each key of a recipe's [[data]] table, the metavar and the help of its flag.
_FLAGS = {
    "dipole_key": ("KEY", "The name of the dipole in the file."),
    "dipole_unit": ("UNIT", "The unit of the dipole, such as debye or e*bohr."),
    "born_key": ("KEY", "The name of the Born charges in the file."),
    "born_unit": ("UNIT", "The unit of the Born charges, such as e."),
    "born_order": ("ORDER", "The order of a Born charge's axes: dipole-first or position-first."),
    "energy_key": ("KEY", "The name of the energy in the file."),
    "energy_unit": ("UNIT", "The unit of the energy, such as hartree or eV."),
    "forces_key": ("KEY", "The name of the forces in the file."),
    "forces_unit": ("UNIT", "The unit of the forces, such as eV/angstrom."),
    "polarizability_key": ("KEY", "The name of the polarizability tensor in the file."),
    "polarizability_unit": ("UNIT", "The unit of the polarizability: bohr^3 or angstrom^3."),
    "permittivity_key": ("KEY", "The name of a periodic cell's permittivity tensor, instead."),
    "length_unit": ("UNIT", "The unit of positions and lattice vectors. [default: angstrom]"),
    "cell": ("LENGTH", "The edge of a cubic periodic cell, for a file with no lattice."),
    "columns": ("PROPERTIES", "The columns of a plain XYZ file, as in species:S:1:pos:R:3:z:R:9."),
    "file_format": ("NAME", "ASE's name for the format, if the file's name does not show it."),
    "type_map": ("ELEMENTS", 'The elements of a DeePMD folder with no type_map.raw, as in "O H".'),
}


def with_data_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces `**flags` in a command's signature with the data flags, for Typer to read."""
    original = signature(command)
    shown = [each for each in original.parameters.values() if each.kind is not each.VAR_KEYWORD]
    for name, (metavar, text) in _FLAGS.items():
        flag = Annotated[str | None, typer.Option(metavar=metavar, help=text)]
        shown.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=flag))
    command.__signature__ = original.replace(parameters=shown)  # type: ignore[attr-defined]
    return command


def given(flags: Mapping[str, str | None]) -> dict[str, str]:
    """Keeps only the flags that the user has given."""
    return {name: value for name, value in flags.items() if value is not None}
