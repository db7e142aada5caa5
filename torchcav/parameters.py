"""Physical parameters, tables that are derived from them, and helpers for autograd.

A derived table is computed once for a rollout instead of at every step. It never outlives its
`fixed_parameters` block, so a parameter that changes between two calls always takes effect.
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
    """Returns a float64 copy of the values, whatever torch's default type is."""
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64, copy=True)
    return torch.tensor(values, dtype=torch.float64)


def frozen(values: object) -> nn.Parameter:
    """Returns a float64 parameter that needs no gradient until the user asks for one."""
    return nn.Parameter(doubles(values), requires_grad=False)


def alias(tensor: Tensor, history: bool) -> Tensor:
    """Returns the same values as a new node of the autograd graph.

    A derivative by the alias is a partial one, even if other inputs depend on the same tensor. With
    `history`, gradients still flow from the alias back to the tensor.
    """
    if history and tensor.requires_grad:
        return tensor.view_as(tensor)
    return tensor.detach().requires_grad_(tensor.requires_grad)


def leaves(*tensors: Tensor, beyond: Sequence[Tensor] = ()) -> list[Tensor]:
    """Returns the leaf tensors that need a gradient and on which these tensors depend.

    The search through the graph stops at the tensors `beyond`.
    """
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
    """Records the parameters and buffers that a module has now, and where it holds them.

    Other values can then be put in their places for a while. Unlike `torch.func.functional_call`,
    this also works for a submodule that has several owners.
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
        """Calls a function while the module holds `values`, which by default are the recorded ones.

        Code that evaluates a module again in a backward pass must do it through this, because the
        module may have been given other parameters since the forward pass.
        """
        with fixed_parameters(anew=True), self.filled(self.tensors if values is None else values):
            return function(*arguments)

    @contextmanager
    def filled(self, values: Sequence[Tensor]) -> Iterator[None]:
        """Within the block, the module holds `values` in place of the recorded tensors."""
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
    """Whether a condition holds everywhere, in all samples of `vmap` too. Waits for the device."""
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
    with kept_tables({} if outer is None or anew else outer):
        yield


@contextmanager
def kept_tables(values: dict[Any, Any]) -> Iterator[None]:
    """A `fixed_parameters` block that keeps its tables in `values`, for the next such block."""
    token = _values.set(values)
    try:
        yield
    finally:
        _values.reset(token)


def parameters_are_fixed() -> bool:
    """Whether this call is inside a `fixed_parameters` block, as during a rollout."""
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
