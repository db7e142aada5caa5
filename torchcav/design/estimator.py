"""The gradient of an objective, by linear response, by the exact adjoint or by paired runs."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcav.analysis.bands import Bands, vibrational_bands
from torchcav.analysis.observables import Trajectories
from torchcav.analysis.response import LinearResponse, linear_response
from torchcav.design.variables import Free, Variables
from torchcav.dynamics.gradients.chaos import LARGEST_GROWTH, growths_collected
from torchcav.dynamics.initialization import opening_state
from torchcav.dynamics.start_adaptation import reequilibrated
from torchcav.errors import InputError, NoiseWarning, suggestion
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import PICOSECOND

Objective = Callable[[Any], Tensor]  # Trajectories or LinearResponse → a scalar

METHODS = "linear-response", "adjoint", "paired"
_MOST_BOXES = 2048  # in one batch of the perturbed copies of paired runs


class Value(NamedTuple):
    """An estimate of the objective.

    Attributes:
        mean: the mean over the samples.
        error: its standard error, which is 0 for linear response.
    """

    mean: float
    error: float


@dataclass(frozen=True, eq=False)
class Gradient:
    """The value of an objective, and its derivatives by the variables.

    Attributes:
        objective: the `mean` of the objective over the samples, and its standard `error`.
        gradient: `[variable]`, the mean derivative by each variable in atomic units.
        error: `[variable]`, the standard error of `gradient`.
        chaos: the factor by which chaos amplified the adjoint, or 0 if that was not measured.
        noise: a text that says why the gradient cannot be trusted and what to use instead, or None.
    """

    objective: Value
    gradient: Tensor
    error: Tensor
    chaos: float = 0.0
    noise: str | None = None


class Estimator:
    """Estimates the gradient of an objective by some parameters, with its standard error.

    Call it to get a `Gradient`, or pass it to `optimize`. The methods `"adjoint"` and `"paired"`
    sample: they settle each replica under the thermostat, apply the config's kick, and run one
    trajectory. The next call continues from the settled state. The simulation is never changed. All
    times are in atomic units.

    Args:
        simulation: the system whose parameters are varied.
        free: the parameters that may change, with their bounds.
        objective: maps a `LinearResponse`, or for the sampling methods `Trajectories`, to a scalar
            tensor.
        method: `"linear-response"` differentiates the prediction, and runs no trajectories in the
            cavity. `"adjoint"` backpropagates through trajectories of up to about 1.5 ps.
            `"paired"` takes central differences between runs with the same noise.
        duration: the length of each trajectory.
        samples: how often the objective is evaluated. The spread gives the standard errors.
        pool: the number of replicas whose observables are averaged in one sample.
        settle: the time under the thermostat before each trajectory. It is differentiated too, so
            that the start states follow the parameters.
        equilibrate: the time under the thermostat at the very start, if no `state` is given.
        state: equilibrated replicas, `samples * pool` of them. By default they are made.

    Attributes:
        variables: the free numbers as one vector. It has `names()`, and the tensors `start`, `low`
            and `high`.
        bare: internal. `optimize` sets it when it resumes a design that was begun with the bare
            kick and the bare photon energies.

    Example:
        ```python
        sim, cm = tc.load("cavity0"), tc.units.WAVENUMBER
        estimator = tc.Estimator(
            sim,
            [tc.Free("cavity.frequency", 2200 * cm, 2500 * cm)],
            lambda seen: seen.spectrum().peak_position(2000, 2700),
            "adjoint",
            duration=0.05 * tc.units.PICOSECOND,
            samples=2,
            settle=0,
            equilibrate=0,
        )
        found = estimator.estimate()
        print(found.gradient * cm, found.error * cm)
        ```
    """

    def __init__(
        self,
        simulation: Simulation,
        free: Sequence[Free],
        objective: Objective,
        method: str,
        *,
        duration: float = PICOSECOND,
        samples: int = 8,
        pool: int = 1,
        settle: float = 0.3 * PICOSECOND,
        equilibrate: float = 3 * PICOSECOND,
        state: State | None = None,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"there is no method {method!r}. {suggestion(str(method), METHODS)}")
        if not (isinstance(samples, int) and isinstance(pool, int) and samples > 1 and pool > 0):
            raise InputError("samples must be 2 or more, to give an error, and pool 1 or more")
        if not all(0 <= time < float("inf") for time in (duration, settle, equilibrate)):
            raise InputError("duration, settle and equilibrate must be finite, and not negative")
        replicas = samples * pool if state is None else len(state.positions)
        if method != "linear-response" and replicas != samples * pool:
            raise InputError(
                f"the state has {replicas} replicas, but samples × pool is {samples * pool}"
            )
        self.simulation, self.variables = simulation, Variables(simulation, free)
        self.objective, self.method = objective, method
        self.duration, self.samples, self.pool = duration, samples, pool
        self.settle, self.equilibrate = settle, equilibrate
        self.state = None if state is None else state.map(torch.detach)
        self.bare = False
        self._bands: Bands | None = None

    def __call__(self, values: Tensor | None = None) -> Gradient:
        """Estimates the gradient, and issues a `NoiseWarning` if it cannot be told from noise.

        Args:
            values: `[variable]`, the values of the variables in atomic units. By default they are
                those of the simulation.

        Returns:
            The objective and its gradient, with standard errors.
        """
        found = self.estimate(values)
        if found.noise:
            warnings.warn(found.noise, NoiseWarning, stacklevel=2)
        return found

    def estimate(self, values: Tensor | None = None) -> Gradient:
        """Estimates the gradient as a call does, but issues no warning.

        Args:
            values: as for a call.

        Returns:
            The objective and its gradient. The text of any warning is in its `noise`.
        """
        values = self._checked(values)
        if self.method == "linear-response":
            with torch.enable_grad():
                value = self._score(self._response(values.requires_grad_()))
                gradient = _gradient(value, values)
            return Gradient(Value(value.item(), 0.0), gradient, torch.zeros_like(gradient))
        with growths_collected() as growths:
            scores, each = (self._adjoint if self.method == "adjoint" else self._paired)(values)
        error = each.std(0) / self.samples**0.5
        found = Gradient(_mean(scores), each.mean(0), error, max(growths, default=0.0))
        return replace(found, noise=self._noise(found))

    @torch.no_grad()
    def observe(self, values: Tensor | None = None) -> tuple[Value, Trajectories | LinearResponse]:
        """Evaluates the objective without its gradient.

        Args:
            values: as for a call.

        Returns:
            The objective with its standard error, and the trajectories or the response from which
                it was computed.
        """
        values = self._checked(values)
        if self.method == "linear-response":
            response = self._response(values)
            return Value(self._score(response).item(), 0.0), response
        self.state, seen = self._run(self.simulation, values, self._start(values))
        return _mean(self._scores(seen)), seen

    def _checked(self, values: Tensor | None) -> Tensor:
        start = self.variables.start
        values = start if values is None else torch.as_tensor(values).to(start)
        if values.shape != start.shape or not values.isfinite().all():
            raise InputError(f"expected {len(start)} finite values, got {values}")
        return values.detach().clone()

    def _response(self, values: Tensor) -> LinearResponse:
        if self._bands is None:
            with torch.no_grad():
                self.state = self.state or opening_state(system_of(self.simulation), 1)
                self._bands = vibrational_bands(self.simulation, self.state)
        with self.variables.set_to(values):
            bands = self._bands
            if self.variables.molecular:
                moved = vibrational_bands(self.simulation, self.state, thermal=False)
                # If harmonic bands have merged or split, the bands must be measured again.
                bands = bands.following(moved) or vibrational_bands(self.simulation, self.state)
            return linear_response(self.simulation, bands)

    @torch.no_grad()
    def _start(self, values: Tensor) -> State:
        """Returns the state to settle from, with photons redrawn if `values` leave them too hot."""
        if self.state is None:
            state = opening_state(system_of(self.simulation), self.samples * self.pool)
            steps = round(self.equilibrate / self.simulation.timestep)
            self.state, _ = self.simulation.rollout(state, steps, thermostat=True)
        if not self.settle:
            return self.state
        with self.variables.set_to(values):  # a jump of the coupling can add hundreds of kT
            return reequilibrated(self.state, system_of(self.simulation))

    def _run(
        self, simulation: Simulation, values: Tensor, state: State, copies: int = 1
    ) -> tuple[State, Trajectories]:
        """Settles and kicks `state` at these values. Returns the settled state and the run."""
        with self.variables.set_to(values):
            steps = round(self.settle / simulation.timestep)
            settled, _ = simulation.rollout(state, steps, thermostat=True, copies=copies)
            start = settled
            if system_of(simulation).kicked_polarizations:
                start = simulation.kick(settled, bare=self.bare or None)
            seen = Trajectories.record(simulation, start, self.duration, copies=copies)
        return settled.map(torch.detach), replace(seen, bare=self.bare)

    @torch.enable_grad()
    def _adjoint(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the objective `[sample]` and its gradient `[sample, variable]`, by autograd.

        If all replicas share the parameters, a batch would give only one gradient. Each sample then
        runs alone, with a seed of its own.
        """
        state = self._start(values)
        if self.variables.by_replica:
            own = values.repeat(self.samples, 1).requires_grad_()
            by_replica = own.repeat_interleave(self.pool, 0)
            self.state, seen = self._run(self.simulation, by_replica, state)
            scores = self._scores(seen)
            return scores.detach(), _gradient(scores.sum(), own)
        reseeded, ends, found = copy.copy(self.simulation), [], []
        groups = zip(*(x.split(self.pool) for x in state.tensors()), strict=True)
        for sample, group in enumerate(groups):
            reseeded.seed = (self.simulation.seed + (sample + 1) * 2**40) % 2**63
            settled, seen = self._run(
                reseeded, values.requires_grad_(), State.of(group, state.time)
            )
            score = self._score(seen)
            ends.append(settled.tensors())
            found.append((score.detach(), _gradient(score, values)))
        self.state = State.of(map(torch.cat, zip(*ends, strict=True)), settled.time)
        scores, gradients = map(torch.stack, zip(*found, strict=True))
        return scores, gradients

    @torch.no_grad()
    def _paired(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the same as `_adjoint`, by central differences.

        Copies of the state run at `values`, and one step above and below for each variable.
        """
        state, variables, count = self._start(values), self.variables, len(values)
        above = torch.minimum(values + variables.step, torch.maximum(values, variables.high))
        below = torch.maximum(values - variables.step, torch.minimum(values, variables.low))
        points = values.repeat(1 + 2 * count, 1)
        points[1 : 1 + count].diagonal().copy_(above)
        points[1 + count :].diagonal().copy_(below)
        replicas = len(state.positions)
        boxes = replicas * self.simulation.beads * self.simulation.shard.boxes
        batches = points.split(max(1, _MOST_BOXES // boxes) if variables.by_replica else 1)
        ends, scores = [], []
        for batch in batches:
            own = batch.repeat_interleave(replicas, 0) if len(batch) > 1 else batch[0]
            copies = State.of((torch.cat([x] * len(batch)) for x in state.tensors()), state.time)
            settled, seen = self._run(self.simulation, own, copies, len(batch))
            ends.append(settled.map(lambda x: x[:replicas].clone()))
            scores.append(self._scores(seen))
        self.state = ends[0]
        middle, upper, lower = torch.cat(scores).view(-1, self.samples).split((1, count, count))
        return middle[0], (upper - lower).T / (above - below)

    def _scores(self, seen: Trajectories) -> Tensor:
        return torch.stack([self._score(group) for group in seen.split(self.pool)])

    def _score(self, seen: Trajectories | LinearResponse) -> Tensor:
        score = self.objective(seen)
        if isinstance(score, Tensor) and score.numel() == 1 and score.isfinite().all():
            return score.reshape(()).double()
        raise InputError(f"the objective must return one finite number as a tensor, got {score}")

    def _noise(self, found: Gradient) -> str | None:
        """Returns a warning's text if chaos or the standard error makes the gradient useless."""
        span = self.variables.high - self.variables.low
        spread = float((found.error * span).norm() / (found.gradient * span).norm())
        measured = f"its standard error over {self.samples} samples is {spread:.0%} of it"
        if not found.chaos < LARGEST_GROWTH:
            return (
                f"this gradient is noise: chaos has amplified it {found.chaos:.2g} times, and "
                f'{measured}. Use the method "paired", or a shorter duration.'
            )
        if spread > 0.5:
            other = '"paired"' if self.method == "adjoint" else "a larger step"
            return (
                f"this gradient cannot be told from zero: {measured}. Unless this is an optimum, "
                f'take more samples, {other}, or the method "linear-response".'
            )
        return None


def _mean(scores: Tensor) -> Value:
    return Value(scores.mean().item(), scores.std().item() / len(scores) ** 0.5)


def _gradient(score: Tensor, values: Tensor) -> Tensor:
    gradient = None
    if score.requires_grad:
        (gradient,) = torch.autograd.grad(score, values, allow_unused=True)
    if gradient is None:
        raise InputError(
            "the objective has no gradient in the free parameters. Build it from tensors, not from "
            'floats or peaks(); the method "paired" takes any objective.'
        )
    if not gradient.isfinite().all():
        advice = 'Check the objective, or use the method "paired".'
        raise InputError(f"the gradient is not finite. {advice}")
    return gradient
