"""The numbers that a design may change, and how they enter a simulation's parameters."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchcav.cavity.drives import OnSpot
from torchcav.cavity.modes import FabryPerotCavity, UniformCavity
from torchcav.errors import InputError, suggestion
from torchcav.parameters import Slots
from torchcav.simulation import Simulation
from torchcav.units import Quantity

_STEPS_IN_RANGE = 40
_OPTICAL_MODULES = "cavity.", "edges.", "drives."


@dataclass(frozen=True)
class Free:
    """A parameter that a design may change, with its bounds.

    Args:
        parameter: its name among the simulation's `named_parameters()`, such as
            `"cavity.frequency"`.
        low: the lower bound, in atomic units.
        high: the upper bound, in atomic units.
        index: selects the part of the parameter that is free. By default every element is a
            variable of its own.
        factor: if true, the variable is instead one factor on that whole part. It starts at 1, and
            the bounds are those of the factor.
        step: how far paired runs move the variable up and down. The default is 1/40 of the range.

    Example:
        ```python
        cm = tc.units.WAVENUMBER
        frequency = tc.Free("cavity.frequency", 2200 * cm, 2500 * cm)
        stiffness = tc.Free("force_field.bonds.k2", 0.9, 1.1, factor=True)
        ```
    """

    parameter: str
    low: float
    high: float
    _: KW_ONLY
    index: Any = ...
    factor: bool = False
    step: float | None = None


class Variables:
    """The free elements of a simulation's parameters, gathered into one vector.

    Attributes:
        start: `[variable]`, the values that the simulation has, in atomic units.
        low: `[variable]`, the lower bounds.
        high: `[variable]`, the upper bounds.
        step: `[variable]`, the steps of paired runs.
        molecular: whether any variable belongs to the molecules, and so changes their bands.
        by_replica: whether each replica of a batch can have values of its own.
    """

    def __init__(self, simulation: Simulation, free: Sequence[Free]) -> None:
        if not free or not all(isinstance(each, Free) for each in free):
            raise InputError("free must be a list of one torchcav.Free or more")
        self._simulation, self.free = simulation, tuple(free)
        self._base = {each.parameter: _parameter(simulation, each.parameter) for each in free}
        self._indices = [self._elements(each) for each in free]
        for parameter in self._base:
            pairs = zip(free, self._indices, strict=True)
            places = torch.cat([place for each, place in pairs if each.parameter == parameter])
            if len(places.unique()) < len(places):
                raise InputError(f"{parameter} is free twice")
        self._sizes = [1 if f.factor else len(p) for f, p in zip(free, self._indices, strict=True)]
        self.start = torch.cat(list(map(self._start, free, self._indices)))
        ranges = [(f.low, f.high, f.step or (f.high - f.low) / _STEPS_IN_RANGE) for f in free]
        sizes = torch.tensor(self._sizes, device=self.start.device)
        self.low, self.high, self.step = self.start.new_tensor(ranges).repeat_interleave(sizes, 0).T
        self.molecular = any(not name.startswith(_OPTICAL_MODULES) for name in self._base)
        built_in = type(simulation.cavity) in (FabryPerotCavity, UniformCavity)
        self.by_replica = built_in and all(name.startswith("cavity.") for name in self._base)
        if any(isinstance(module, OnSpot) for module in simulation.drives.modules()):
            self.by_replica &= not self._base.keys() & {"cavity.spacing", "cavity.positions"}

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Splits values `[..., variable]` into the parts that belong to each `Free`."""
        return values.split(self._sizes, -1)

    def names(self) -> list[str]:
        """Returns the variables' names. An element is named by its flat index in its parameter."""
        names = []
        for free, place in zip(self.free, self._indices, strict=True):
            whole = free.factor and len(place) == self._base[free.parameter].numel()
            if whole or not self._base[free.parameter].dim():
                names.append(free.parameter + " (factor)" * free.factor)
            elif free.factor:
                names.append(f"{free.parameter}[{' '.join(map(str, place.tolist()))}] (factor)")
            else:
                names += [f"{free.parameter}[{number}]" for number in place.tolist()]
        return names

    def parameters(self, values: Tensor) -> dict[str, Tensor]:
        """Returns whole parameters by name, for values `[variable]` or `[replica, variable]`."""
        lead = values.shape[:-1]
        flat = {name: base.flatten().expand(*lead, -1) for name, base in self._base.items()}
        for free, place, part in zip(self.free, self._indices, self.split(values), strict=True):
            whole = flat[free.parameter]
            part = part * whole[..., place] if free.factor else part
            flat[free.parameter] = whole.index_copy(-1, place, part.to(whole.dtype))
        shapes = {name: base.shape for name, base in self._base.items()}
        if lead and "cavity.lifetime" in shapes:
            shapes["cavity.lifetime"] = torch.Size([-1])
        return {name: value.reshape((*lead, *shapes[name])) for name, value in flat.items()}

    @contextmanager
    def set_to(self, values: Tensor) -> Iterator[None]:
        """Gives the simulation these values within a block, and detaches all other parameters."""
        slots, get = Slots(self._simulation, buffers=False), self._simulation.get_parameter
        changed = {id(get(name)): value for name, value in self.parameters(values).items()}
        with slots.filled([changed.get(id(each), each.detach()) for each in slots.tensors]):
            yield

    def _elements(self, free: Free) -> Tensor:
        """Returns the indices of the free elements in the flattened parameter."""
        base = self._base[free.parameter]
        if free.parameter.endswith("coulomb.charges") and not (free.factor and free.index is ...):
            raise InputError(
                f"{free.parameter} can only be free as one factor on all charges, which keeps the "
                "molecules neutral"
            )
        numbers = torch.arange(base.numel(), device=base.device).view_as(base)
        try:
            place = numbers[free.index].flatten()
        except (IndexError, TypeError) as error:
            raise InputError(f"{free.parameter} has shape {list(base.shape)}: {error}") from None
        if not len(place):
            raise InputError(f"the index selects nothing of {free.parameter}")
        return place

    def _start(self, free: Free, place: Tensor) -> Tensor:
        """Returns the starting values of one `Free`, after checking them against its bounds."""
        base = self._base[free.parameter].flatten().double()
        start = base.new_ones(1) if free.factor else base[place]
        if not (-math.inf < free.low < free.high < math.inf and (free.step or 1) > 0):
            raise InputError(f"{free.parameter} needs finite bounds that rise, and a positive step")
        if not free.low <= start.min() <= start.max() <= free.high:
            worst = float(start.min() if start.min() < free.low else start.max())
            values, unit = (worst, free.low, free.high), "" if free.factor else " (atomic units)"
            first, low, high = (f"{value:.6g}" for value in values)
            if isinstance(free.low, Quantity):  # as a design file gives it
                (first, low, high), unit = (free.low.in_same_unit(x, 6) for x in values), ""
            raise InputError(
                f"{free.parameter} starts at {first}, outside its bounds of {low} and {high}{unit}"
            )
        return start


def _parameter(simulation: Simulation, name: str) -> Tensor:
    named = dict(simulation.named_parameters())
    if name not in named:
        raise InputError(f"the simulation has no parameter '{name}'. {suggestion(name, named)}")
    return named[name].detach().clone()
