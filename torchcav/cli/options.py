"""The arguments and options that several commands share."""

import math
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.config.sources import ConfigSource, enlarge
from torchcav.errors import InputError, errors_at
from torchcav.units import (
    FREQUENCY,
    NUMBER,
    PICOSECOND,
    TIME,
    WAVENUMBER,
    Kind,
    Quantity,
    e_exponents,
)

ConfigArgument = Annotated[
    str,
    Argument(
        metavar="CONFIG", help="A TOML file, or a preset: cavity0 to cavity5, cavity1.X.Y, water."
    ),
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change one key. The value none removes the key."),
]
EnlargeOption = Annotated[
    str | None,
    Option(
        "--enlarge",
        metavar="X,Y",
        help="After --set, use X times the boxes and Y times the modes, at equal Rabi splitting.",
    ),
]
ModeOption = Annotated[
    str | None, Option(metavar="LX[,LY[,ORDER]]", help="A photon mode, counted from 1.")
]
RunArgument = Annotated[Path, Argument(metavar="DIR", help="The folder of a run.")]
FolderOption = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")]
FilesOption = Annotated[
    Path | None, Option("--output", "-o", metavar="DIR", help="Write here, not beside the run.")
]
ResumeOption = Annotated[bool, Option("--resume", help="Continue the work in DIR, if it has any.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace output that already exists.")]
RESOLUTION = f"{RESOLUTION_CM:g} cm^-1"
ResolutionOption = Annotated[
    str, Option(metavar="WIDTH", help="The full width of the smoothing, with its unit.")
]
JsonOption = Annotated[bool, Option("--json", help="Print the results as JSON.")]
BareOption = Annotated[
    bool,
    Option(
        "--bare",
        help="Measure each photon coordinate from 0, as the paper does, and not from its minimum.",
    ),
]
IndexOption = Annotated[
    float | None,
    Option(metavar="N", help="The liquid's index above its bands. [default: the run's, or 1]"),
]
LocalFieldOption = Annotated[
    bool | None,
    Option(
        "--local-field/--no-local-field",
        help="Apply Lorentz's local field. [default: if the dipole is that of isolated molecules]",
        show_default=False,
    ),
]


def parse_config(
    config: str, changes: list[str] | None, factors: str | None
) -> tuple[ConfigSource, dict[str, Any]]:
    """Turns CONFIG, --set and --enlarge into a config and the overrides still to be applied."""
    overrides = dict(map(parse_override, changes or ()))
    if factors is None:
        return config, overrides
    if len(numbers := _parse_numbers(factors)) != 2:
        raise InputError(f"--enlarge takes two factors, such as 4,4, got {factors!r}")
    return enlarge(config, numbers[0], numbers[1], overrides), {}


def parse_mode(text: str) -> tuple[int, ...]:
    """Parses the value of --mode, such as "12" or "3,2"."""
    if not 1 <= len(numbers := _parse_numbers(text)) <= 3:
        raise InputError(f"--mode takes LX, LX,LY or LX,LY,ORDER, such as 12 or 3,2, got {text!r}")
    return numbers


def _parse_numbers(text: str) -> tuple[int, ...]:
    """Parses whole numbers between commas. The result is empty if the text is anything else."""
    parts = text.split(",")
    return tuple(map(int, parts)) if all(re.fullmatch(r"\s*\d{1,9}\s*", x) for x in parts) else ()


def parse_quantity(option: str, text: str, kind: Kind) -> float:
    """Parses a number with a unit into atomic units, and names the option in an error."""
    with errors_at(option):
        return Quantity.parse(text, kind)


def parse_window(text: str) -> tuple[float, float]:
    """Parses the value of --window, such as "1 ps,3 ps", into two times in ps."""
    if text.count(",") != 1:
        raise InputError(f'--window takes two times, as in "1 ps,3 ps", got {text!r}')
    start, stop = (parse_quantity("--window", time, TIME) / PICOSECOND for time in text.split(","))
    return start, stop


def parse_limits(option: str, text: str) -> tuple[float, float]:
    """Parses two frequencies, such as "2800,3900", into cm⁻¹. Each may have another unit."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) == 2:
        low, high = (
            float(e_exponents(part))
            if re.fullmatch(NUMBER, part)
            else parse_quantity(option, part, FREQUENCY) / WAVENUMBER
            for part in parts
        )
        if 0 <= low < high < math.inf:
            return low, high
    raise InputError(
        f"{option} takes two rising frequencies in cm^-1, as in 2800,3900, got {text!r}"
    )


def parse_override(text: str) -> tuple[str, Any]:
    """Parses KEY=VALUE. A value that is not TOML is a string, whose quotes the shell removed."""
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
