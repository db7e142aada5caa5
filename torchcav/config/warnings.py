"""Finds what a user should know about a valid config before trusting its results."""

import math

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config, Dynamics
from torchcav.config.straight_torsions import straight_torsions
from torchcav.errors import InputError
from torchcav.simulation import Simulation, system_of
from torchcav.units import WAVENUMBER

_FLOAT32_ERROR = 2e-7  # hartree/bohr: the rounding error of forces from float32 pair terms
# The phase that a ring's fastest mode may advance by in one step. At π the integrator is unstable
# (Korol, Bou-Rabee and Miller, J. Chem. Phys. 151, 124103, 2019), and it samples badly before.
_LARGEST_RING_PHASE = 2.0
# The phase that a vibration may advance by in the outer step of multiple time stepping. The two
# resonate at π, and through the vibration's anharmonicity already at 2π/3.
_LARGEST_OUTER_PHASE = 1.8
_LEAST_BULK = 27  # With fewer molecules in a box, each meets the images of its own neighbours.
_PULSE_REACH = 1.5  # This many fwhm from its peak, a pulse's intensity has fallen to 0.2 %.


def _fastest_ring_mode(dynamics: Dynamics) -> float:
    """Returns the highest frequency of a free ring polymer, in atomic units."""
    beads = dynamics.beads
    return 2 * beads * dynamics.temperature * math.sin(math.pi * (beads // 2) / beads)


def expect_no_resonance(dynamics: Dynamics, highest: float) -> None:
    """Refuses a `slow_every` that resonates with the `highest` frequency, in atomic units."""
    highest = math.hypot(highest, _fastest_ring_mode(dynamics))
    phase = highest * dynamics.timestep
    if dynamics.slow_every > 1 and dynamics.slow_every * phase > _LARGEST_OUTER_PHASE:
        raise InputError(
            f"dynamics.slow_every = {dynamics.slow_every} would resonate with the vibration at "
            f"about {highest / WAVENUMBER:.0f} cm^-1, and heat it. With this time step it can be "
            f"at most {max(1, int(_LARGEST_OUTER_PHASE / phase))}."
        )


def config_warnings(setup: Setup) -> list[str]:
    """Returns warnings about the density, the precision, the time step, the charges and ions."""
    config, dynamics, found = setup.config, setup.config.dynamics, []
    if config.molecules.pressure and (count := config.molecules.total_count) < _LEAST_BULK:
        found.append(
            f"the barostat had only {count} molecules, too few to give the density of a liquid. "
            f"Raise molecules.count to at least {_LEAST_BULK}."
        )
    if setup.found_cell and not setup.found_cell.converged:
        found.append(
            f"the barostat stopped before the density was known as well as asked. It has "
            f"{setup.found_cell}, and even that error may be too small. Raise "
            "molecules.barostat.longest."
        )
    if dynamics.precision == "mixed" and config.ewald_error < _FLOAT32_ERROR:
        found.append(
            f"molecules.ewald_error = {config.ewald_error:g} is near or below the rounding of "
            'float32 pair terms. Set dynamics.precision = "double" to reach it.'
        )
    if config.cavity and config.cavity.mirrors and not setup.refractive_index:
        found.append(
            "nothing gives the liquid's refractive index, so cavity.mirrors have the frequency and "
            "the coupling of an empty cell. Set molecules.polarizability or "
            "cavity.refractive_index."
        )
    beads, fastest = dynamics.beads, _fastest_ring_mode(dynamics)
    if fastest * dynamics.timestep > _LARGEST_RING_PHASE:
        found.append(
            f"the fastest mode of a ring of {beads} beads can resonate with the time step. Set "
            f"dynamics.timestep below "
            f"{dynamics.timestep.in_same_unit(_LARGEST_RING_PHASE / fastest, 3)}."
        )
    file = ForceFieldFile.parse(setup.models.force_field, config.molecules.model)
    counts = file.counts(config.molecules.count)
    found += file.adjustments(counts) + straight_torsions(file, counts)
    ions = [name for name in counts if file.charge(name)]
    polyatomic = [name for name in ions if len(file.species[name].atoms) > 1]
    if config.molecules.ions_couple:
        ions, polyatomic = [name for name in ions if name not in polyatomic], []
    if ions:
        found.append(
            f"the free ions ({', '.join(ions)}) are left out of the dipole, where their share "
            "would depend on the origin. They do not couple to the cavity or show in a spectrum."
            + " For the vibrations of polyatomic ions to do so, set molecules.ions_couple = true."
            * bool(polyatomic)
        )
    return found


def cut_off_drives(config: Config) -> list[str]:
    """Returns a warning for each drive that misses the trajectories, or begins before them."""
    found, end = [], config.dynamics.duration
    for name, drive in (config.drives or {}).items():
        reach = _PULSE_REACH * (drive.fwhm or math.inf)
        peak = drive.peak or 0.0
        if max(drive.start, peak - reach) >= min(end, drive.stop or end, peak + reach):
            found.append(f"the drive '{name}' is off during the whole of a trajectory")
        elif drive.fwhm and not drive.start and peak < reach:
            found.append(
                f"the pulse '{name}' has begun before a trajectory does, so it is cut off and has "
                f"a wider spectrum. Put its peak at {_PULSE_REACH:g} times its fwhm or later."
            )
    return found


def repeated_start(config: Config, simulation: Simulation) -> str | None:
    """Returns a warning if boxes start as copies of each other and are not equilibrated."""
    dynamics, start = config.dynamics, system_of(simulation).start
    if start and start.repeats(dynamics.replicas or 1, config.boxes) and not dynamics.equilibrate:
        return (
            "dynamics.start has too few boxes, so some are copies of others. With no "
            "dynamics.equilibrate, they are not independent samples."
        )
    return None
