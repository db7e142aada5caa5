"""Refuses a run that could not give reliable results, or that does not fit on its disk."""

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

_LARGEST_PHASE = 1.0  # radians of the fastest vibration in one step
_LONGEST_FRAME = math.pi / 1.1  # radians of the fastest vibration between two frames
_HEADROOM = 2**20


def expect_resolved(config: Config, simulation: Simulation, state: State) -> None:
    """Refuses a time step or an output interval that cannot follow the fastest oscillation.

    At the limit of 1 radian per step, velocity Verlet shifts a frequency by about 5 %, and at 2 it
    is unstable. The limit between frames is Nyquist's π, less a margin for line widths and that
    shift.
    """
    highest = highest_frequency(simulation.forces, state, simulation.masses, simulation.shard)
    system = system_of(simulation)
    system.drive_tables(round(config.dynamics.duration / config.dynamics.timestep))
    for name, drive in (config.drives or {}).items():
        if drive.frequency * max(simulation.timestep, config.output.every / _LONGEST_FRAME) > 1:
            raise InputError(
                f'drives.{name}.frequency = "{drive.frequency.text}" is too high for '
                "dynamics.timestep or output.every"
            )
    if not highest * simulation.timestep <= _LARGEST_PHASE:
        hint = " If atoms overlap in the start, set dynamics.relax." if system.start else ""
        raise InputError(
            f'dynamics.timestep = "{config.dynamics.timestep.text}" is too long for the vibration '
            f"at about {highest / WAVENUMBER:.0f} cm^-1. It must be below "
            f"{config.dynamics.timestep.in_same_unit(_LARGEST_PHASE / highest, 2)}, and half of "
            f"that is usual.{hint}"
        )
    expect_no_resonance(config.dynamics, highest)
    if highest * config.output.every > _LONGEST_FRAME:
        raise InputError(
            f'output.every = "{config.output.every.text}" would alias the vibration at about '
            f"{highest / WAVENUMBER:.0f} cm^-1 into false peaks. It must be below "
            f"{config.output.every.in_same_unit(_LONGEST_FRAME / highest, 2)}."
        )


def expect_room(folder: Path, needed: int, replacing: bool) -> None:
    """Raises an `OSError` if the disk of `folder` has no room for `needed` bytes.

    With `replacing`, the space of the folder's present run counts as free.
    """
    old = folder / RUN_FILE
    reclaimed = old.stat().st_size if replacing and old.exists() else 0
    free = shutil.disk_usage(folder).free + reclaimed
    if needed + _HEADROOM > free:
        reason = f"it needs {needed / 2**20 + 1:,.0f} MiB, and {free / 2**20:,.0f} MiB are free"
        raise write_error(old, OSError(errno.ENOSPC, reason))
