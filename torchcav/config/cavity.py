"""The schema of the table `[cavity]` of a config."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, PlainSerializer, WrapValidator, model_validator

from torchcav import units
from torchcav.cavity.numbering import Numbering
from torchcav.config.mirrors import MirrorsTable
from torchcav.config.schema import Section
from torchcav.config.values import Count, Frequency, FrequencyOrZero, Length, OneOrList, Time, key
from torchcav.errors import InputError, errors_at

Fraction = Annotated[float, Field(ge=0, le=1)]
Fractions = Annotated[list[Fraction], Field(min_length=1)]
Point = Annotated[list[Fraction], Field(min_length=2, max_length=2)]
PHYSICAL = "physical"
_AT_MOST_ONE = ("frequency", "wavelength", "mirrors"), ("lifetime", "linewidth", "quality_factor")


def _read_coupling(value: Any, read_number: Any) -> Any:
    if isinstance(value, str) and value.lower() != PHYSICAL:
        raise InputError(f'must be a valid number or "{PHYSICAL}", got {value!r}')
    return PHYSICAL if isinstance(value, str) else read_number(value)


Coupling = Annotated[
    float, Field(ge=0), WrapValidator(_read_coupling), PlainSerializer(lambda value: value)
]


def _evenly_spaced(boxes: int) -> list[float]:
    return [box / (boxes + 1) for box in range(1, boxes + 1)]


class Axis(Section):
    """The modes and the boxes along one axis in the plane of the mirrors.

    Give `x` for a 1D cavity. Give `x` and `y` for a 2D cavity, which has a box at every pair of x
    and y. An axis takes either `boxes` or `positions`.
    """

    modes: Count = key("the number of photon modes along this axis")
    spacing: FrequencyOrZero = key("the step in in-plane frequency, πc/(nL) for mirrors of side L")
    boxes: Count | None = key("the number N of boxes; box g lies at g/(N + 1) of the side", None)
    positions: Fractions | None = key("the place of each box, as a fraction of the side", None)

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.boxes and self.positions:
            raise InputError("give only one of boxes and positions")
        return self

    def sites(self) -> list[float]:
        """Returns the positions of the boxes along this axis, as fractions of the mirror's side."""
        return self.positions or _evenly_spaced(self.boxes or 0)


class Depth(Section):
    """The [longitudinal orders](resonators.md#orders-and-heights) and the heights of the boxes.

    A height is a fraction of the distance between the mirrors. Give at most one of `boxes`,
    `positions` and `heights`. With none of them, all boxes lie midway between the mirrors.
    """

    orders: Annotated[list[Count], Field(min_length=1)] = key(
        "the orders to include, rising, as in `[1, 2, 3]`. Order n has n times `cavity.frequency`."
    )
    boxes: Count | None = key("the number N of layers; layer g has the height g/(N + 1)", None)
    positions: Fractions | None = key("the height of each layer of boxes", None)
    heights: Fractions | None = key("the height of each box, where there is only one layer", None)

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if sum(map(bool, (self.boxes, self.positions, self.heights))) > 1:
            raise InputError("give only one of boxes, positions and heights")
        if self.orders != sorted(set(self.orders)):
            raise InputError(f"orders must rise, got {self.orders}")
        return self


class Edges(Section):
    """This table puts [absorbing edges](transport.md#absorbing-edges) all around the mirrors."""

    width: Length = key("the width of the absorbing strip along each edge")
    lifetime: Time = key("a photon's lifetime at the very rim. The loss falls to zero inward.")


class ResonatorTable(Section):
    """This table gives the modes of [any resonator](resonators.md), in place of x, y and z."""

    file: str | None = key("the path of its `.npz` file, relative to the config", None)
    boxes: Count | None = key("the number of boxes, which must match the file", None, "the file's")
    modes: Count | None = key("the number of modes, which must match the file", None, "the file's")


class Cavity(Section):
    """The photon modes, and the places of the boxes of molecules among them.

    Leave this table out to simulate one box of the bare liquid. With no `x` and `y`, the cavity is
    uniform in the plane of the mirrors, and has one box in a single mode.
    """

    frequency: Frequency | None = key(
        "the frequency ω_⊥ of the cavity at normal incidence", None, "required, or from `mirrors`"
    )
    wavelength: Length | None = key("in place of `frequency`: its wavelength in vacuum", None)
    coupling: Coupling | None = key(
        'the coupling strength ε at ω_⊥, in atomic units; or `"physical"`, for [that of a cavity '
        "which the liquid fills](optics.md#the-physical-coupling)",
        None,
        "required, or from `mirrors`",
    )
    x: Axis | None = None
    y: Axis | None = None
    z: Depth | None = None
    positions: Annotated[list[Point], Field(min_length=1)] | None = key(
        "in 2D, in place of a grid: the `[x, y]` of each box, as fractions of the sides", None
    )
    lifetime: Annotated[Any, OneOrList(units.TIME)] | None = key(
        "the time in which an empty mode's energy falls to 1/e. A list gives one time for each "
        "mode, with l_x running fastest.",
        None,
        "no loss, or from `mirrors`",
    )
    linewidth: Frequency | None = key(
        "in place of `lifetime`: the full width at half height of an empty mode", None
    )
    quality_factor: float | None = key("in place of `lifetime`: ω_⊥ over that width", None)
    weights: list[Annotated[float, Field(ge=0)]] | None = key(
        "for each box, [how much liquid it stands for](resonators.md#weights)", None, "all 1"
    )
    refractive_index: Annotated[float, Field(gt=0)] = key(
        "the liquid's index n, which turns spacings into lengths and velocities, and enters the "
        "physical coupling and the modes of `mirrors`. It does not change `frequency`.",
        1.0,
    )
    edges: Edges | None = None
    resonator: ResonatorTable | None = None
    mirrors: MirrorsTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_laboratory_units(cls, data: Any) -> Any:
        """Rewrites a wavelength as `frequency`, and a linewidth or a quality as `lifetime`."""
        if not isinstance(data, dict):
            return data
        data = dict(data)
        for names in _AT_MOST_ONE:
            if len(given := [name for name in names if data.get(name) is not None]) > 1:
                raise InputError(f"give only one of {' and '.join(given)}")

        def read(name: str, kind: units.Kind) -> float:
            with errors_at(name):
                return units.parse_quantity(data[name], kind, "positive")

        if data.get("wavelength") is not None:
            frequency = 2 * math.pi * units.SPEED_OF_LIGHT / read("wavelength", units.LENGTH)
            data["frequency"] = f"{frequency / units.WAVENUMBER:.12g} cm^-1"
        width = None if data.get("linewidth") is None else read("linewidth", units.FREQUENCY)
        if (quality := data.get("quality_factor")) is not None:
            if type(quality) not in (int, float) or not 0 < quality < math.inf:
                raise InputError(f"quality_factor must be a positive number, got {quality!r}")
            if data.get("frequency") is None:
                raise InputError("quality_factor needs a frequency or a wavelength; give linewidth")
            width = read("frequency", units.FREQUENCY) / quality
        if width:
            data["lifetime"] = f"{1 / width / units.FEMTOSECOND:.12g} fs"
        rewritten = "wavelength", "linewidth", "quality_factor"
        return {name: value for name, value in data.items() if name not in rewritten}

    @model_validator(mode="after")
    def _mirrors_alone(self) -> Self:
        if self.mirrors and isinstance(self.coupling, float):
            raise InputError("mirrors give the coupling, so leave out coupling")
        if self.mirrors and (self.z or self.resonator):
            other = "z" if self.z else "resonator"
            raise InputError(f"mirrors give the modes of one order, so leave out {other}")
        return self

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.resonator:
            others = [name for name in ("x", "y", "z", "positions", "edges") if getattr(self, name)]
            if others or self.refractive_index != 1:
                name = (*others, "refractive_index")[0]
                raise InputError(f"a resonator has modes and boxes of its own, so leave out {name}")
            if not (self.resonator.boxes and self.resonator.modes):
                raise InputError("resonator.file is missing")
        if self.y and not self.x:
            raise InputError("y needs x: a 1D cavity lies along x")
        if self.positions and not self.y:
            raise InputError("positions needs both x and y; in 1D, use x.positions")
        for name, axis in (("x", self.x), ("y", self.y)):
            if axis and bool(axis.boxes or axis.positions) == bool(self.positions):
                raise InputError(
                    f"give exactly one of {name}.boxes, {name}.positions and, in 2D, positions"
                )
        if self.edges and not (self.x and all(axis.spacing for axis in (self.x, self.y) if axis)):
            raise InputError("edges needs x, and a spacing above 0 on each axis")
        return self

    @model_validator(mode="after")
    def _one_value_each(self) -> Self:
        modes, boxes = self.numbering().modes, self.box_count()
        if isinstance(self.lifetime, tuple) and len(self.lifetime) != modes:
            raise InputError(f"lifetime lists {len(self.lifetime)} times, for {modes} modes")
        heights = self.z.heights if self.z else None
        for name, values in (("weights", self.weights), ("z.heights", heights)):
            if values is not None and len(values) != boxes:
                raise InputError(f"{name} lists {len(values)} values, for {boxes} boxes")
        return self

    @property
    def is_physical(self) -> bool:
        """Whether the coupling follows from the liquid, and is not given as a number."""
        return not isinstance(self.coupling, float)

    def numbering(self) -> Numbering:
        """Returns the rule that numbers the modes by l_x, l_y and the order."""
        if self.resonator:
            return Numbering(self.resonator.modes or 0)
        along_x, along_y = (axis.modes if axis else 1 for axis in (self.x, self.y))
        return Numbering(along_x, along_y, tuple(self.z.orders) if self.z else (1,))

    def _layers(self) -> list[float]:
        """Returns the height of each layer of boxes. By default, one layer lies midway."""
        return (self.z.positions or _evenly_spaced(self.z.boxes or 1)) if self.z else [0.5]

    def box_count(self) -> int:
        """Returns the number of boxes in all layers together."""
        if self.resonator:
            return self.resonator.boxes or 0
        along = (axis.boxes or len(axis.sites()) for axis in (self.x, self.y) if axis)
        layers = (self.z and self.z.boxes) or len(self._layers())
        return layers * (len(self.positions) if self.positions else math.prod(along))

    def box_positions(self) -> list[list[float]]:
        """Returns x and y of each box, `[box, 2]`. x runs fastest, then y, then the layer."""
        rows, columns = (axis.sites() if axis else [0.0] for axis in (self.y, self.x))
        return (self.positions or [[x, y] for y in rows for x in columns]) * len(self._layers())

    def box_heights(self) -> list[float]:
        """Returns the height of each box, `[box]`, as a fraction of the mirrors' distance."""
        if self.z and self.z.heights:
            return self.z.heights
        layers = self._layers()
        return [height for height in layers for _ in range(self.box_count() // len(layers))]
