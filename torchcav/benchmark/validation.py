"""Compares a device with plain torch on the CPU, and with itself."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.benchmark.systems import Case, Target
from torchcav.errors import AccuracyWarning
from torchcav.runs.protocol import run
from torchcav.runs.runner import Progress
from torchcav.simulation import Simulation
from torchcav.state import State

Values = Sequence[Tensor]
_TOLERANCES = {"mixed": 1e-4, "double": 1e-9}  # relative to the largest value
_STRIDE = 2
_STEPS, _LARGE_STEPS, _GRADIENT_STEPS = 16, 4, 6
_RUN = {"dynamics.equilibrate": "2 fs", "dynamics.duration": "12 fs", "dynamics.trajectories": 2}
_RUN |= {"output.every": "2 fs", "output.checkpoint_every": "4 fs", "dynamics.thermostat": True}


class _Stop(Exception):
    """Interrupts a run on purpose."""


def validate(case: Case, targets: Sequence[Target], large: bool) -> Iterator[dict[str, Any]]:
    """Yields a row for each target and check, with its relative `error` and whether it `passed`.

    A check that raises an error has failed, and its row gives the message as `problem`. A large box
    gets fewer steps and no gradient, because plain torch is slow for it.
    """
    steps, start = _LARGE_STEPS if large else _STEPS, cache(case.start)
    tolerance = _TOLERANCES[case.changes.get("dynamics.precision", "mixed")]
    trajectory = partial(_trajectory, steps=steps)

    @cache
    def expected(compute: Callable[..., Values]) -> Values:
        return compute(case.on(Target("cpu", "torch", "torch")), start())

    def found(compute: Callable[..., Any], target: Target, state: State | None = None) -> Any:
        simulation = case.on(target)
        return compute(simulation, (state or start()).map(lambda x: x.to(simulation.masses.device)))

    def against_torch(compute: Callable[..., Values], target: Target) -> float:
        return _difference(found(compute, target), expected(compute))

    def twice(target: Target) -> float:
        return _difference(found(trajectory, target), found(trajectory, target))

    def resumed(target: Target) -> float:
        if not large:
            return _difference(_stored(case, target, stop=True), _stored(case, target, stop=False))
        half, whole = partial(_end, steps=steps // 2), partial(_end, steps=steps)
        ends = found(half, target, found(half, target)), found(whole, target)
        return _difference(*(end.tensors() for end in ends))

    compared: dict[str, Callable[..., Values]] = {"forces": _forces, "trajectory": trajectory}
    compared |= {} if large else {"gradient": _gradient}
    for target in targets:
        checks: list[tuple[str, Callable[[Target], float], float]]
        checks = [(name, partial(against_torch, x), tolerance) for name, x in compared.items()]
        if target.kernels != "torch":  # On a GPU, plain torch adds numbers in any order.
            checks += [("repeat", twice, 0.0), ("resume", resumed, 0.0)]
        for name, check, limit in checks:
            row = {"kernels": target.kernels, "device": target.device, "system": case.name}
            yield row | {"check": name} | _outcome(partial(check, target), limit)


def _outcome(check: Callable[[], float], tolerance: float) -> dict[str, Any]:
    error, problem = math.nan, None
    try:
        error = check()
    except Exception as failure:  # A driver or a compiler may fail in any way.
        problem = f"{type(failure).__name__}: {failure}"
    found = {"error": error if math.isfinite(error) else None, "tolerance": tolerance}
    return found | {"passed": error <= tolerance, "problem": problem}


def _difference(found: Values, expected: Values) -> float:
    """Returns the worst difference of two tensors, relative to the largest value of the second."""
    pairs = ((x.cpu(), y.cpu()) for x, y in zip(found, expected, strict=True))
    errors = [(x - y).abs().max() / y.abs().max().clamp(min=1e-30) for x, y in pairs]
    return float(torch.stack(errors).max())  # This keeps a NaN, which Python's max may drop.


def _forces(simulation: Simulation, state: State) -> Values:
    return simulation.forces(state)


def _trajectory(simulation: Simulation, state: State, steps: int) -> Values:
    """Returns how far each part of the state has moved, at every second step of a thermostat."""
    _, seen = simulation.rollout(state, steps, State.tensors, _STRIDE, thermostat=True)
    return [later - first for later, first in zip(seen, state.tensors(), strict=True)]


def _end(simulation: Simulation, state: State, steps: int) -> State:
    return simulation.rollout(state, steps, thermostat=True)[0]


def _gradient(simulation: Simulation, state: State) -> Values:
    """Returns the gradient of the final kinetic energy by the first positions and the coupling."""
    cavity: Any = simulation.cavity
    variables = state.positions.clone().requires_grad_(), cavity.coupling.requires_grad_()
    end, _ = simulation.rollout(state.replace(positions=variables[0]), _GRADIENT_STEPS)
    kinetic = simulation.integrator.kinetic(end.momenta).sum() + end.photon_p.square().sum() / 2
    return torch.autograd.grad(kinetic, variables)


def _stored(case: Case, target: Target, stop: bool) -> Values:
    """Returns the frames and the end of a short run. With `stop`, it is stopped and resumed."""

    def interrupt(now: Progress) -> None:
        if now.done > now.total / 3:
            raise _Stop

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The run is too small to mean anything.
        go = partial(run, case.preset, Path(folder), case.keys(target) | _RUN, sharded=False)
        if stop:
            with suppress(_Stop):
                go(progress=interrupt)
        done = go(resume=True)
        frames = done.photon_q, done.dipole, done.heat, *done.energies.values()
        return *(
            torch.tensor(np.asarray(x)).double() for x in frames
        ), *done.final_state().tensors()
