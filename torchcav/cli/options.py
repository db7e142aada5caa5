"""The arguments and options that several commands share."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.config.sources import ConfigSource, enlarge
from torchcav.errors import InputError
from torchcav.units import NUMBER, Kind, Quantity, e_exponents

ConfigArgument = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG", help="A TOML file, or a preset: cavity0 to cavity5, cavity1.X.Y, water."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help='Change a key, as in dynamics.duration="5 ps". The value none removes it.',
    ),
]
EnlargeOption = Annotated[
    str | None,
    typer.Option(
        "--enlarge",
        metavar="X,Y",
        help="After --set, take X times the boxes and Y times the modes, at the same splitting.",
    ),
]
RunArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
FilesOption = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="DIR", help="Write the files here instead.")
]
BareOption = Annotated[
    bool,
    typer.Option("--bare", help="Measure q from 0, as the paper does, and not from its minimum."),
]


def parse_config(
    config: str, changes: list[str] | None, factors: str | None
) -> tuple[ConfigSource, dict[str, Any]]:
    """A config and its overrides."""
    overrides = dict(map(parse_override, changes or ()))
    if factors is None:
        return config, overrides
    if len(numbers := _parse_numbers(factors)) != 2:
        raise InputError(f"--enlarge takes two factors, such as 4,4, got {factors!r}")
    return enlarge(config, numbers[0], numbers[1], overrides), {}


def parse_mode(text: str) -> tuple[int, ...]:
    if not 1 <= len(numbers := _parse_numbers(text)) <= 3:
        raise InputError(f"--mode takes LX, LX,LY or LX,LY,ORDER, such as 12 or 3,2, got {text!r}")
    return numbers


def _parse_numbers(text: str) -> tuple[int, ...]:
    """Whole numbers between commas, or none."""
    parts = text.split(",")
    return tuple(map(int, parts)) if all(re.fullmatch(r"\s*\d{1,9}\s*", x) for x in parts) else ()


def parse_quantity(option: str, text: str, kind: Kind) -> float:
    try:
        return Quantity.parse(text, kind)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def parse_override(text: str) -> tuple[str, Any]:
    """The value is TOML or else a string, whose quotes the shell has taken."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set takes KEY=VALUE, got {text!r}")
    if value.casefold() == "none":
        return key, None
    value = e_exponents(value) if re.fullmatch(NUMBER, value) else value
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError as error:
        if value.startswith(("[", "{")):
            raise InputError(
                f"--set {key}: {value} is not valid TOML ({error}). "
                "Put single quotes around KEY=VALUE, so that the shell keeps those inside."
            ) from None
        return key, value
