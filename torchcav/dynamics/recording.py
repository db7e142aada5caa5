"""Stacks what an observer returns over time."""

from typing import Any

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.parameters import is_transformed


class Recording:
    """Collects up to `length` observations: tensors or numbers, or tuples or dicts of them.

    The values are copied into one buffer. If many small tensors stayed alive between the large
    temporary ones of the steps, they would fragment the heap by hundreds of megabytes.
    """

    def __init__(self, length: int) -> None:
        self._length, self._count = length, 0
        self._form: Any = None
        self._parts: dict[Any, Recording] = {}
        self._buffer: Tensor | None = None
        self._tracked: dict[int, Tensor] = {}  # values that carry a gradient, by time

    def append(self, value: Any) -> None:
        """Adds an observation, which must have the same form as the earlier ones."""
        if isinstance(value, float | int):
            value = torch.tensor(value, dtype=torch.float64)
        if isinstance(value, Tensor):
            self._expect((value.dtype, value.shape))
            if self._buffer is None:
                self._buffer = value.new_empty((self._length, *value.shape))
            if value.requires_grad or is_transformed():
                self._tracked[self._count] = value
            else:
                self._buffer[self._count] = value
        elif isinstance(value, dict | tuple | list):
            self._expect(list(value) if isinstance(value, dict) else len(value))
            for key, part in value.items() if isinstance(value, dict) else enumerate(value):
                if key not in self._parts:
                    self._parts[key] = Recording(self._length)
                self._parts[key].append(part)
        else:
            raise InputError(
                "observe must return a tensor or a number, or a tuple or dict of them, "
                f"got {type(value).__name__}"
            )
        self._count += 1

    def _expect(self, form: Any) -> None:
        if self._count and form != self._form:
            raise InputError(f"observe must always return the same: {self._form}, then {form}")
        self._form = form

    def first(self, count: int) -> Any:
        """Returns the first `count` observations, with time as a new first axis, or None."""
        if not (count and self._count):
            return None
        if self._buffer is None:
            parts = {key: part.first(count) for key, part in self._parts.items()}
            return parts if isinstance(self._form, list) else tuple(parts.values())
        if not self._tracked:
            return self._buffer[:count]
        return torch.stack([self._tracked.get(n, self._buffer[n]) for n in range(count)])
