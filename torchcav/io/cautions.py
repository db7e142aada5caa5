"""What a user should know about a valid config before trusting its results."""

import math

from torchcav.io.config import Config
from torchcav.io.force_field_file import ForceFieldFile
from torchcav.simulation import Simulation
from torchcav.units import FEMTOSECOND

_FLOAT32_ERROR = 2e-7  # hartree/bohr: below it, rounding in the pair terms takes over
# Radians in one step. At π the splitting into kicks and free motion turns unstable (Korol,
# Bou-Rabee and Miller, J. Chem. Phys. 151, 124103, 2019), and it samples badly before.
_LARGEST_RING_PHASE = 2.0


def cautions(config: Config, force_field_source: str) -> list[str]:
    dynamics, found = config.dynamics, []
    if dynamics.precision == "mixed" and config.ewald_error < _FLOAT32_ERROR:
        found.append(
            f"molecules.ewald_error = {config.ewald_error:g} is near or below the rounding of "
            'float32 pair terms. Set dynamics.precision = "double" to reach it.'
        )
    beads = dynamics.beads
    fastest = 2 * beads * dynamics.temperature * math.sin(math.pi * (beads // 2) / beads)
    if fastest * dynamics.timestep > _LARGEST_RING_PHASE:
        found.append(
            f"the fastest mode of a ring of {beads} beads can resonate with the time step. Set "
            f"dynamics.timestep below {_LARGEST_RING_PHASE / fastest / FEMTOSECOND:.3g} fs."
        )
    file = ForceFieldFile.parse(force_field_source, config.molecules.model)
    if ions := [name for name in file.counts(config.molecules.count) if file.charge(name)]:
        found.append(
            f"the free ions ({', '.join(ions)}) are left out of the dipole, where their share "
            "would depend on the origin. They do not couple to the cavity or show in a spectrum."
        )
    return found


def repeated_start(config: Config, simulation: Simulation) -> str | None:
    dynamics, start = config.dynamics, simulation.start
    if start and start.repeats(dynamics.replicas or 1, config.boxes) and not dynamics.equilibrate:
        return (
            "dynamics.start has too few boxes, so some are copies of others. With no "
            "dynamics.equilibrate, they are not independent samples."
        )
    return None
