"""Minimizes an objective within bounds, with any torch optimizer."""

import hashlib
import math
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
from torchcav.design.progress_file import DESIGN_FILE, FROM_MINIMUM, HISTORY_FILE, Checkpoint
from torchcav.design.result import Design
from torchcav.dynamics.gradients.chaos import LARGEST_GROWTH
from torchcav.errors import InputError, NoiseWarning, Notice
from torchcav.formats.files import write_picture
from torchcav.runs.folder import claim, continues
from torchcav.simulation import system_of

OptimizerMaker = Callable[[Iterable[Tensor]], torch.optim.Optimizer]

PLOT_FILE, CONFIG_FILE, FORCE_FIELD_FILE = "design.png", "config.toml", "force_field.toml"
_MOST_CHAOTIC = 3  # a design gives up after this many chaotic gradients in a row


def adam(rate: float = 0.08) -> OptimizerMaker:
    """Returns a function that makes an Adam optimizer with a short memory, for a few steps."""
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
    """Minimizes an estimator's objective within the bounds of its free parameters.

    The simulation is left as it was; `apply` of the result changes it. A `NoiseWarning` is issued
    if the design ends no better than it started.

    Args:
        estimator: gives the objective and its gradient.
        iterations: the number of steps of the optimizer.
        optimizer: a function that makes a torch optimizer from a list of tensors. These run from 0
            at each lower bound to 1 at the upper. The default is Adam, with a learning rate of
            0.08.
        decay: whether to lower the learning rate to zero along half a cosine.
        output: a folder for the history, a plot, and a checkpoint after every iteration.
        resume: whether to continue the design that is stored in `output`.
        overwrite: whether to replace the design that is stored in `output`.
        mode: the photon mode whose spectrum the plot shows.
        label: further values that must be the same on resuming. Use it to describe the objective
            and the optimizer, since functions cannot be compared.
        progress: called after each iteration with its number, counted from 1, and its gradient.

    Returns:
        The designed `values`, the objective `before` and `after`, and the `history`.

    Example:
        ```python
        sim, cm = tc.load("cavity0"), tc.units.WAVENUMBER
        estimator = tc.Estimator(
            sim,
            [tc.Free("cavity.frequency", 2200 * cm, 2500 * cm)],
            lambda response: (response.spectrum().peak_position(2340, 2700) - 2450) ** 2,
            "linear-response",
        )
        design = tc.optimize(estimator, iterations=5)
        print(design.values / cm, design.before.mean, design.after.mean)
        design.apply(sim)
        ```
    """
    if not isinstance(iterations, int) or iterations < 1:
        raise InputError(f"iterations must be a whole number of at least 1, got {iterations!r}")
    if (resume and overwrite) or ((resume or overwrite) and output is None):
        raise InputError("resume and overwrite exclude each other, and each needs an output folder")
    variables = estimator.variables
    span, names = variables.high - variables.low, variables.names()
    folder = None if output is None else Path(output).expanduser().absolute()
    definition = _definition(estimator) | {"iterations": iterations, "decay": decay}
    definition.update(label or {})
    with claim(folder) if folder else nullcontext():
        checkpoint, estimator.bare = Checkpoint((variables.start - variables.low) / span), False
        if folder and _holds_design(folder, resume, overwrite):
            estimator.bare = progress_file.began_bare(folder)
            if estimator.bare:  # Older designs were always bare, and did not store that.
                implied = FROM_MINIMUM, "kick.bare"
                definition = {k: v for k, v in definition.items() if not (k in implied and v)}
            checkpoint = progress_file.load(folder, definition, span.device)
            estimator.state = checkpoint.state
            if estimator.bare and estimator.method != "linear-response":
                Notice(
                    f"the design in {folder} was begun when kicks and photon energies measured q "
                    "from 0, and it keeps that definition. In a polar liquid, start a new design."
                ).warn()
        descent = _Descent(estimator, checkpoint, optimizer or adam())
        for done in range(len(checkpoint.history), iterations):
            found = descent.step((1 + math.cos(math.pi * done / iterations)) / 2 if decay else 1)
            if folder:
                progress_file.save(folder, definition, names, checkpoint)
            if progress:
                progress(done + 1, found)

        values, rows = descent.values(), np.array(checkpoint.history)
        (after, seen_after), (before, seen_before) = map(estimator.observe, (values, None))
        tables = rows[:, :2], rows[:, 2 : 2 + len(names)]
        result = Design(names, values, variables.parameters(values), before, after, *tables)
        if folder:
            from torchcav.design.plot import plot_design  # loads matplotlib

            picture = plot_design(result, variables, seen_before, seen_after, mode)
            write_picture(folder / PLOT_FILE, picture)
    if not before.mean - after.mean > 2 * math.hypot(before.error, after.error):
        Notice(
            f"the design is no better than its start, within two standard errors: the objective "
            f"went from {before.mean:.4g} ± {before.error:.2g} to {after.mean:.4g} ± "
            f"{after.error:.2g}. Take more samples, or check the bounds and the learning rate.",
            NoiseWarning,
        ).warn()
    return result


class _Descent:
    """Steps a torch optimizer within the bounds, and keeps a `Checkpoint` up to date."""

    def __init__(self, estimator: Estimator, checkpoint: Checkpoint, make: OptimizerMaker) -> None:
        self._estimator, self._checkpoint = estimator, checkpoint
        self._scaled = checkpoint.scaled.requires_grad_()
        self._optimizer = make([self._scaled])
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise InputError("optimizer must make a torch optimizer from a list of tensors")
        self._rates = [group["lr"] for group in self._optimizer.param_groups]
        if checkpoint.optimizer:
            self._optimizer.load_state_dict(checkpoint.optimizer)

    def values(self) -> Tensor:
        """Returns the present values of the variables, in atomic units."""
        variables = self._estimator.variables
        return torch.lerp(variables.low, variables.high, self._scaled.detach().clamp(0, 1))

    def step(self, pace: float) -> Gradient:
        """Takes one step at `pace` times the learning rate, and returns its first gradient."""
        variables, seen = self._estimator.variables, []
        for group, rate in zip(self._optimizer.param_groups, self._rates, strict=True):
            group["lr"] = rate * pace

        def closure() -> float:
            seen.append((self.values(), found := self._usable_gradient()))
            self._scaled.grad = found.gradient * (variables.high - variables.low)
            return found.objective.mean

        self._optimizer.step(closure)
        self._scaled.detach().clamp_(0, 1)
        values, found = seen[0]
        columns = torch.cat((values, found.gradient, found.error)).cpu().numpy()
        self._checkpoint.history.append(np.concatenate((found.objective, columns)))
        self._checkpoint.optimizer = self._optimizer.state_dict()
        self._checkpoint.state = self._estimator.state
        return found

    def _usable_gradient(self) -> Gradient:
        """Estimates the gradient, and tries again if chaos has amplified it.

        A gradient within its standard error is accepted, since that is normal near an optimum.
        """
        for _ in range(_MOST_CHAOTIC):
            found = self._estimator.estimate(self.values())
            if found.chaos < LARGEST_GROWTH:
                return found
        raise InputError(f"the design stops, since {_MOST_CHAOTIC} times in a row {found.noise}")


def _holds_design(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Tells whether the folder holds a design to resume. If not, clears it for a new one."""
    if continues(folder / DESIGN_FILE, "a design", resume, overwrite):
        return True
    exists = (folder / DESIGN_FILE).exists()
    for name in (HISTORY_FILE, PLOT_FILE, CONFIG_FILE, FORCE_FIELD_FILE, DESIGN_FILE):
        if not exists and (folder / name).exists():
            raise InputError(f"a design would replace {folder / name}. Choose another folder.")
        (folder / name).unlink(missing_ok=True)
    return False


def _definition(estimator: Estimator) -> dict[str, Any]:
    """Returns everything about an estimator that must be the same when a design resumes."""
    simulation, variables = estimator.simulation, estimator.variables

    def digest(tensors: Iterable[Tensor]) -> str:
        return hashlib.sha256(b"".join(x.numpy(force=True).tobytes() for x in tensors)).hexdigest()

    keys = "method", "duration", "samples", "pool", "settle", "equilibrate"
    return {
        "the simulation's parameters": digest(simulation.parameters()),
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
