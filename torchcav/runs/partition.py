"""Divides the replicas or the boxes of a run among its ranks, and gathers them again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.communicator import Communicator
from torchcav.errors import InputError
from torchcav.sharding import Shard, share
from torchcav.state import State
from torchcav.storage.checkpoint import Checkpoint
from torchcav.storage.run_file import Frames


@dataclass(frozen=True)
class Partition:
    """Divides a batch among the ranks, either by replicas or by boxes.

    Replicas are preferred, since they need no messages during a step.
    """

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
        """Whether each rank holds whole replicas. If not, it holds some boxes of every replica."""
        return self.replicas % self.communicator.ranks == 0 or self.boxes < self.communicator.ranks

    @property
    def shard(self) -> Shard:
        """The part of the system that this rank holds."""
        if self.by_replica:
            first = self._span(self.communicator.rank).start
            return Shard(self.boxes, range(self.boxes), first, self.replicas)
        return Shard.of(self.boxes, self.communicator.rank, self.communicator.ranks)

    def own_replicas(self, running: int) -> int:
        """Returns how many of the first `running` replicas this rank holds."""
        span = self._span(self.communicator.rank)
        return len(range(running)[span.start : span.stop]) if self.by_replica else running

    def _span(self, rank: int) -> range:
        """Returns the replicas that a rank holds or, if the boxes are divided, its boxes."""
        count = self.replicas if self.by_replica else self.boxes
        return share(count, rank, self.communicator.ranks)

    def scatter(self, read: Callable[[], Checkpoint], device: torch.device) -> Checkpoint:
        """Reads a checkpoint on the root, and returns this rank's part of it on the `device`."""

        def parts() -> list[Checkpoint]:
            whole = read()
            spans = (self._span(rank) for rank in range(self.communicator.ranks))
            return [whole.map(lambda state, span=span: self._part(state, span)) for span in spans]

        return self.communicator.scatter(parts).map_tensors(lambda x: x.to(device))

    def _part(self, state: State, span: range) -> State:
        if self.communicator.ranks == 1:
            return state
        own = slice(span.start, span.stop)
        if self.by_replica:
            return state.map(lambda x: _cpu_copy(x[own]))
        positions, momenta = (_cpu_copy(x[:, :, own]) for x in (state.positions, state.momenta))
        return state.replace(positions=positions, momenta=momenta)

    def gather(self, own: Checkpoint) -> Checkpoint:
        """Joins the ranks' parts of a checkpoint on the root. The other ranks keep their own."""
        return own if self.communicator.ranks == 1 else own.map(self._joined_state)

    def _joined_state(self, own: State) -> State:
        divided = own.tensors() if self.by_replica else (own.positions, own.momenta)
        parts = self.communicator.gather([_cpu_copy(x) for x in divided])
        joined = [self._concatenated(each) for each in zip(*parts, strict=True)]
        return State.of((*joined, *own.tensors()[len(joined) :]), own.time)

    def gather_frames(self, own: Frames | None) -> Frames:
        """Joins the ranks' frames on the root, as far as all ranks have recorded them.

        A rank with no replica passes None. All ranks but the root get empty frames.
        """
        if own and self.communicator.ranks == 1:
            return own
        if own:
            needed = own.values if self.by_replica or self.communicator.is_root else {}
            own = Frames(needed, own.atoms).map_tensors(_cpu_copy)
        parts = list(filter(None, self.communicator.gather(own)))
        values = [part.values for part in (parts if self.by_replica else parts[:1])]
        if not (values and all(values)):
            return Frames({}, {})
        count, atoms = min(len(each["heat"]) for each in values), {}
        for key in set(parts[0].atoms).intersection(*(part.atoms for part in parts)):
            positions, momenta = zip(*(part.atoms[key] for part in parts), strict=True)
            atoms[key] = self._concatenated(positions), self._concatenated(momenta)
        return Frames({k: torch.cat([x[k][:count] for x in values], 1) for k in values[0]}, atoms)

    def _concatenated(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts), 0 if self.by_replica else 2)


def _cpu_copy(tensor: Tensor) -> Tensor:
    """Returns a copy to send. Pickling a view would send the whole tensor that it is a view of."""
    return tensor.to("cpu", copy=True)
