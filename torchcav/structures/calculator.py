"""Uses an ASE calculator as the potential energy and the dipole of a simulation."""

import json
import multiprocessing
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.errors import BlowUpError, InputError
from torchcav.learned.structure import Structure
from torchcav.parameters import is_transformed
from torchcav.state import check_positions
from torchcav.structures.workers import BORN, evaluate, evaluate_in_worker, start_worker
from torchcav.units import ANGSTROM

Results = dict[str, np.ndarray]  # properties in atomic units, by ASE's names
_BORN_TOLERANCE = 0.02
_NO_GRADIENT = (
    "an ASE calculator gives no second derivatives, so there is no gradient through a run with "
    "one, and no linear response. Freeze the parameters, or use torch.no_grad()."
)


class Calculator:
    """Wraps an ASE calculator, so that `load` and `run` take energies and dipoles from it.

    The forces of the cavity need the Born charges, which are the derivatives of the dipole with
    respect to the positions. A calculator gives no second derivatives, so there is no gradient
    through its dynamics, and no linear response.

    Args:
        make: a function or class that returns a new ASE calculator. With several processes, it must
            be a class, a function at the top of a module, or a `functools.partial` of one.
        periodic: whether the calculator sees the periodic cell. If not, it sees each box as a
            cluster in vacuum.
        energy: whether the calculator replaces the config's force field.
        dipole: whether the calculator replaces the config's dipole.
        processes: the number of processes that share the evaluations. They stop on `close`, or at
            the end of a `with` block.
        born_charges: whether to use the calculator's own Born charges, if it has any. Otherwise
            they come from central differences of the dipole.
        step_bohr: the step of those differences, in bohr.

    Example:
        ```python
        from ase.calculators.emt import EMT

        with tc.Calculator(EMT, periodic=False, dipole=False) as emt:
            sim = tc.load("cavity0", {"molecules.count": 2}, calculator=emt)
            energy = sim.potential(sim.initial_state())
        ```
    """

    def __init__(
        self,
        make: Callable[[], Any],
        *,
        periodic: bool,
        energy: bool = True,
        dipole: bool = True,
        processes: int = 1,
        born_charges: bool = True,
        step_bohr: float = 0.005,
    ) -> None:
        if not callable(make):
            raise InputError("make must be a function that returns a calculator, such as its class")
        if not (isinstance(processes, int) and processes >= 1 and 0 < step_bohr < 1):
            raise InputError("processes must be a whole number above 0, and step_bohr in (0, 1)")
        if not (energy or dipole):
            raise InputError("a calculator must give the energy, the dipole or both")
        try:
            pickle.dumps(make if processes > 1 else None)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"make cannot be sent to other processes ({error}). Define it in a module."
            ) from None
        self.periodic, self.energy, self.dipole = periodic, energy, dipole
        self.born_charges, self.step_bohr = born_charges, step_bohr
        self._make, self._processes = make, processes
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def close(self) -> None:
        """Stops the worker processes. They start again if the calculator is used once more."""
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None

    @cached_property
    def _local(self) -> Any:
        return self._make()

    def _properties(self) -> list[str]:
        """Returns the names of the properties that every evaluation asks the calculator for."""
        offered = getattr(self._local, "implemented_properties", ())
        wanted = ["forces", "energy"] * self.energy + ["dipole"] * self.dipole
        if missing := [name for name in wanted if name not in offered]:
            raise InputError(
                f"{type(self._local).__name__} gives no {missing[0]}, only {', '.join(offered)}. "
                "With energy=False or dipole=False, the config's is used."
            )
        return wanted + [BORN] * (self.dipole and self.born_charges and BORN in offered)

    def _description(self) -> str:
        """Returns the class and the settings as JSON, which must be the same when a run resumes."""
        keys = "periodic", "energy", "dipole", "born_charges", "step_bohr"
        own = {key: getattr(self, key) for key in keys}
        settings = dict(getattr(self._local, "parameters", None) or {})
        return json.dumps(
            {"class": type(self._local).__name__, **own, "parameters": settings},
            default=lambda x: x.tolist() if hasattr(x, "tolist") else type(x).__name__,
            skipkeys=True,
        )

    def _run(self, properties: list[str], images: list[Any], per_box: int) -> Results:
        """Evaluates a list of `ase.Atoms`, and stacks the results of each property.

        Each box has `per_box` consecutive images, so that an error can name the box.
        """
        results: Iterator[Results]
        if self._processes == 1:
            results = map(partial(evaluate, self._local, properties), images)
        else:
            self._pool = self._pool or ProcessPoolExecutor(
                self._processes, multiprocessing.get_context("spawn"), start_worker, (self._make,)
            )
            results = self._pool.map(partial(evaluate_in_worker, properties), images)
        found: list[Results] = []
        try:
            for result in results:
                if broken := [name for name, x in result.items() if not np.isfinite(x).all()]:
                    raise ValueError(f"its {broken[0]} is not finite")
                found.append(result)
        except Exception as error:  # whatever a calculator raises, or the death of its process
            self.close()
            raise BlowUpError(
                f"the calculator failed on box {len(found) // per_box} of the batch (counted from "
                f"0): {type(error).__name__}: {error}"
            ) from error
        return {name: np.array([result[name] for result in found]) for name in properties}


class Evaluations:
    """Evaluates a calculator on boxes of one structure.

    It keeps its last results, so that the energy, the dipole and their gradients share one call.
    """

    def __init__(self, calculator: Calculator, structure: Structure) -> None:
        self.calculator, self.symbols = calculator, structure.symbols
        self.properties, self.description = calculator._properties(), calculator._description()
        self._cell = structure.cell.numpy() / ANGSTROM * calculator.periodic
        self._last: tuple[np.ndarray, Results] = np.empty(0), {}
        self._unchecked = BORN in self.properties

    def get(self, positions: Tensor, name: str) -> Tensor:
        """Returns a property at the positions `[..., atom, 3]`, with their leading axes."""
        boxes = positions.detach().cpu().numpy().reshape(-1, len(self.symbols), 3)
        if not np.array_equal(boxes, self._last[0]):
            self._last = boxes.copy(), self._compute(boxes, self.properties, 1)
        found = self._last[1]
        if name == BORN and self._unchecked:
            self._check_born_charges(boxes[0], found[BORN][0])
        if name not in found:
            found[BORN] = self._born_by_differences(boxes)
        return positions.new_tensor(found[name]).view(positions.shape[:-2] + found[name].shape[1:])

    def _compute(self, boxes: np.ndarray, properties: list[str], per_box: int) -> Results:
        from ase import Atoms

        if not np.isfinite(boxes).all():
            raise BlowUpError("a position is not finite, so the calculator cannot be asked")
        make = partial(Atoms, self.symbols, cell=self._cell, pbc=self.calculator.periodic)
        images = [make(positions=box / ANGSTROM) for box in boxes]
        return self.calculator._run(properties, images, per_box)

    def _check_born_charges(self, box: np.ndarray, charges: np.ndarray) -> None:
        """Checks the calculator's Born charges against one finite difference of its dipole.

        This is needed because ASE does not fix the order of their axes.
        """
        move = self.calculator.step_bohr * np.random.default_rng(0).uniform(-1, 1, box.shape)
        ahead, behind = self._compute(np.array([box + move, box - move]), ["dipole"], 2)["dipole"]
        change, terms = (ahead - behind) / 2, charges * move[:, None]
        if np.linalg.norm(terms.sum((0, 2)) - change) > _BORN_TOLERANCE * np.linalg.norm(terms):
            raise InputError(
                f"the calculator's {BORN} are not the derivatives of its dipole, in e and as "
                "[atom, dipole, position]. With born_charges=False, differences are used."
            )
        self._unchecked = False

    def _born_by_differences(self, boxes: np.ndarray) -> np.ndarray:
        """Returns the Born charges ∂μ_a/∂r_b from central differences, as `[box, atom, a, b]`."""
        step, count = self.calculator.step_bohr, boxes[0].size
        moves = step * np.eye(count).reshape(count, -1, 3)
        moved = (boxes[:, None, None] + np.array([moves, -moves])).reshape(-1, *boxes.shape[1:])
        dipoles = self._compute(moved, ["dipole"], 2 * count)["dipole"]
        ahead, behind = dipoles.reshape(len(boxes), 2, -1, 3, 3).swapaxes(0, 1)
        return (ahead - behind).swapaxes(-1, -2) / (2 * step)


class _Property(torch.autograd.Function):
    """The energy or the dipole for autograd, with the forces or the Born charges as gradient."""

    @staticmethod
    def forward(ctx: Any, evaluations: Evaluations, name: str, positions: Tensor) -> Tensor:
        ctx.evaluations, ctx.property = evaluations, name
        ctx.save_for_backward(positions)
        return evaluations.get(positions, name)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError(_NO_GRADIENT)
        get = partial(ctx.evaluations.get, *ctx.saved_tensors)
        if ctx.property == "energy":
            return None, None, -weight[..., None, None] * get("forces")
        return None, None, (weight[..., None, :, None] * get(BORN)).sum(-2)


class Calculated(nn.Module):
    """Maps positions `[..., atom, 3]` to a calculator's "energy" `[...]` or "dipole" `[..., 3]`."""

    def __init__(self, evaluations: Evaluations, name: str) -> None:
        super().__init__()
        self.evaluations, self.name = evaluations, name

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, len(self.evaluations.symbols))
        if is_transformed():
            raise InputError(_NO_GRADIENT)
        return _Property.apply(self.evaluations, self.name, positions)
