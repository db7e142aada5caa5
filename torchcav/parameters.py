"""Physical parameters, and values derived from them once for a rollout instead of at every step.

No derived value outlives the `fixed_parameters` block, so a parameter that changes between two
calls, by whatever means, can never meet a stale table.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import get_gradient_edge

Doubles = NDArray[np.float64]
Value = TypeVar("Value")

_values: ContextVar[dict[Any, Any] | None] = ContextVar("torchcav_derived", default=None)


def doubles(values: object) -> Tensor:
    """A float64 tensor, whatever torch's default type is."""
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64, copy=True)
    return torch.tensor(values, dtype=torch.float64)


def frozen(values: object) -> nn.Parameter:
    """A float64 parameter that needs no gradient until the user asks for one."""
    return nn.Parameter(doubles(values), requires_grad=False)


def alias(tensor: Tensor, history: bool) -> Tensor:
    """The same values under a name of their own, so that a derivative by it is a partial one."""
    if history and tensor.requires_grad:
        return tensor.view_as(tensor)
    return tensor.detach().requires_grad_(tensor.requires_grad)


def leaves(*tensors: Tensor, beyond: Sequence[Tensor] = ()) -> list[Tensor]:
    """The leaves that need a gradient and on which these depend, other than through `beyond`."""
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    nodes: dict[Any, None] = {}
    ends = {get_gradient_edge(tensor).node for tensor in beyond}
    while pending:
        node = pending.pop()
        if node is not None and node not in nodes and node not in ends:
            nodes[node] = None
            pending += [following for following, _ in node.next_functions]
    return [node.variable for node in nodes if hasattr(node, "variable")]


class Slots:
    """The parameters and buffers that a module has now, and the places where it holds them.

    Unlike `torch.func.functional_call`, this copes with a submodule that has several owners.
    """

    def __init__(self, module: nn.Module, *, buffers: bool) -> None:
        self.tensors: tuple[Tensor, ...] = (
            *module.parameters(),
            *(module.buffers() if buffers else ()),
        )
        number = {id(tensor): n for n, tensor in enumerate(self.tensors)}
        tables: list[Any] = [t for m in module.modules() for t in (m._parameters, m._buffers)]
        self._places = [
            (t, k, number[id(v)]) for t in tables for k, v in t.items() if id(v) in number
        ]

    def call(
        self,
        function: Callable[..., Value],
        *arguments: Any,
        values: Sequence[Tensor] | None = None,
    ) -> Value:
        """Calls with `values`, by default `tensors`, whatever the module has been given since.

        Whatever evaluates a module again in a backward pass must do it through this.
        """
        with fixed_parameters(anew=True), self.filled(self.tensors if values is None else values):
            return function(*arguments)

    @contextmanager
    def filled(self, values: Sequence[Tensor]) -> Iterator[None]:
        """Within the block, `values` stand in for `tensors`."""
        before = [table[key] for table, key, _ in self._places]
        try:
            for table, key, number in self._places:
                table[key] = values[number]
            yield
        finally:
            for (table, key, _), tensor in zip(self._places, before, strict=True):
                table[key] = tensor


def is_hooked(module: nn.Module) -> bool:
    """Whether calling the module does anything other than running the `forward` of its class."""
    forward = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    return bool(forward or module._backward_hooks or module._backward_pre_hooks)


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode autograd is at work.

    A tensor then carries more than its values, and a kernel that read its memory would lose that.
    """
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def all_true(condition: Tensor) -> bool:
    """Whether it holds everywhere, also for every sample of a `vmap`. It waits for the device."""
    return condition.is_meta or bool(torch.func.debug_unwrap(condition).all())


def is_traced() -> bool:
    """Whether tensors have no values now, since a step is being traced for `torch.compile`."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


@contextmanager
def fixed_parameters(anew: bool = False) -> Iterator[None]:
    """Promise that no parameter changes inside the block.

    An inner block shares the values of the outer one, unless it starts `anew`.
    """
    outer = _values.get()
    token = _values.set({} if outer is None or anew else outer)
    try:
        yield
    finally:
        _values.reset(token)


def parameters_are_fixed() -> bool:
    return _values.get() is not None


def derived(method: Callable[..., Value]) -> Callable[..., Value]:
    """Within `fixed_parameters`, evaluate this method once for each object and arguments."""

    @wraps(method)
    def once(*arguments: Any) -> Value:
        values = _values.get()
        if values is None:
            return method(*arguments)
        key = (method, torch.is_grad_enabled(), is_transformed(), *arguments)
        if key not in values:
            values[key] = method(*arguments)
        return values[key]

    return once
