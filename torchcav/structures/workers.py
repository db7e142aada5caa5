"""Evaluates ASE calculators, in this process or in others. All results are in atomic units."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchcav.units import ANGSTROM, ELECTRONVOLT

if TYPE_CHECKING:
    from ase import Atoms

BORN = "born_effective_charges"
UNITS = {"energy": ELECTRONVOLT, "forces": ELECTRONVOLT / ANGSTROM, "dipole": ANGSTROM, BORN: 1.0}
# Preferred to `get_property`, since a calculator that wraps others may override them.
_GETTERS = {"energy": "get_potential_energy", "forces": "get_forces", "dipole": "get_dipole_moment"}


class Task(NamedTuple):
    atoms: "Atoms"
    properties: Sequence[str]


def evaluate(calculator: Any, task: Task) -> dict[str, np.ndarray]:
    found = {}
    for name in task.properties:
        getter = getattr(calculator, _GETTERS.get(name, ""), None)
        value = getter(task.atoms) if getter else calculator.get_property(name, task.atoms)
        found[name] = np.array(value, np.float64) * UNITS[name]
    return found


_own: list[Any] = []  # the calculator of a worker process


def begin(make: Callable[[], Any]) -> None:
    """A worker leaves signals to its parent, which must finish its step, and never outlives it."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    _own.append(make)


def work(task: Task) -> dict[str, np.ndarray]:
    if len(_own) == 1:  # made here, so that a failure reaches the parent with its message
        _own.append(_own[0]())
    return evaluate(_own[1], task)
