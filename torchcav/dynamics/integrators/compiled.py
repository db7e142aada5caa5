"""The torch step as one graph under `torch.compile`, for rollouts that need no gradient.

The step is traced, together with the autograd of its forces, on tensors that have no values. So the
graph never waits for the device, and a module that reads a tensor's values is refused. Every tensor
that the modules hold becomes an input of the graph, and each rollout traces anew, so a compiled
step never uses old parameters.
"""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from torchcav.dynamics.forces.evaluator import CachedValues, ForceEvaluator
from torchcav.dynamics.integrators.verlet import VelocityVerlet, continues
from torchcav.errors import InputError
from torchcav.parameters import fixed_parameters
from torchcav.state import State

Graph = Callable[..., Sequence[Any]]

_compiled: dict[Any, Graph] = {}  # by the graph's code and the form of its inputs


class CompiledStep:
    """A `Step` that tracks no gradients. Baths and drives stay outside its graph."""

    def __init__(self, evaluator: ForceEvaluator, integrator: VelocityVerlet) -> None:
        self._evaluator, self._integrator = evaluator, integrator
        self._graphs: dict[Any, Graph] = {}
        self._last: State | None = None
        self._forces: Sequence[Tensor] = ()

    def __call__(self, state: State, complete: bool, observed: bool) -> State:
        if not continues(self._last, state):
            # The first forces come from the same graph, so that a rollout can be split anywhere.
            self._forces = state.map(torch.zeros_like).tensors()[::2]
            self._forces = self._run(state.time, False, state)[4:6]
        time = self._integrator.after(state.time)
        results = self._run(time, True, state)
        self._last, self._forces = State.of(results[:4], time), results[4:6]
        self._evaluator.remember(results[0], results[2], CachedValues(results[6], results[7:]))
        return self._last

    def _run(self, time: float, move: bool, state: State) -> Any:
        """Calls the compiled form of `_step`, for the pair weight at this time."""
        weight, go = self._integrator.pair_weight(time), state.positions.new_full((), move).bool()
        inputs = go, *(x.detach().contiguous() for x in (*state.tensors(), *self._forces))
        key = weight, state.positions.shape
        if key not in self._graphs:
            with fixed_parameters(anew=True):  # A table that is derived in the trace has no values.
                self._derive_tables(state)
                self._graphs[key] = _compile(partial(self._step, weight), inputs)
        return self._graphs[key](*inputs)

    @torch.enable_grad()
    def _derive_tables(self, state: State) -> None:
        """Derives those of the pair terms, which many boxes would derive anew for each chunk."""
        for term in self._evaluator.terms:
            if term.has_pairs:
                term.energy(state.positions[0, 0, 0])

    def _step(self, weight: float, go: Tensor, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        """Maps a state and its forces to the next state, its forces and its cached values.

        Unless `go`, those forces and values are for the given state instead.
        """
        state, found = State.of(tensors[:4], 0.0), list[Any]()

        def forces(positions: Tensor, photon_q: Tensor, _: float) -> tuple[Tensor, Tensor]:
            if positions is state.positions:
                return tensors[4], tensors[5]
            place = positions.where(go, state.positions), photon_q.where(go, state.photon_q)
            found.extend(self._evaluator.evaluate(*place, weight, graph=False))
            return found[0], found[1]

        end = self._integrator(state, forces).tensors()
        results = *end, *found[:2], found[2].properties, *found[2].energies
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
