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
_MOST_BOXES = 2048  # in one batch of perturbed copies


class Value(NamedTuple):
    """A mean over samples and its standard error, which is 0 for linear response."""

    mean: float
    error: float


@dataclass(frozen=True, eq=False)
class Gradient:
    """An objective and its derivatives by the variables, in atomic units.

    Attributes:
        gradient, error: [variable], the mean over samples and its standard error.
        chaos: how many times chaos amplified the adjoint, or 0 where that was not measured.
        noise: why the gradient cannot be trusted and what to use instead, or None.
    """

    objective: Value
    gradient: Tensor
    error: Tensor
    chaos: float = 0.0
    noise: str | None = None


class Estimator:
    """Call it for the gradient of `objective` by the `free` parameters. Times are in atomic units.

    The sampling methods settle each replica under the thermostat, apply the config's kick, and
    run one trajectory. The next call goes on from the settled state. The simulation never changes.

    Args:
        objective: maps `Trajectories`, or a `LinearResponse`, to a scalar tensor.
        method: "linear-response", "adjoint" or "paired".
        samples: how often the objective is evaluated; their spread gives the errors.
        pool: the replicas in one sample.
        settle: this is differentiated too, so that the start states follow the parameters.
        state: equilibrated replicas, samples × pool of them. By default they are made, in a time
            of `equilibrate`.

    Attributes:
        variables: `names()`, and the vectors `start`, `low` and `high`.
        bare: for the package's own use. `optimize` sets it when it resumes a design that was begun
            with the bare kick and the bare photon energies.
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
        if state is not None and method != METHODS[0] and len(state.positions) != samples * pool:
            raise InputError(
                f"the state has {len(state.positions)} replicas, "
                f"but samples × pool is {samples * pool}"
            )
        self.simulation, self.variables = simulation, Variables(simulation, free)
        self.objective, self.method = objective, method
        self.duration, self.samples, self.pool = duration, samples, pool
        self.settle, self.equilibrate = settle, equilibrate
        self.state = None if state is None else state.map(torch.detach)
        self.bare = False
        self._bands: Bands | None = None

    def __call__(self, values: Tensor | None = None) -> Gradient:
        """At these `values` [variable], by default the start. It warns if the result is noise."""
        found = self.estimate(values)
        if found.noise:
            warnings.warn(found.noise, NoiseWarning, stacklevel=2)
        return found

    def estimate(self, values: Tensor | None = None) -> Gradient:
        """As a call, but with no warning."""
        values = self._checked(values)
        if self.method == "linear-response":
            with torch.enable_grad():
                value = self._score(self._response(values.requires_grad_()))
                gradient = _slope(value, values)
            return Gradient(Value(value.item(), 0.0), gradient, torch.zeros_like(gradient))
        with growths_collected() as growths:
            scores, slopes = (self._adjoint if self.method == "adjoint" else self._paired)(values)
        error = slopes.std(0) / self.samples**0.5
        found = Gradient(_mean(scores), slopes.mean(0), error, max(growths, default=0.0))
        return replace(found, noise=self._noise(found))

    @torch.no_grad()
    def observe(self, values: Tensor | None = None) -> tuple[Value, Trajectories | LinearResponse]:
        """The objective with no gradient, and what it saw."""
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
                # If bands have merged or parted, they must be measured again.
                bands = bands.following(moved) or vibrational_bands(self.simulation, self.state)
            return linear_response(self.simulation, bands)

    @torch.no_grad()
    def _start(self, values: Tensor) -> State:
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
        """The settled state, and the trajectories from there."""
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
        """The objective [sample] and its gradient [sample, variable]."""
        state = self._start(values)
        if self.variables.by_replica:
            own = values.repeat(self.samples, 1).requires_grad_()
            self.state, seen = self._run(
                self.simulation, own.repeat_interleave(self.pool, 0), state
            )
            scores = self._scores(seen)
            return scores.detach(), _slope(scores.sum(), own)
        # A shared parameter has one gradient, so each sample runs alone, with noise of its own.
        twin, ends, found = copy.copy(self.simulation), [], []
        for sample, group in enumerate(
            zip(*(x.split(self.pool) for x in state.tensors()), strict=True)
        ):
            twin.seed = (self.simulation.seed + (sample + 1) * 2**40) % 2**63
            settled, seen = self._run(twin, values.requires_grad_(), State.of(group, state.time))
            score = self._score(seen)
            ends.append(settled.tensors())
            found.append((score.detach(), _slope(score, values)))
        self.state = State.of(map(torch.cat, zip(*ends, strict=True)), settled.time)
        scores, slopes = map(torch.stack, zip(*found, strict=True))
        return scores, slopes

    @torch.no_grad()
    def _paired(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """As `_adjoint`. Copies of the state run at the values, and a step above and below each."""
        state, variables, count = self._start(values), self.variables, len(values)
        above = torch.minimum(values + variables.step, torch.maximum(values, variables.high))
        below = torch.maximum(values - variables.step, torch.minimum(values, variables.low))
        points = values.repeat(1 + 2 * count, 1)
        points[1 : 1 + count].diagonal().copy_(above)
        points[1 + count :].diagonal().copy_(below)
        replicas, boxes = (
            len(state.positions),
            state.positions.shape[:2].numel() * self.simulation.shard.boxes,
        )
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
        if not (isinstance(score, Tensor) and score.numel() == 1 and score.isfinite().all()):
            raise InputError(
                f"the objective must return one finite number as a tensor, got {score}"
            )
        return score.reshape(()).double()

    def _noise(self, found: Gradient) -> str | None:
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


def _slope(score: Tensor, values: Tensor) -> Tensor:
    slope = (
        torch.autograd.grad(score, values, allow_unused=True)[0] if score.requires_grad else None
    )
    if slope is None:
        raise InputError(
            "the objective has no gradient in the free parameters. Build it from tensors, not from "
            'floats or peaks(); the method "paired" takes any objective.'
        )
    if not slope.isfinite().all():
        raise InputError(
            'the gradient is not finite. Check the objective, or use the method "paired".'
        )
    return slope
