"""An ASE calculator as the potential and the dipole of a simulation."""

import json
import multiprocessing
import pickle
from collections.abc import Callable, Sequence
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
from torchcav.structures import workers
from torchcav.structures.workers import BORN, Task
from torchcav.units import ANGSTROM

_BORN_TOLERANCE = 0.02
_NO_GRADIENT = (
    "an ASE calculator gives no second derivatives, so there is no gradient through a run with "
    "one, and no linear response. Freeze the parameters, or use torch.no_grad()."
)


class Calculator:
    """An ASE calculator for `torchcav.load` and `torchcav.run`.

    Args:
        make: returns a new calculator. With several processes, it must be a class, a function at
            the top of a module, or a `functools.partial` of one.
        periodic: whether the calculator sees the cell, or each box as a cluster in vacuum.
        energy, dipole: whether it replaces the force field, and the config's dipole.
        processes: that share the boxes, and the displacements for Born charges. They stop on
            `close`, or at the end of a `with` block.
        born_charges: use those of the calculator, if it has any.
        step_bohr: of the central differences that give them otherwise.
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
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None

    @cached_property
    def _local(self) -> Any:
        return self._make()

    def _properties(self) -> list[str]:
        """Those that every evaluation asks for."""
        offered = getattr(self._local, "implemented_properties", ())
        wanted = ["forces", "energy"] * self.energy + ["dipole"] * self.dipole
        if missing := [name for name in wanted if name not in offered]:
            raise InputError(
                f"{type(self._local).__name__} gives no {missing[0]}, only {', '.join(offered)}. "
                "With energy=False or dipole=False, the config's is used."
            )
        return wanted + [BORN] * (self.dipole and self.born_charges and BORN in offered)

    def _description(self) -> str:
        """What a run compares on resuming: the class, and those settings that JSON holds."""
        keys = "periodic", "energy", "dipole", "born_charges", "step_bohr"
        own = {key: getattr(self, key) for key in keys}
        settings = dict(getattr(self._local, "parameters", None) or {})
        return json.dumps(
            {"class": type(self._local).__name__, **own, "parameters": settings},
            default=lambda x: x.tolist() if hasattr(x, "tolist") else type(x).__name__,
            skipkeys=True,
        )

    def _run(self, tasks: Sequence[Task], per_box: int) -> list[dict[str, np.ndarray]]:
        if self._processes == 1:
            results = map(partial(workers.evaluate, self._local), tasks)
        else:
            self._pool = self._pool or ProcessPoolExecutor(
                self._processes, multiprocessing.get_context("spawn"), workers.begin, (self._make,)
            )
            results = self._pool.map(workers.work, tasks)  # type: ignore[assignment]
        found: list[dict[str, np.ndarray]] = []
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
        return found


class Evaluations:
    """A calculator on one kind of box. It keeps its last results, which two modules share."""

    def __init__(self, calculator: Calculator, structure: Structure) -> None:
        self.calculator, self.symbols = calculator, structure.symbols
        self.properties, self.description = calculator._properties(), calculator._description()
        self._cell = structure.cell.numpy() / ANGSTROM * calculator.periodic
        self._last: tuple[np.ndarray, dict[str, np.ndarray]] = np.empty(0), {}
        self._unchecked = BORN in self.properties

    def get(self, positions: Tensor, name: str) -> Tensor:
        """A property at positions [..., atom, 3], with their leading axes."""
        boxes = positions.detach().cpu().numpy().reshape(-1, len(self.symbols), 3)
        if not np.array_equal(boxes, self._last[0]):
            self._last = boxes.copy(), self._compute(boxes, self.properties, 1)
        found = self._last[1]
        if name == BORN and self._unchecked:
            self._check(boxes[0], found[BORN][0])
        if name not in found:
            found[BORN] = self._differences(boxes)
        return positions.new_tensor(found[name]).view(positions.shape[:-2] + found[name].shape[1:])

    def _compute(
        self, boxes: np.ndarray, properties: list[str], per_box: int
    ) -> dict[str, np.ndarray]:
        from ase import Atoms

        if not np.isfinite(boxes).all():
            raise BlowUpError("a position is not finite, so the calculator cannot be asked")
        make = partial(Atoms, self.symbols, cell=self._cell, pbc=self.calculator.periodic)
        tasks = [Task(make(positions=box / ANGSTROM), properties) for box in boxes]
        results = self.calculator._run(tasks, per_box)
        return {name: np.array([result[name] for result in results]) for name in properties}

    def _check(self, box: np.ndarray, charges: np.ndarray) -> None:
        """ASE does not fix the order of their axes, so one difference of dipoles must agree."""
        move = self.calculator.step_bohr * np.random.default_rng(0).uniform(-1, 1, box.shape)
        ahead, behind = self._compute(np.array([box + move, box - move]), ["dipole"], 2)["dipole"]
        change, terms = (ahead - behind) / 2, charges * move[:, None]
        if np.linalg.norm(terms.sum((0, 2)) - change) > _BORN_TOLERANCE * np.linalg.norm(terms):
            raise InputError(
                f"the calculator's {BORN} are not the derivatives of its dipole, in e and as "
                "[atom, dipole, position]. With born_charges=False, differences are used."
            )
        self._unchecked = False

    def _differences(self, boxes: np.ndarray) -> np.ndarray:
        """[box, atom, a, b] = ∂μ_a/∂r_b."""
        step, count = self.calculator.step_bohr, boxes[0].size
        moves = step * np.eye(count).reshape(count, -1, 3)
        moved = boxes[:, None, None] + np.array([moves, -moves])
        dipoles = self._compute(moved.reshape(-1, *boxes.shape[1:]), ["dipole"], 2 * count)[
            "dipole"
        ]
        ahead, behind = dipoles.reshape(len(boxes), 2, -1, 3, 3).swapaxes(0, 1)
        return (ahead - behind).swapaxes(-1, -2) / (2 * step)


class _Property(torch.autograd.Function):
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
    """Positions [..., atom, 3] → the "energy" [...] or the "dipole" [..., 3]."""

    def __init__(self, evaluations: Evaluations, name: str) -> None:
        super().__init__()
        self.evaluations, self.name = evaluations, name

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, len(self.evaluations.symbols))
        if is_transformed():
            raise InputError(_NO_GRADIENT)
        return _Property.apply(self.evaluations, self.name, positions)
