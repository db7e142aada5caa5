"""Gives the benchmarks the LAMMPS boxes that tests/support/lammps_peer.py defines."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.lammps_peer import (
    PAIR_COEFFICIENTS,
    co2_box,
    converged,
    converged_water,
    forces_of,
    start,
    water_box,
)

__all__ = [
    "PAIR_COEFFICIENTS",
    "co2_box",
    "converged",
    "converged_water",
    "forces_of",
    "start",
    "water_box",
]
