"""Divides the replicas or the boxes of a run among its ranks, and gathers them again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.runs.communicator import Communicator
from torchcav.sharding import Shard, share
from torchcav.state import State
from torchcav.storage.checkpoint import Checkpoint
from torchcav.storage.run_file import Frames


@dataclass(frozen=True)
class Partition:
    """How the ranks share a batch: by replicas, which need no messages, or else by boxes."""

    communicator: Communicator
    replicas: int
    boxes: int

    def __post_init__(self) -> None:
        if max(self.replicas, self.boxes) < self.communicator.ranks:
            raise InputError(
                f"{self.communicator.ranks} ranks need as many boxes or replicas, but there are "
                f"{self.boxes} and {self.replicas}. Raise dynamics.replicas, or use fewer ranks."
            )

    @property
    def by_replica(self) -> bool:
        return self.replicas % self.communicator.ranks == 0 or self.boxes < self.communicator.ranks

    @property
    def shard(self) -> Shard:
        if self.by_replica:
            first = self._span(self.communicator.rank).start
            return Shard(self.boxes, range(self.boxes), first, self.replicas)
        return Shard.of(self.boxes, self.communicator.rank, self.communicator.ranks)

    def own_replicas(self, running: int) -> int:
        """How many of the first `running` replicas this rank holds."""
        span = self._span(self.communicator.rank)
        return len(range(running)[span.start : span.stop]) if self.by_replica else running

    def _span(self, rank: int) -> range:
        return share(
            self.replicas if self.by_replica else self.boxes, rank, self.communicator.ranks
        )

    def scatter(self, read: Callable[[], Checkpoint], device: torch.device) -> Checkpoint:
        """This rank's part of the checkpoint that the first reads."""

        def parts() -> list[Checkpoint]:
            whole = read()
            spans = (self._span(rank) for rank in range(self.communicator.ranks))
            return [whole.map(lambda state, span=span: self._part(state, span)) for span in spans]

        return self.communicator.scatter(parts).map(lambda state: state.map(lambda x: x.to(device)))

    def _part(self, state: State, span: range) -> State:
        if self.communicator.ranks == 1:
            return state
        own = slice(span.start, span.stop)
        if self.by_replica:
            return state.map(lambda x: _sent(x[own]))
        positions, momenta = (_sent(x[:, :, own]) for x in (state.positions, state.momenta))
        return state.replace(positions=positions, momenta=momenta)

    def gather(self, own: Checkpoint) -> Checkpoint:
        """That of the whole run on the first rank. The others keep their own."""
        return own if self.communicator.ranks == 1 else own.map(self._joined_state)

    def _joined_state(self, own: State) -> State:
        parts = self.communicator.gather(
            [_sent(x) for x in own.tensors()[: 4 if self.by_replica else 2]]
        )
        joined = [self._joined_atoms(each) for each in zip(*parts, strict=True)]
        return State.of((*joined, *own.tensors()[len(joined) :]), own.time)

    def gather_frames(self, own: Frames | None) -> Frames:
        """On the first rank, as many as all have recorded. A rank with no replica gives None."""
        if own and self.communicator.ranks == 1:
            return own
        if own:
            needed = own.values if self.by_replica or self.communicator.is_root else {}
            atoms = {key: (_sent(x), _sent(p)) for key, (x, p) in own.atoms.items()}
            own = Frames({name: _sent(x) for name, x in needed.items()}, atoms)
        parts = list(filter(None, self.communicator.gather(own)))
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
