"""Refuses a run that could not give sound results, or that does not fit its disk."""

import errno
import math
import shutil
from pathlib import Path

from torchcav.config.simulation import Config
from torchcav.config.warnings import expect_no_resonance
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import InputError
from torchcav.formats.files import write_error
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.run_file import RUN_FILE
from torchcav.units import WAVENUMBER

# Radians of the fastest vibration in one step. Verlet shifts it by 5 % there, and fails at 2.
_LARGEST_PHASE = 1.0
_LONGEST_FRAME = math.pi / 1.1  # likewise, with a margin for line widths and the Verlet shift
_HEADROOM = 2**20


def expect_resolved(config: Config, simulation: Simulation, state: State) -> None:
    """The time step and the frames must be able to follow the fastest vibration or mode."""
    highest = highest_frequency(simulation.forces, state, simulation.masses, simulation.shard)
    system_of(simulation).drive_tables(round(config.dynamics.duration / config.dynamics.timestep))
    for name, drive in (config.drives or {}).items():
        if drive.frequency * max(simulation.timestep, config.output.every / _LONGEST_FRAME) > 1:
            raise InputError(
                f'drives.{name}.frequency = "{drive.frequency.text}" is too high for '
                "dynamics.timestep or output.every"
            )
    if not highest * simulation.timestep <= _LARGEST_PHASE:
        raise InputError(
            f'dynamics.timestep = "{config.dynamics.timestep.text}" is too long for the vibration '
            f"at about {highest / WAVENUMBER:.0f} cm^-1. It must be below "
            f"{config.dynamics.timestep.in_same_unit(_LARGEST_PHASE / highest, 2)}, and half of "
            "that is usual."
            + " If atoms overlap in the start, set dynamics.relax."
            * bool(system_of(simulation).start)
        )
    expect_no_resonance(config.dynamics, highest)
    if highest * config.output.every > _LONGEST_FRAME:
        raise InputError(
            f'output.every = "{config.output.every.text}" would alias the vibration at about '
            f"{highest / WAVENUMBER:.0f} cm^-1 into false peaks. It must be below "
            f"{config.output.every.in_same_unit(_LONGEST_FRAME / highest, 2)}."
        )


def expect_room(folder: Path, needed: int, replacing: bool) -> None:
    """With `replacing`, the folder's present run gives up its room."""
    old = folder / RUN_FILE
    free = shutil.disk_usage(folder).free + (
        old.stat().st_size if replacing and old.exists() else 0
    )
    if needed + _HEADROOM > free:
        reason = f"it needs {needed / 2**20 + 1:,.0f} MiB, and {free / 2**20:,.0f} MiB are free"
        raise write_error(old, OSError(errno.ENOSPC, reason))
