"""Differentiates a long trajectory in bounded memory, by gradient checkpointing.

A segment of steps runs with no autograd graph, and keeps only its first state. The backward pass
runs the segment again, with the same noise, and differentiates that. A segment whose graph would be
too large is itself run again as smaller segments.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.gradients.chaos import ChaosWatch
from torchcav.dynamics.loop import IntegrationLoop
from torchcav.errors import InputError
from torchcav.parameters import alias, leaves
from torchcav.sharding import Shard
from torchcav.state import State

Binder = Callable[[Sequence[Tensor], Callable[[IntegrationLoop], Any]], Any]

_BUDGET = 2**27  # bytes: for the graph of one segment, and for the starts of one level of segments
_MOST_GRAPH_STEPS = 500  # longer rollouts always run as segments, and so are watched for chaos
_GRAPH_OVERHEAD = 40_000  # bytes in the nodes of one step
_LARGEST_REPLAY_ERROR = 1e-3  # bohr; rounding on a GPU differs between runs, by far less


@dataclass(frozen=True)
class Adjoint:
    """An integration loop whose steps run as checkpointed segments.

    Attributes:
        bind: takes values for the parameters and a function. It calls the function with the
            integration loop that has those values, and returns the result.
        parameters: every tensor that `bind` takes, whether or not it needs a gradient.
        hidden: other tensors that need a gradient, which a user's module reaches by itself.
        graph_steps: the most steps whose graph fits into the memory budget.
        starts: the most states that fit into that budget.
        watch: looks for chaos in the backward pass of the outermost segments.
    """

    bind: Binder
    parameters: tuple[Tensor, ...]
    hidden: tuple[Tensor, ...]
    graph_steps: int
    starts: int
    watch: ChaosWatch | None

    @classmethod
    def measure(
        cls, bind: Binder, parameters: Sequence[Tensor], state: State, masses: Tensor, shard: Shard
    ) -> "Adjoint":
        """Makes three steps, to see how large the graph of one is and which tensors it reaches."""
        start = state.map(lambda x: x.detach().requires_grad_())
        own = [alias(x, history=False) for x in parameters]
        held: dict[int, int] = {}

        def count(tensor: Tensor) -> Tensor:
            held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        def three_steps(loop: IntegrationLoop) -> tuple[State, int]:
            states = loop(start, (1, 2, 3))
            next(states)  # makes the tables and the first force
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
                next(states)
                with_tables = sum(held.values())
                return next(states), sum(held.values()) - with_tables

        end, saved = bind(own, three_steps)
        known = {id(x) for x in (*own, *start.tensors())}
        hidden = tuple(leaf for leaf in leaves(*end.tensors()) if id(leaf) not in known)
        size = sum(x.nbytes for x in state.tensors())
        # All ranks must cut the same segments.
        graph_steps = shard.least(_BUDGET // (saved + size + _GRAPH_OVERHEAD))
        sizes = min(max(1, graph_steps), _MOST_GRAPH_STEPS), max(4, shard.least(_BUDGET // size))
        return cls(bind, tuple(parameters), hidden, *sizes, ChaosWatch(masses, state.time))

    def segment_length(self, steps: int) -> int:
        """Returns the length of the segments into which this many steps are cut."""
        return max(self.graph_steps, math.ceil(steps / self.starts))

    def loop(self, state: State, output_steps: Sequence[int]) -> list[State]:
        """Runs as one segment, and returns the state after each of the output steps."""
        states = self._segment(self.parameters, state, output_steps)
        if self.watch:
            self.watch.end = states[-1].time
        return states

    def _segment(
        self, parameters: Sequence[Tensor], state: State, output_steps: Sequence[int]
    ) -> list[State]:
        times = [state.time]
        inputs = *state.tensors(), *parameters, *self.hidden
        tensors = _Segment.apply(self, times, output_steps, *inputs)
        return [State.of(tensors[4 * n : 4 * n + 4], time) for n, time in enumerate(times[1:])]

    def again(
        self, parameters: Sequence[Tensor], state: State, output_steps: Sequence[int]
    ) -> list[State]:
        """Repeats a segment with its graph or, if that would be too large, as smaller segments."""
        if output_steps[-1] <= self.graph_steps:
            return self.bind(parameters, lambda loop: list(loop(state, output_steps)))
        length, inner = self.segment_length(output_steps[-1]), replace(self, watch=None)
        found: dict[int, State] = {}
        for first in range(0, output_steps[-1], length):
            last = min(first + length, output_steps[-1])
            own = sorted({last, *(step for step in output_steps if first < step < last)})
            states = inner._segment(parameters, state, [step - first for step in own])
            found.update(zip(own, states, strict=True))
            state = states[-1]
        return [found[step] for step in output_steps]


class _Segment(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, adjoint: Adjoint, times: list[float], output_steps: Sequence[int], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        start = State.of((x.detach() for x in inputs[:4]), times[0])
        values = [x.detach() for x in inputs[4 : 4 + len(adjoint.parameters)]]
        states = adjoint.bind(values, lambda loop: list(loop(start, output_steps)))
        times += [state.time for state in states]
        ctx.segment = adjoint, times[0], output_steps
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(states[-1].positions, *inputs)
        return tuple(tensor for state in states for tensor in state.tensors())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        (adjoint, time, output_steps), (end, *inputs) = ctx.segment, ctx.saved_tensors
        higher, count = torch.is_grad_enabled(), 4 + len(adjoint.parameters)
        with torch.enable_grad():
            own = [*(alias(x, higher) for x in inputs[:count]), *inputs[count:]]
            for tensor in own[:4]:  # The watch needs these even if the start is a constant.
                tensor.requires_grad_()
            states = adjoint.again(own[4:count], State.of(own[:4], time), output_steps)
        error = (states[-1].positions - end).detach().abs().max()
        if not (error.is_meta or error < _LARGEST_REPLAY_ERROR):
            raise InputError(
                "the backward pass repeats the dynamics, and got another trajectory. Modules must "
                "not be random, or be changed before the backward pass."
            )
        outputs = (tensor for state in states for tensor in state.tensors())
        pairs = [
            p
            for p in zip(outputs, gradients, strict=True)
            if p[1] is not None and p[0].requires_grad
        ]
        wanted = [x for x in own if x.requires_grad]
        found: Any = [None] * len(wanted)
        if pairs:
            roots, weights = zip(*pairs, strict=True)
            # A hidden leaf may be reached through a graph that other segments need too.
            keep = higher or bool(adjoint.hidden)
            found = torch.autograd.grad(roots, wanted, weights, keep, higher, allow_unused=True)
        if adjoint.watch:
            at_outputs = [gradients[n : n + 4] for n in range(0, len(gradients), 4)]
            adjoint.watch.passed(time, at_outputs, found[:4])
        found = iter(found)
        return None, None, None, *(next(found) if x.requires_grad else None for x in own)
