"""Evaluates ASE calculators, in this process or in worker processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcav.units import ANGSTROM, ELECTRONVOLT

if TYPE_CHECKING:
    from ase import Atoms

BORN = "born_effective_charges"
UNITS = {"energy": ELECTRONVOLT, "forces": ELECTRONVOLT / ANGSTROM, "dipole": ANGSTROM, BORN: 1.0}
_GETTERS = {"energy": "get_potential_energy", "forces": "get_forces", "dipole": "get_dipole_moment"}


def evaluate(calculator: Any, properties: Sequence[str], atoms: "Atoms") -> dict[str, np.ndarray]:
    """Returns these properties of one structure, in atomic units.

    It prefers getters such as `get_forces` to `get_property`, since a calculator that wraps others
    may override only those.
    """
    found = {}
    for name in properties:
        getter = getattr(calculator, _GETTERS.get(name, ""), None)
        value = getter(atoms) if getter else calculator.get_property(name, atoms)
        found[name] = np.array(value, np.float64) * UNITS[name]
    return found


_calculator: Callable[[], Any]  # In a worker, this makes the calculator once and then returns it.


def start_worker(make: Callable[[], Any]) -> None:
    """Sets up a worker process, which ends when its parent does.

    The worker ignores Ctrl-C and SIGTERM, because the parent must still finish its step. The
    calculator is made on first use, so that a failure reaches the parent with its message.
    """
    global _calculator
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    _calculator = cache(make)


def evaluate_in_worker(properties: Sequence[str], atoms: "Atoms") -> dict[str, np.ndarray]:
    """Calls `evaluate` with the calculator of this worker process."""
    return evaluate(_calculator(), properties, atoms)
