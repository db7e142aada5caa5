"""The schema of a config. Quantities are in atomic units once they are read."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from torchcav import units
from torchcav.cavity.modes import mode_number
from torchcav.errors import InputError
from torchcav.io.schema import Section, WithUnit, parse_quantity
from torchcav.units import Quantity

CONFIG_FORMAT = 1

Count = Annotated[int, Field(ge=1, le=10**7)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Time = Annotated[Quantity, WithUnit(units.TIME)]
TimeOrZero = Annotated[Quantity, WithUnit(units.TIME, "zero or positive")]
Point = Annotated[list[Fraction], Field(min_length=2, max_length=2)]


def default(text: str) -> Any:
    """A default as a user would write it. It is parsed on use, so importing does not load Pint."""
    return Field(text)


def _read_cell(value: Any) -> tuple[Quantity, ...]:
    edges = value if isinstance(value, list | tuple) else [value] * 3
    if len(edges) != 3:
        raise InputError(f"expected one length or a list of three, got {len(edges)}")
    return tuple(parse_quantity(edge, units.LENGTH, "positive") for edge in edges)


def _write_cell(edges: tuple[Quantity, ...]) -> str | list[str]:
    return edges[0].text if len(set(edges)) == 1 else [edge.text for edge in edges]


Cell = Annotated[tuple[Any, ...], PlainValidator(_read_cell), PlainSerializer(_write_cell)]


def _read_lifetime(value: Any) -> Quantity | tuple[Quantity, ...]:
    if isinstance(value, list | tuple):
        return tuple(parse_quantity(each, units.TIME, "positive") for each in value)
    return parse_quantity(value, units.TIME, "positive")


def _write_lifetime(value: Quantity | tuple[Quantity, ...]) -> str | list[str]:
    return [each.text for each in value] if isinstance(value, tuple) else value.text


def _read_count(value: Any) -> int | dict[str, int]:
    numbers = list(value.values()) if isinstance(value, dict) else [value]
    if not all(type(number) is int and number >= 0 for number in numbers) or not sum(numbers):
        raise InputError(
            f"expected a whole number above 0, or a table of them by species, got {value!r}"
        )
    return value


def _read_mode(value: Any) -> tuple[int, int]:
    index = value if isinstance(value, list | tuple) else [value, 1]
    if len(index) != 2 or not all(type(number) is int and number >= 1 for number in index):
        raise InputError(f"expected l_x or [l_x, l_y], counted from 1, got {value!r}")
    return index[0], index[1]


ModeIndex = Annotated[Any, PlainValidator(_read_mode), PlainSerializer(list)]
Lifetime = Annotated[Any, PlainValidator(_read_lifetime), PlainSerializer(_write_lifetime)]


class Molecules(Section):
    model: str
    count: Annotated[Any, PlainValidator(_read_count)]
    cell: Cell | None = None
    density: Annotated[Quantity, WithUnit(units.DENSITY)] | None = None
    dipole: str = "point-charge"
    energy: str = "force-field"
    ewald_error: Annotated[float, Field(ge=1e-14, le=1e-3)] | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.cell is None) == (self.density is None):
            raise InputError("give exactly one of cell and density")
        return self


class Axis(Section):
    modes: Count
    spacing: Annotated[Quantity, WithUnit(units.FREQUENCY, "zero or positive")]
    boxes: Count | None = None
    positions: Annotated[list[Fraction], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.boxes and self.positions:
            raise InputError("give only one of boxes and positions")
        return self

    def sites(self) -> list[float]:
        """Box positions along this axis, as fractions of the mirror's side."""
        count = self.boxes or 0
        return self.positions or [box / (count + 1) for box in range(1, count + 1)]


class Cavity(Section):
    frequency: Annotated[Quantity, WithUnit(units.FREQUENCY)]
    coupling: Annotated[float, Field(ge=0)]
    x: Axis | None = None
    y: Axis | None = None
    positions: Annotated[list[Point], Field(min_length=1)] | None = None
    lifetime: Lifetime | None = None

    @model_validator(mode="after")
    def _one_lifetime_each(self) -> Self:
        modes = math.prod(self.mode_counts())
        if isinstance(self.lifetime, tuple) and len(self.lifetime) != modes:
            raise InputError(f"lifetime lists {len(self.lifetime)} times, for {modes} modes")
        return self

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.y and not self.x:
            raise InputError("y needs x: a 1D cavity lies along x")
        if self.positions and not self.y:
            raise InputError("positions needs both x and y; in 1D, use x.positions")
        for name, axis in (("x", self.x), ("y", self.y)):
            if axis and bool(axis.boxes or axis.positions) == bool(self.positions):
                raise InputError(
                    f"give exactly one of {name}.boxes, {name}.positions and, in 2D, positions"
                )
        return self

    def mode_counts(self) -> tuple[int, int]:
        return self.x.modes if self.x else 1, self.y.modes if self.y else 1

    def box_count(self) -> int:
        if self.positions:
            return len(self.positions)
        return math.prod(axis.boxes or len(axis.sites()) for axis in (self.x, self.y) if axis)

    def box_positions(self) -> list[list[float]]:
        """[box, 2], with x running fastest."""
        rows, columns = (axis.sites() if axis else [0.0] for axis in (self.y, self.x))
        return self.positions or [[x, y] for y in rows for x in columns]


class Dynamics(Section):
    temperature: Annotated[Quantity, WithUnit(units.TEMPERATURE, "zero or positive")]
    timestep: Time
    slow_every: Annotated[int, Field(ge=1, le=1000)] = 1
    equilibrate: TimeOrZero = default("20 ps")
    damping_time: Time = default("100 fs")
    duration: Time = default("20 ps")
    trajectories: Count = 40
    replicas: Count | None = None
    start: str | None = None
    relax: bool = False
    fresh_momenta: bool = True
    thermostat: bool = False
    beads: Annotated[int, Field(ge=1, le=4096)] = 1  # the noise has 12 bits for the bead
    pile_lambda: Annotated[float, Field(ge=0)] = 0.5
    precision: Literal["mixed", "double"] = "mixed"
    device: str = "auto"
    backend: Literal["auto", "torch", "compile"] = "auto"

    @model_validator(mode="after")
    def _warm_beads(self) -> Self:
        if self.beads > 1 and self.temperature == 0:
            raise InputError("beads above 1 need a temperature above 0 K")
        return self


class Kick(Section):
    mode: ModeIndex
    polarization: Literal["x", "y"] = "y"
    displacement: Annotated[Quantity, WithUnit(units.LENGTH, "any")] | None = None
    quanta: Annotated[float, Field(ge=0)] | None = None
    decorrelate: TimeOrZero = default("2 ps")

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.displacement is None) == (self.quanta is None):
            raise InputError("give exactly one of displacement and quanta")
        return self


class Output(Section):
    every: Time = default("2 fs")
    atoms_every: Time | None = None
    checkpoint_every: Time = default("2 ps")


class Config(Section):
    format: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    molecules: Molecules
    cavity: Cavity | None = None
    dynamics: Dynamics
    kick: Kick | None = None
    output: Output = Field(default_factory=Output)

    @model_validator(mode="after")
    def _kicked_mode_exists(self) -> Self:
        if self.kick and not self.cavity:
            raise InputError("kick needs a cavity")
        if self.kick and self.cavity:
            try:
                mode_number(self.kick.mode, self.cavity.mode_counts())
            except InputError as error:
                raise InputError(f"kick.mode: {error}") from None
        return self

    @property
    def ewald_error(self) -> float:
        """Who pays for double precision does not want it lost in the Ewald sum."""
        return self.molecules.ewald_error or (5e-6 if self.dynamics.precision == "mixed" else 1e-7)

    @property
    def boxes(self) -> int:
        return self.cavity.box_count() if self.cavity else 1

    @property
    def modes(self) -> int:
        return math.prod(self.cavity.mode_counts()) if self.cavity else 0

    def resolved(self) -> dict[str, Any]:
        """Every key with its value, defaults included: itself a valid config."""
        data = self.model_dump(exclude_none=True)
        data["molecules"]["ewald_error"] = self.ewald_error
        return data
