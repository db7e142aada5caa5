"""The ranks that carry out one run. The first alone touches its files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchcav.errors import InputError
from torchcav.sharding import explaining_failures, join, launched

Value = TypeVar("Value")


@dataclass(frozen=True)
class Communicator:
    """With one rank, nothing here needs `torch.distributed`."""

    rank: int = 0
    ranks: int = 1

    @classmethod
    def of(cls, sharded: bool | None, device: torch.device | None = None) -> "Communicator":
        """For None, all ranks if there are several."""
        return cls(*join(device)) if (launched() if sharded is None else sharded) else cls()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def all_gather(self, value: Value) -> list[Value]:
        """The value of each rank, on all."""
        values = [value] * self.ranks
        if self.ranks > 1:
            with explaining_failures():
                dist.all_gather_object(values, value)
        return values

    def gather(self, value: Value) -> list[Value]:
        """The value of each rank, on the first. The others get none."""
        values = [value] * self.ranks * self.is_root
        if self.ranks > 1:
            with explaining_failures():
                dist.gather_object(value, values or None)
        return values

    def scatter(self, function: Callable[[], Sequence[Value]]) -> Value:
        """The first rank makes a value for each. If it cannot, all raise its error."""
        if self.ranks == 1:
            return function()[0]
        parcels: Any = None
        if self.is_root:
            try:
                parcels = list(function())
            except (InputError, OSError) as error:
                parcels = [error] * self.ranks
        own: list[Any] = [None]
        with explaining_failures():
            dist.scatter_object_list(own, parcels)
        if isinstance(own[0], Exception):
            raise own[0]
        return own[0]

    def on_root(self, function: Callable[[], Value]) -> Value:
        """Calls on the first rank alone, and gives all its result or its error."""
        return self.scatter(lambda: [function()] * self.ranks)
