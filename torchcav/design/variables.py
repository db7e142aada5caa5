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
_LIGHT = "cavity.", "edges.", "drives."


@dataclass(frozen=True)
class Free:
    """A parameter that may change, between bounds in atomic units.

    Attributes:
        parameter: its name in the simulation, as in "cavity.frequency".
        index: the part of it that is free; by default every element, each on its own.
        factor: the variable is instead one factor on that part, and starts at 1.
        step: how far paired runs move it either way; by default 1/40 of the range.
    """

    parameter: str
    low: float
    high: float
    _: KW_ONLY
    index: Any = ...
    factor: bool = False
    step: float | None = None


class Variables:
    """All free numbers as one vector.

    Attributes:
        start, low, high, step: [variable].
        molecular: whether any of them belongs to the molecules.
        by_replica: whether each replica of a batch can have values of its own.
    """

    def __init__(self, simulation: Simulation, free: Sequence[Free]) -> None:
        if not free or not all(isinstance(each, Free) for each in free):
            raise InputError("free must be a list of one torchcav.Free or more")
        self._simulation, self.free = simulation, tuple(free)
        self._base = {each.parameter: _parameter(simulation, each.parameter) for each in free}
        self._places = [self._place(each) for each in free]
        for parameter in self._base:
            pairs = zip(free, self._places, strict=True)
            places = torch.cat([place for each, place in pairs if each.parameter == parameter])
            if len(places.unique()) < len(places):
                raise InputError(f"{parameter} is free twice")
        self._sizes = [1 if f.factor else len(p) for f, p in zip(free, self._places, strict=True)]
        self.start = torch.cat(
            [self._start(*pair) for pair in zip(free, self._places, strict=True)]
        )
        ranges = [(f.low, f.high, f.step or (f.high - f.low) / _STEPS_IN_RANGE) for f in free]
        sizes = torch.tensor(self._sizes, device=self.start.device)
        self.low, self.high, self.step = self.start.new_tensor(ranges).repeat_interleave(sizes, 0).T
        self.molecular = any(not name.startswith(_LIGHT) for name in self._base)
        built_in = type(simulation.cavity) in (FabryPerotCavity, UniformCavity)
        self.by_replica = built_in and all(name.startswith("cavity.") for name in self._base)
        if any(isinstance(module, OnSpot) for module in simulation.drives.modules()):
            self.by_replica &= not self._base.keys() & {"cavity.spacing", "cavity.positions"}

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """The part of values [..., variable] that belongs to each `Free`."""
        return values.split(self._sizes, -1)

    def names(self) -> list[str]:
        """[variable]. An element has its number in the flattened parameter."""
        names = []
        for free, place in zip(self.free, self._places, strict=True):
            whole = free.factor and len(place) == self._base[free.parameter].numel()
            if whole or not self._base[free.parameter].dim():
                names.append(free.parameter + " (factor)" * free.factor)
            elif free.factor:
                names.append(f"{free.parameter}[{' '.join(map(str, place.tolist()))}] (factor)")
            else:
                names += [f"{free.parameter}[{number}]" for number in place.tolist()]
        return names

    def parameters(self, values: Tensor) -> dict[str, Tensor]:
        """The whole parameters, by name, for values [variable] or [replica, variable]."""
        lead = values.shape[:-1]
        flat = {name: base.flatten().expand(*lead, -1) for name, base in self._base.items()}
        for free, place, part in zip(self.free, self._places, self.split(values), strict=True):
            whole = flat[free.parameter]
            part = part * whole[..., place] if free.factor else part
            flat[free.parameter] = whole.index_copy(-1, place, part.to(whole.dtype))
        shapes = {name: base.shape for name, base in self._base.items()}
        if lead and "cavity.lifetime" in shapes:
            shapes["cavity.lifetime"] = torch.Size([-1])
        return {name: value.reshape((*lead, *shapes[name])) for name, value in flat.items()}

    @contextmanager
    def set_to(self, values: Tensor) -> Iterator[None]:
        """Within the block the simulation has these values, and no other parameter is free."""
        slots, get = Slots(self._simulation, buffers=False), self._simulation.get_parameter
        changed = {id(get(name)): value for name, value in self.parameters(values).items()}
        with slots.filled([changed.get(id(each), each.detach()) for each in slots.tensors]):
            yield

    def _place(self, free: Free) -> Tensor:
        """The numbers, in the flattened parameter, of the free elements."""
        base = self._base[free.parameter]
        if free.parameter.endswith("coulomb.charges") and not (free.factor and free.index is ...):
            raise InputError(
                f"{free.parameter} can only be free as one factor on all charges, which keeps the "
                "molecules neutral"
            )
        try:
            place = (
                torch.arange(base.numel(), device=base.device).view_as(base)[free.index].flatten()
            )
        except (IndexError, TypeError) as error:
            raise InputError(f"{free.parameter} has shape {list(base.shape)}: {error}") from None
        if not len(place):
            raise InputError(f"the index selects nothing of {free.parameter}")
        return place

    def _start(self, free: Free, place: Tensor) -> Tensor:
        base = self._base[free.parameter].flatten().double()
        start = base.new_ones(1) if free.factor else base[place]
        if not (-math.inf < free.low < free.high < math.inf and (free.step or 1) > 0):
            raise InputError(f"{free.parameter} needs finite bounds that rise, and a positive step")
        if not free.low <= start.min() <= start.max() <= free.high:
            worst = start.min() if start.min() < free.low else start.max()
            values, unit = (
                (float(worst), free.low, free.high),
                " (atomic units)" * (not free.factor),
            )
            shown = [f"{value:.6g}" for value in values]
            if isinstance(free.low, Quantity):  # as a design file gives it
                shown, unit = [free.low.in_same_unit(value, 6) for value in values], ""
            raise InputError(
                f"{free.parameter} starts at {shown[0]}, outside its bounds of {shown[1]} and "
                f"{shown[2]}{unit}"
            )
        return start


def _parameter(simulation: Simulation, name: str) -> Tensor:
    named = dict(simulation.named_parameters())
    if name not in named:
        raise InputError(f"the simulation has no parameter '{name}'. {suggestion(name, named)}")
    return named[name].detach().clone()
