"""The warnings that can be given before a run, and the warning of energy drift after it."""

import numpy as np

from torchcav.cavity.symmetry import asymmetry
from torchcav.config.setup import Setup
from torchcav.config.warnings import config_warnings, cut_off_drives, repeated_start
from torchcav.errors import Notice
from torchcav.simulation import Simulation
from torchcav.storage.run import Run

LARGEST_DRIFT = 0.05  # kT per atom and bead in one trajectory


def opening_warnings(setup: Setup, simulation: Simulation) -> list[Notice]:
    """Returns the warnings that follow from the config, the grid of boxes and the start."""
    found = (
        *config_warnings(setup),
        *cut_off_drives(setup.config),
        asymmetry(simulation.cavity),
        repeated_start(setup.config, simulation),
    )
    return [Notice(text) for text in found if text]


def drifting(run: Run) -> str | None:
    """Returns a warning if the energy of a trajectory drifts too far, or else None."""
    dynamics = run.config["dynamics"]
    drift, thermal = np.abs(run.energy_drift()).max(), run.thermal_energy * dynamics["beads"]
    if not drift > LARGEST_DRIFT * thermal > 0:
        return None
    return (
        f"the energy drifts by {drift / thermal:.2g} kT per atom in a trajectory, so the results "
        "are doubtful. Shorten dynamics.timestep"
        + (", or lower dynamics.slow_every." if dynamics["slow_every"] > 1 else ".")
    )
