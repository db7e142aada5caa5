"""The schema of a config's [cavity]."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from torchcav import units
from torchcav.cavity.numbering import Numbering
from torchcav.config.schema import Section
from torchcav.config.values import (
    Count,
    Fraction,
    Frequency,
    FrequencyOrZero,
    Length,
    OneOrList,
    Time,
    key,
)
from torchcav.errors import InputError

Fractions = Annotated[list[Fraction], Field(min_length=1)]
Point = Annotated[list[Fraction], Field(min_length=2, max_length=2)]


def _sites(boxes: int | None, positions: list[float] | None) -> list[float]:
    return positions or [box / ((boxes or 0) + 1) for box in range(1, (boxes or 0) + 1)]


class Axis(Section):
    """Give `x` for a 1D cavity, and both for a 2D one, with a box at every pair of x and y."""

    modes: Count = key("the number of modes along the axis")
    spacing: FrequencyOrZero = key("Δω = πc/(nL), for a mirror of side L")
    boxes: Count | None = key("N boxes, evenly spaced at g/(N + 1) of the side; or instead:", None)
    positions: Fractions | None = key("a list of fractions of the side", None)

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.boxes and self.positions:
            raise InputError("give only one of boxes and positions")
        return self

    def sites(self) -> list[float]:
        """Box positions along this axis, as fractions of the mirror's side."""
        return _sites(self.boxes, self.positions)


class Depth(Section):
    """[Longitudinal orders](resonators.md#orders-and-heights). Heights are fractions of the
    distance between the mirrors. With none of the last three keys, all boxes lie midway."""

    orders: Annotated[list[Count], Field(min_length=1)] = key(
        "rising, as in `[1, 2, 3]`; order n lies at n times `cavity.frequency`"
    )
    boxes: Count | None = key("N layers of boxes, at the heights g/(N + 1); or instead:", None)
    positions: Fractions | None = key("the height of each layer; or instead:", None)
    heights: Fractions | None = key("one layer, with a height for each of its boxes", None)

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if sum(map(bool, (self.boxes, self.positions, self.heights))) > 1:
            raise InputError("give only one of boxes, positions and heights")
        if self.orders != sorted(set(self.orders)):
            raise InputError(f"orders must rise, got {self.orders}")
        return self


class Edges(Section):
    """[Absorbing edges](transport.md#absorbing-edges) all around the mirrors."""

    width: Length = key("of each edge")
    lifetime: Time = key("of a photon at the very rim. The friction falls to zero inward.")


class ResonatorTable(Section):
    """[Any resonator](resonators.md), in place of `x`, `y` and `z`."""

    file: str | None = key("the path of its `.npz` file, relative to the config", None)
    boxes: Count | None = key("what the file must hold", None, "the file's")
    modes: Count | None = key("likewise", None, "the file's")


class Cavity(Section):
    """Leave it out for one box of the bare liquid. With no `x` and `y`, it is uniform in the
    plane: one box in a single mode."""

    frequency: Frequency = key("ω_⊥, at normal incidence")
    coupling: Annotated[float, Field(ge=0)] = key("ε at that frequency, in atomic units")
    x: Axis | None = None
    y: Axis | None = None
    z: Depth | None = None
    positions: Annotated[list[Point], Field(min_length=1)] | None = key(
        "in 2D, one `[x, y]` for each box, in place of a grid", None
    )
    lifetime: Annotated[Any, OneOrList(units.TIME)] | None = key(
        "the time in which an empty mode's energy falls to 1/e; or a list with one for each "
        "mode, l_x running fastest",
        None,
        "no loss",
    )
    weights: list[Annotated[float, Field(ge=0)]] | None = key(
        "for each box, [how much liquid it stands for](resonators.md#weights)", None, "all 1"
    )
    refractive_index: Annotated[float, Field(gt=0)] = key(
        "n. It turns spacings into lengths and velocities, and changes no frequency.", 1.0
    )
    edges: Edges | None = None
    resonator: ResonatorTable | None = None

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

    def numbering(self) -> Numbering:
        if self.resonator:
            return Numbering(self.resonator.modes or 0)
        along = (axis.modes if axis else 1 for axis in (self.x, self.y))
        return Numbering(next(along), next(along), tuple(self.z.orders) if self.z else (1,))

    def _layers(self) -> int:
        return (self.z.boxes or len(self.z.positions or [0.5])) if self.z else 1

    def box_count(self) -> int:
        if self.resonator:
            return self.resonator.boxes or 0
        along = (axis.boxes or len(axis.sites()) for axis in (self.x, self.y) if axis)
        return self._layers() * (len(self.positions) if self.positions else math.prod(along))

    def box_positions(self) -> list[list[float]]:
        """[box, 2], with x running fastest, then y, then the layer."""
        rows, columns = (axis.sites() if axis else [0.0] for axis in (self.y, self.x))
        return (self.positions or [[x, y] for y in rows for x in columns]) * self._layers()

    def box_heights(self) -> list[float]:
        """[box]."""
        if self.z and self.z.heights:
            return self.z.heights
        layers = (_sites(self.z.boxes, self.z.positions) if self.z else None) or [0.5]
        return [height for height in layers for _ in range(self.box_count() // len(layers))]
