"""Physical parameters, and values derived from them once for a rollout instead of at every step.

No derived value outlives the `fixed_parameters` block, so a parameter that changes between two
calls, by whatever means, can never meet a stale table.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor, nn

Value = TypeVar("Value")

_values: ContextVar[dict[Any, Any] | None] = ContextVar("torchcav_derived", default=None)


def doubles(values: object) -> Tensor:
    """A float64 tensor, whatever torch's default type is."""
    return torch.tensor(values, dtype=torch.float64)


def frozen(values: object) -> nn.Parameter:
    """A float64 parameter that needs no gradient until the user asks for one."""
    return nn.Parameter(doubles(values), requires_grad=False)


def is_stock(module: nn.Module, *classes: type[Value]) -> TypeGuard[Value]:
    """Whether a shortcut may bypass the module: it is no subclass, patched or hooked."""
    changed = module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__
    return type(module) in classes and not changed


@contextmanager
def fixed_parameters() -> Iterator[None]:
    """Promise that no parameter changes inside the block. Inner blocks share the outermost."""
    outer = _values.get()
    token = _values.set({} if outer is None else outer)
    try:
        yield
    finally:
        _values.reset(token)


def derived(method: Callable[..., Value]) -> Callable[..., Value]:
    """Within `fixed_parameters`, evaluate this method once for each object and arguments."""

    @wraps(method)
    def once(*arguments: Any) -> Value:
        values = _values.get()
        if values is None:
            return method(*arguments)
        key = (method, torch.is_grad_enabled(), *arguments)
        if key not in values:
            values[key] = method(*arguments)
        return values[key]

    return once
