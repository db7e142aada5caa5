"""Derives the optical constants of a liquid from a stored run, if that run can give them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchcav.analysis.optical_constants import OpticalConstants
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Spectrum
from torchcav.cavity.modes import PlanarCavity
from torchcav.config import dielectric
from torchcav.config.polarizability import index_of
from torchcav.config.setup import Setup
from torchcav.config.sources import Source
from torchcav.errors import InputError, Notice
from torchcav.storage.boxes import box_groups
from torchcav.storage.run import Run
from torchcav.units import KELVIN, WAVENUMBER

_TEMPERATURE_TOLERANCE = 0.05


def optical_constants(
    run: Run | Source,
    refractive_index: float | None = None,
    *,
    local_field: bool | None = None,
    resolution_cm: float = RESOLUTION_CM,
) -> OpticalConstants:
    """Computes n, k, the permittivity and the band strengths of a run's liquid, in absolute units.

    They follow from the thermal fluctuations of the dipole, so a run with a kick or a drive, or at
    0 K, is refused. In a cavity, only the axes that do not couple to it are used.

    Args:
        run: a `Run`, or the folder that holds one.
        refractive_index: the index n∞ that the electrons give the liquid. By default it follows
            from the mean of a learned polarizability. Or it is that in the run's config, or else 1.
        local_field: whether to multiply the dipole by Lorentz's factor (n∞² + 2)/3. By default that
            is done only for a dipole that was learned for isolated molecules.
        resolution_cm: the full width, in cm⁻¹, of the Gaussian that smooths the spectrum.

    Returns:
        The arrays `frequency_cm`, `index` (n + ik), `permittivity` and `absorption_per_cm`. The
            methods `bands()` and `band(low_cm, high_cm)` give strengths with their errors, and
            `material()` gives the liquid for a cell from `load_mirrors`.

    Example:
        ```python
        liquid = tc.optical_constants("out/demo", refractive_index=1.2)
        print(liquid.band(2000, 2700).intensity_km_per_mol, liquid.index.imag.max())
        ```
    """
    liquid, doubts = measure_liquid(
        run if isinstance(run, Run) else Run(run), refractive_index, local_field, resolution_cm
    )
    for text in doubts:
        Notice(text).warn()
    return liquid


def measure_liquid(
    run: Run, index: float | None, local_field: bool | None, resolution_cm: float
) -> tuple[OpticalConstants, list[str]]:
    """Returns what `optical_constants` does, and the texts of its warnings."""
    setup = run.stored_setup()
    if setup.config.kick or run.drives:
        raise InputError(
            "this run has a kick or a drive, but optical constants follow from the fluctuations "
            "in thermal equilibrium. Run the config without them."
        )
    if not run.thermal_energy:
        raise InputError("at 0 K there are no thermal fluctuations to give optical constants")
    if len(run.time) < LEAST_FRAMES:
        raise InputError(f"a spectrum needs {LEAST_FRAMES} frames or more, got {len(run.time)}")
    index = _own_index(run, setup) if index is None else index
    if not 1 <= index < 10:
        raise InputError(f"a liquid's refractive index must be from 1 to below 10, got {index}")
    factor, axes = dielectric.local_field(setup, index, local_field), _uncoupled_axes(run)
    spectrum = Spectrum.of(_signals(run, axes), float(run.time[1]), resolution_cm)
    assert spectrum.noise is not None
    notes = [
        f"The refractive index above all bands is {index:g}"
        + (", which leaves out the liquid's electrons." if index == 1 else "."),
        f"The local field multiplies the dipole by {factor:.3f}."
        if factor != 1
        else "No local field is applied.",
        f"The spectrum is smoothed by {spectrum.noise.resolution_cm:.0f} cm⁻¹.",
    ]
    if len(axes) < 3:
        names = " and ".join("xyz"[axis] for axis in axes)
        notes.append(f"Only the dipole along {names} is used, which the cavity does not act on.")
    temperature = float(run.temperature().mean())
    liquid = OpticalConstants.of(
        spectrum,
        float(np.prod(run.cell)),
        setup.config.molecules.total_count,
        temperature * KELVIN,
        run.timestep,
        index,
        factor,
        tuple(notes),
    )
    return liquid, list(_doubts(run, setup, temperature, spectrum.noise.resolution_cm))


def _uncoupled_axes(run: Run) -> list[int]:
    """Returns the axes along which the dipole moves as it does in the bare liquid."""
    if not len(run.mode_index):
        return [0, 1, 2]
    with torch.no_grad():
        cavity = run.cavity()
        if isinstance(cavity, PlanarCavity):
            coupled = [*cavity.coupled_polarizations().tolist(), False]
        else:
            coupled = (cavity.table().abs().amax((0, 1, 2)) > 0).tolist()
    axes = [axis for axis in range(3) if not (coupled[axis] and cavity.coupling)]
    if not axes:
        raise InputError(
            "this resonator couples to the dipole along x, y and z, so the run shows polaritons "
            "and not the liquid. Run the config with --set cavity=none."
        )
    return axes


def _signals(run: Run, axes: list[int]) -> Iterator[Any]:
    """Yields independent samples `[time, box, axis]`, scaled to have the spectrum of one axis."""
    for group in box_groups(run.dipole):
        yield group[..., axes] / math.sqrt(group.shape[1] * len(axes))


def _own_index(run: Run, setup: Setup) -> float:
    """Returns the index n∞ from the mean polarizability in the run, or else from its config."""
    if run.polarizability is None:
        return dielectric.background_index(setup)
    traces = (np.trace(x, axis1=-2, axis2=-1).mean(0) for x in box_groups(run.polarizability))
    return index_of(float(np.concatenate(list(traces)).mean()) / 3, float(np.prod(run.cell)))


def _doubts(run: Run, setup: Setup, temperature: float, resolution_cm: float) -> Iterator[str]:
    dynamics = setup.config.dynamics
    widening = 1 / (dynamics.damping_time * WAVENUMBER)
    if dynamics.thermostat and widening > resolution_cm / 4:
        yield (
            f"the thermostat was on, and has widened every band by {widening:.0f} cm^-1. So n and "
            "k are not those of the liquid, and a band's strength needs far wider limits."
        )
    meant = run.thermal_energy / KELVIN
    scatter = math.sqrt(2 / (3 * len(run.masses) * run.dipole.shape[2] * len(run.dipole)))
    if abs(temperature / meant - 1) > _TEMPERATURE_TOLERANCE + 3 * scatter:
        yield (
            f"the run had {temperature:.0f} K and not the {meant:.0f} K of its config, so it was "
            "not in equilibrium, and the strengths may be off by as much. Equilibrate for longer."
        )
