"""An array in a run file that is read only where it is indexed."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from torchcav.storage.opened_run import OpenedRun


class StoredArray(NDArrayOperatorsMixin):
    """An array `[trajectory, time, ...]` on disk. Index it as in NumPy, to get a NumPy array.

    Only the indexed part is read. `np.asarray`, arithmetic and NumPy's functions read all of it.
    Frames that were never written cannot be reached.

    Attributes:
        shape: the sizes of its axes.
        units: the unit of its values, as a text.
    """

    def __init__(self, run: OpenedRun, dataset: Any, trajectories: int, frames: int) -> None:
        self._run, self._name = run, dataset.name
        self.shape: tuple[int, ...] = (trajectories, frames, *dataset.shape[2:])
        self.ndim, self.dtype = len(self.shape), dataset.dtype
        self.units: str = dataset.attrs["units"]

    def __repr__(self) -> str:
        return f"<stored {self._name[1:]} {list(self.shape)} in {self.units}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[trajectory] for trajectory in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[:], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, StoredArray) for target in options.get("out", ())):
            return NotImplemented
        arrays = (x[:] if isinstance(x, StoredArray) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, key: Any) -> Any:
        """Reads the block that the integers and slices bound, and leaves the rest to NumPy."""
        parts = key if isinstance(key, tuple) else (key,)
        block = [slice(0, size) for size in self.shape]
        rest = list(parts)
        for axis, part in _by_axis(parts, self.ndim):
            position = axis if axis >= 0 else len(parts) + axis
            if isinstance(part, slice):
                picked = range(self.shape[axis])[part]
                if picked and picked.step > 0:
                    block[axis] = slice(picked.start, picked[-1] + 1, picked.step)
                    rest[position] = slice(None)
            else:
                index = range(self.shape[axis])[part]
                block[axis], rest[position] = slice(index, index + 1), 0
        if 0 in self.shape:
            return np.empty(self.shape, self.dtype)[key]
        with self._run.file() as file:
            return file[self._name][tuple(block)][tuple(rest)]


def _by_axis(parts: tuple[Any, ...], axes: int) -> Iterator[tuple[int, Any]]:
    """Yields the integers and slices at either end of an index, each with its axis.

    The axes of the parts between them are not known without NumPy's rules for advanced indexing.
    """

    def basic(part: Any) -> bool:
        return isinstance(part, slice | Integral) and not isinstance(part, bool)

    for axis, part in enumerate(parts[:axes]):
        if not basic(part):
            break
        yield axis, part
    if any(part is Ellipsis for part in parts):
        for back, part in enumerate(reversed(parts[-axes:]), 1):
            if not basic(part):
                break
            yield -back, part
