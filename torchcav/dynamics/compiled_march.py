"""The plain torch step as one graph under `torch.compile`, for when no gradient is wanted.

The step is traced, autograd and all, on tensors that have no values. So it can neither break nor
wait for the device, and a module that would is refused. Every tensor that the modules hold is an
input of the graph, and each call traces anew, so a compiled step is never stale.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from torchcav.dynamics.surface import Known, Surface
from torchcav.dynamics.surroundings import Surroundings
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.errors import InputError
from torchcav.molecules.force_field import ForceField
from torchcav.parameters import fixed_parameters
from torchcav.state import State

Graph = Callable[..., Sequence[Any]]

_compiled: dict[Any, Graph] = {}  # by the graph's code and the form of its inputs


class CompiledMarch:
    """Stands in for the plain march on one surface. Baths and drives stay outside the graph."""

    def __init__(self, surface: Surface, integrator: VelocityVerlet) -> None:
        self._surface, self._integrator = surface, integrator
        self._graphs: dict[Any, Graph] = {}

    def __call__(self, around: Surroundings, state: State, marks: Sequence[int]) -> Iterator[State]:
        """The states after these rising numbers of steps."""
        state, done = state.map(lambda x: x.detach().contiguous()), 0
        stay, move = (torch.full((), go, device=state.positions.device) for go in (False, True))
        # The first forces come from the same graph, so that a rollout can be split anywhere.
        forces = self._run(state.time, stay, state, state.map(torch.zeros_like).tensors()[::2])[4:6]
        for mark in marks:
            for _ in range(done, mark):
                time = self._integrator.after(state.time)
                results = self._run(time, move, around.before(state), forces)
                state, forces = around.after(State.of(results[:4], time)), results[4:6]
            done = mark
            with self._surface.knowing(state, Known(*results[6:])):
                yield state

    def _run(self, time: float, go: Tensor, state: State, forces: Sequence[Tensor]) -> Any:
        """`_step` for the pair weight at this time."""
        weight, inputs = self._integrator.pair_weight(time), (go, *state.tensors(), *forces)
        key = weight, state.positions.shape
        if key not in self._graphs:
            with fixed_parameters(anew=True):  # a table that is derived in the trace has no values
                self._derive_tables(state)
                self._graphs[key] = _compile(partial(self._step, weight), inputs)
        return self._graphs[key](*inputs)

    @torch.enable_grad()
    def _derive_tables(self, state: State) -> None:
        """Those of a force field, which many boxes would derive anew for each chunk."""
        for module in self._surface.force_field.modules():
            if isinstance(module, ForceField):
                module(state.positions[0, 0, 0])

    def _step(self, weight: float, go: Tensor, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        """A state and its forces → the next, its forces, and what is known of it.

        Unless `go`, those last are for the given state.
        """
        state, found = State.of(tensors[:4], 0.0), list[Any]()

        def forces(positions: Tensor, photon_q: Tensor, _: float) -> tuple[Tensor, Tensor]:
            if positions is state.positions:
                return tensors[4], tensors[5]
            place = positions.where(go, state.positions), photon_q.where(go, state.photon_q)
            found.extend(self._surface.evaluate(*place, weight, differentiable=False))
            return found[0], found[1]

        results = *self._integrator(state, forces).tensors(), *found[:2], *found[2]
        return tuple(x if x is None else x.contiguous() for x in results)


def _compile(function: Graph, inputs: Sequence[Tensor]) -> Graph:
    function(*inputs)  # so that derived tables are made now, and not at every step
    try:
        traced = make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs)
    except (RuntimeError, TypeError, InputError) as error:
        raise InputError(
            'dynamics.backend = "compile" needs a step that never reads a tensor\'s values, as '
            f'neighbour lists and calculators do. Use "torch". ({str(error).splitlines()[0][:150]})'
        ) from error
    traced.graph.eliminate_dead_code()
    held = _held_as_inputs(traced)
    forms = ((x.shape, x.stride(), x.dtype, x.device) for x in (*inputs, *held))
    key = traced.code, *forms
    if key not in _compiled:
        logging.getLogger("torchcav").warning(
            "torchcav is compiling the step with torch.compile, which takes about two minutes."
        )
        _compiled[key] = torch.compile(traced, fullgraph=True, dynamic=False)
    graph = _compiled[key]

    @torch.no_grad()
    def run(*tensors: Tensor) -> Sequence[Any]:
        return graph(*tensors, *held)

    return run


def _held_as_inputs(traced: torch.fx.GraphModule) -> list[Tensor]:
    """Turns the tensors that a graph holds into its last inputs, and returns them."""
    graph, held = traced.graph, []
    last = graph.find_nodes(op="placeholder")[-1]
    for node in graph.find_nodes(op="get_attr"):
        held.append(getattr(traced, node.target).detach())
        with graph.inserting_after(last):
            last = graph.placeholder(f"held_{len(held)}")
        node.replace_all_uses_with(last)
        graph.erase_node(node)
    graph.set_codegen(torch.fx.graph.CodeGen())
    traced.recompile()
    return held
