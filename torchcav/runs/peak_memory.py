"""Measures how much memory the tensors of some code take on a device."""

import weakref
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class PeakMemory(TorchDispatchMode):
    """Within the block, follows the life of every new tensor on a device.

    Unlike torch's own statistics, this works on any device, and resets no counter of the user's.

    Attributes:
        peak: the largest number of bytes that were in use at one time.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._sizes, self._total, self.peak = device, dict[int, int](), 0, 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        given = {id(storage) for storage in self._storages((args, kwargs))}
        for storage in self._storages(result):
            if id(storage) not in given and id(storage) not in self._sizes:
                self._sizes[id(storage)] = storage.nbytes()
                self._total += storage.nbytes()
                weakref.finalize(storage, self._freed, id(storage))
        self.peak = max(self.peak, self._total)
        return result

    def _storages(self, values: Any) -> list[torch.UntypedStorage]:
        tensors = (x for x in tree_leaves(values) if isinstance(x, torch.Tensor))
        return [x.untyped_storage() for x in tensors if x.device == self._device]

    def _freed(self, key: int) -> None:
        self._total -= self._sizes.pop(key)
