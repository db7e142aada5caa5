"""Minimizes an objective within bounds, with any torch optimizer."""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.cavity.numbering import Mode
from torchcav.config.sources import Source
from torchcav.design import progress_file
from torchcav.design.estimator import Estimator, Gradient
from torchcav.design.progress_file import DESIGN_FILE, FROM_MINIMUM, HISTORY_FILE, Standing
from torchcav.design.result import Design
from torchcav.dynamics.gradients.chaos import LARGEST_GROWTH
from torchcav.errors import AccuracyWarning, InputError, NoiseWarning
from torchcav.formats.files import write_picture
from torchcav.runs.folder import claim, continues
from torchcav.simulation import system_of

OptimizerMaker = Callable[[Iterable[Tensor]], torch.optim.Optimizer]

PLOT_FILE, CONFIG_FILE, FORCE_FIELD_FILE = "design.png", "config.toml", "force_field.toml"
_MOST_CHAOTIC = 3  # gradients in a row that are skipped before the design gives up


def adam(rate: float = 0.08) -> OptimizerMaker:
    """With a short memory, since a design has few steps."""
    return lambda variables: torch.optim.Adam(variables, rate, betas=(0.5, 0.8), eps=1e-30)


def optimize(
    estimator: Estimator,
    iterations: int = 30,
    optimizer: OptimizerMaker | None = None,
    *,
    decay: bool = True,
    output: Source | None = None,
    resume: bool = False,
    overwrite: bool = False,
    mode: Mode = 1,
    label: Mapping[str, Any] | None = None,
    progress: Callable[[int, Gradient], None] | None = None,
) -> Design:
    """Minimizes the estimator's objective. The simulation is left as it was.

    Args:
        optimizer: makes a torch optimizer from a list of tensors. They run from 0 at each lower
            bound to 1 at the upper. The default is Adam, with a learning rate of 0.08.
        decay: lower the learning rate to zero along half a cosine.
        output: a folder for the history, a plot, and a checkpoint after every iteration.
        resume, overwrite: as for `run`.
        mode: the photon mode whose spectrum the plot shows.
        label: what else must be the same on resuming, since functions cannot be compared.
        progress: called after each iteration, with its number from 1.
    """
    if not isinstance(iterations, int) or iterations < 1:
        raise InputError(f"iterations must be a whole number of at least 1, got {iterations!r}")
    if (resume and overwrite) or ((resume or overwrite) and output is None):
        raise InputError("resume and overwrite exclude each other, and each needs an output folder")
    variables = estimator.variables
    span, names = variables.high - variables.low, variables.names()
    folder = None if output is None else Path(output).expanduser().absolute()
    definition = {
        **_definition(estimator),
        "iterations": iterations,
        "decay": decay,
        **(label or {}),
    }
    with claim(folder) if folder else nullcontext():
        standing, estimator.bare = Standing((variables.start - variables.low) / span), False
        if folder and _holds_design(folder, resume, overwrite):
            estimator.bare = progress_file.began_bare(folder)
            definition = _with_bare_photons(definition) if estimator.bare else definition
            standing = progress_file.load(folder, definition, span.device)
            estimator.state = standing.state
            if estimator.bare and estimator.method != "linear-response":
                warnings.warn(
                    f"the design in {folder} was begun when kicks and photon energies measured q "
                    "from 0, and it keeps that definition. In a polar liquid, start a new design.",
                    AccuracyWarning,
                    stacklevel=2,
                )
        descent = _Descent(estimator, standing, optimizer or adam())
        for done in range(len(standing.history), iterations):
            found = descent.step((1 + math.cos(math.pi * done / iterations)) / 2 if decay else 1)
            if folder:
                progress_file.save(folder, definition, names, standing)
            if progress:
                progress(done + 1, found)

        values, rows = descent.values(), np.array(standing.history)
        (after, seen_after), (before, seen_before) = map(estimator.observe, (values, None))
        tables = rows[:, :2], rows[:, 2 : 2 + len(names)]
        result = Design(names, values, variables.parameters(values), before, after, *tables)
        if folder:
            from torchcav.design.plot import plot_design  # loads matplotlib

            picture = plot_design(result, variables, seen_before, seen_after, mode)
            write_picture(folder / PLOT_FILE, picture)
    if not before.mean - after.mean > 2 * math.hypot(before.error, after.error):
        warnings.warn(
            f"the design is no better than its start, within two standard errors: the objective "
            f"went from {before.mean:.4g} ± {before.error:.2g} to {after.mean:.4g} ± "
            f"{after.error:.2g}. Take more samples, or check the bounds and the learning rate.",
            NoiseWarning,
            stacklevel=2,
        )
    return result


class _Descent:
    """Steps an optimizer, and keeps a `Standing` up to date."""

    def __init__(self, estimator: Estimator, standing: Standing, make: OptimizerMaker) -> None:
        self._estimator, self._standing = estimator, standing
        self._scaled = standing.scaled.requires_grad_()
        self._optimizer = make([self._scaled])
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise InputError("optimizer must make a torch optimizer from a list of tensors")
        self._rates = [group["lr"] for group in self._optimizer.param_groups]
        if standing.optimizer:
            self._optimizer.load_state_dict(standing.optimizer)

    def values(self) -> Tensor:
        variables = self._estimator.variables
        return torch.lerp(variables.low, variables.high, self._scaled.detach().clamp(0, 1))

    def step(self, pace: float) -> Gradient:
        """One step at `pace` times the learning rate. Returns its first gradient."""
        variables, seen = self._estimator.variables, []
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * pace

        def closure() -> float:
            seen.append((self.values(), found := self._sound_gradient()))
            self._scaled.grad = found.gradient * (variables.high - variables.low)
            return found.objective.mean

        self._optimizer.step(closure)
        self._scaled.detach().clamp_(0, 1)
        values, found = seen[0]
        columns = torch.cat((values, found.gradient, found.error)).cpu().numpy()
        self._standing.history.append(np.concatenate((found.objective, columns)))
        self._standing.optimizer = self._optimizer.state_dict()
        self._standing.state = self._estimator.state
        return found

    def _sound_gradient(self) -> Gradient:
        """Near an optimum a gradient may well be within its error, but it must not be chaos."""
        for _ in range(_MOST_CHAOTIC):
            found = self._estimator.estimate(self.values())
            if found.chaos < LARGEST_GROWTH:
                return found
        raise InputError(f"the design stops, since {_MOST_CHAOTIC} times in a row {found.noise}")


def _holds_design(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Whether there is one to resume."""
    if continues(folder / DESIGN_FILE, "a design", resume, overwrite):
        return True
    exists = (folder / DESIGN_FILE).exists()
    for name in (HISTORY_FILE, PLOT_FILE, CONFIG_FILE, FORCE_FIELD_FILE, DESIGN_FILE):
        if not exists and (folder / name).exists():
            raise InputError(f"a design would replace {folder / name}. Choose another folder.")
        (folder / name).unlink(missing_ok=True)
    return False


def _with_bare_photons(definition: dict[str, Any]) -> dict[str, Any]:
    """The definition as a design with bare photons stores it: its kick is bare without saying."""
    implied = FROM_MINIMUM, "kick.bare"
    return {key: value for key, value in definition.items() if not (key in implied and value)}


def _definition(estimator: Estimator) -> dict[str, Any]:
    simulation, variables = estimator.simulation, estimator.variables

    def digest(tensors: Iterable[Tensor]) -> str:
        return hashlib.sha256(b"".join(x.cpu().numpy().tobytes() for x in tensors)).hexdigest()

    keys = "method", "duration", "samples", "pool", "settle", "equilibrate"
    return {
        "the simulation's parameters": digest(x.detach() for x in simulation.parameters()),
        "the masses": digest((simulation.masses,)),
        "the dynamics": [simulation.timestep, simulation.thermostat.temperature, simulation.beads],
        "slow_every": simulation.integrator.slow_every,
        "seed": simulation.seed,
        "kick.bare": kick.bare if (kick := system_of(simulation).kick) else None,
        FROM_MINIMUM: True,
        "the free parameters": variables.names(),
        "their bounds or steps": digest((variables.low, variables.high, variables.step)),
        **{key: getattr(estimator, key) for key in keys},
    }
