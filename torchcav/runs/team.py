"""The ranks that carry out one run. The first alone touches its files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchcav.errors import InputError
from torchcav.io.checkpoint import Checkpoint
from torchcav.io.run_file import Frames
from torchcav.sharding import Shard, join, launched, share, talking
from torchcav.state import State

Value = TypeVar("Value")


@dataclass(frozen=True)
class Team:
    """With one rank, nothing here needs `torch.distributed`."""

    rank: int = 0
    ranks: int = 1

    @classmethod
    def of(cls, sharded: bool | None, device: torch.device | None = None) -> "Team":
        """For None, all ranks if there are several."""
        return cls(*join(device)) if (launched() if sharded is None else sharded) else cls()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def everyone(self, value: Value) -> list[Value]:
        """The value of each rank, on all."""
        values = [value] * self.ranks
        if self.ranks > 1:
            with talking():
                dist.all_gather_object(values, value)
        return values

    def collected(self, value: Value) -> list[Value]:
        """The value of each rank, on the first. The others get none."""
        values = [value] * self.ranks * self.leads
        if self.ranks > 1:
            with talking():
                dist.gather_object(value, values or None)
        return values

    def dealt(self, function: Callable[[], Sequence[Value]]) -> Value:
        """The first rank makes a value for each. If it cannot, all raise its error."""
        if self.ranks == 1:
            return function()[0]
        parcels: Any = None
        if self.leads:
            try:
                parcels = list(function())
            except (InputError, OSError) as error:
                parcels = [error] * self.ranks
        own: list[Any] = [None]
        with talking():
            dist.scatter_object_list(own, parcels)
        if isinstance(own[0], Exception):
            raise own[0]
        return own[0]

    def first(self, function: Callable[[], Value]) -> Value:
        """Calls on the first rank alone, and gives all its result or its error."""
        return self.dealt(lambda: [function()] * self.ranks)


@dataclass(frozen=True)
class Division:
    """How a team shares a batch: by replicas, which need no all-reduce, or else by boxes."""

    team: Team
    replicas: int
    boxes: int

    def __post_init__(self) -> None:
        if max(self.replicas, self.boxes) < self.team.ranks:
            raise InputError(
                f"{self.team.ranks} ranks need as many boxes or replicas, but there are "
                f"{self.boxes} and {self.replicas}. Raise dynamics.replicas, or use fewer ranks."
            )

    @property
    def by_replica(self) -> bool:
        return self.replicas % self.team.ranks == 0 or self.boxes < self.team.ranks

    @property
    def shard(self) -> Shard:
        if self.by_replica:
            first = self._span(self.team.rank).start
            return Shard(self.boxes, range(self.boxes), first, self.replicas)
        return Shard.of(self.boxes, self.team.rank, self.team.ranks)

    def own_replicas(self, running: int) -> int:
        """How many of the first `running` replicas this rank holds."""
        span = self._span(self.team.rank)
        return len(range(running)[span.start : span.stop]) if self.by_replica else running

    def _span(self, rank: int) -> range:
        return share(self.replicas if self.by_replica else self.boxes, rank, self.team.ranks)

    def dealt(self, read: Callable[[], Checkpoint], device: torch.device) -> Checkpoint:
        """This rank's part of the checkpoint that the first reads."""

        def parts() -> list[Checkpoint]:
            whole = read()
            spans = (self._span(rank) for rank in range(self.team.ranks))
            return [whole.map(lambda state, span=span: self._part(state, span)) for span in spans]

        return self.team.dealt(parts).map(lambda state: state.map(lambda x: x.to(device)))

    def _part(self, state: State, span: range) -> State:
        if self.team.ranks == 1:
            return state
        own = slice(span.start, span.stop)
        if self.by_replica:
            return state.map(lambda x: _sent(x[own]))
        positions, momenta = (_sent(x[:, :, own]) for x in (state.positions, state.momenta))
        return state.replace(positions=positions, momenta=momenta)

    def joined(self, own: Checkpoint) -> Checkpoint:
        """That of the whole run on the first rank. The others keep their own."""
        return own if self.team.ranks == 1 else own.map(self._joined_state)

    def _joined_state(self, own: State) -> State:
        parts = self.team.collected(
            [_sent(x) for x in own.tensors()[: 4 if self.by_replica else 2]]
        )
        joined = [self._joined_atoms(each) for each in zip(*parts, strict=True)]
        return State.of((*joined, *own.tensors()[len(joined) :]), own.time)

    def joined_frames(self, own: Frames | None) -> Frames:
        """On the first rank, as many as all have recorded. A rank with no replica gives None."""
        if own and self.team.ranks == 1:
            return own
        if own:
            needed = own.values if self.by_replica or self.team.leads else {}
            atoms = {key: (_sent(x), _sent(p)) for key, (x, p) in own.atoms.items()}
            own = Frames({name: _sent(x) for name, x in needed.items()}, atoms)
        parts = list(filter(None, self.team.collected(own)))
        values = [part.values for part in (parts if self.by_replica else parts[:1])]
        if not (values and all(values)):
            return Frames({}, {})
        count, atoms = min(len(each["heat"]) for each in values), {}
        for key in set(parts[0].atoms).intersection(*(part.atoms for part in parts)):
            positions, momenta = zip(*(part.atoms[key] for part in parts), strict=True)
            atoms[key] = self._joined_atoms(positions), self._joined_atoms(momenta)
        return Frames({k: torch.cat([x[k][:count] for x in values], 1) for k in values[0]}, atoms)

    def _joined_atoms(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), 0 if self.by_replica else 2)


def _sent(tensor: Tensor) -> Tensor:
    """In memory of its own: a view would be sent with all that it is a view of."""
    return tensor.to("cpu", copy=True)
