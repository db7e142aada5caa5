"""Predicts the spectrum, the cost and the problems of a config, before a long run."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from torchcav.analysis.bands import Bands, vibrational_bands
from torchcav.analysis.optical_constants import km_per_mol
from torchcav.analysis.response import LinearResponse, linear_response
from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.cavity.numbering import Mode
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.cavity.symmetry import SymmetryError, symmetry_errors
from torchcav.config import dielectric
from torchcav.config.polarizability import index_of
from torchcav.config.setup import Setup
from torchcav.config.sources import ConfigSource
from torchcav.dynamics.initialization import opening_state
from torchcav.errors import InputError, Notice
from torchcav.external.model import TorchModel
from torchcav.external.served import NoEnergy
from torchcav.loading import at_pressure, build
from torchcav.parameters import fixed_parameters
from torchcav.runs.cost import estimate, shortage
from torchcav.runs.feasibility import expect_resolved
from torchcav.runs.health import opening_warnings
from torchcav.runs.plan import Plan
from torchcav.simulation import Simulation, system_of, with_settings
from torchcav.units import ANGSTROM, FEMTOSECOND, GRAM_PER_CM3, WAVENUMBER

_NO_CLIENTS = (
    "the clients of a socket give the forces, and check does not wait for them. So it predicts "
    "no bands, polaritons or run time, and the run itself will test the time step against the "
    "molecules. To find the bands, run the liquid briefly with no cavity."
)


@dataclass(frozen=True, eq=False)
class Check:
    """The result of `check`.

    Attributes:
        summary: what `torchcav check --json` prints. Its keys are `symmetry_error`, `warnings`,
            `liquid`, `bands`, `cavity`, `peaks`, `size`, `backend` and `cost`.
        bands: the infrared bands of the liquid outside the cavity.
        response: the polaritons from linear response, with the shift in frequency that the Verlet
            integrator causes. It is None if there is no cavity. With a socket it is None too, and
            there are no bands.
    """

    summary: dict[str, Any]
    bands: Bands
    response: LinearResponse | None


def check(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    mode: Mode | None = None,
    thermal: bool = True,
    potential: TorchModel | None = None,
    dipole: TorchModel | None = None,
    cavity: Cavity | None = None,
    drives: Mapping[str, Drive] | None = None,
) -> Check:
    """Predicts the spectrum and the cost of a run, and lists its warnings, without running it.

    Args:
        config: a preset's name, a TOML file, or a dict with the content of one.
        overrides: values that replace the config's, by dotted key, as for `load`.
        mode: the photon mode whose spectrum is predicted: l_x, (l_x, l_y) or (l_x, l_y, order),
            counted from 1. By default it is the first.
        thermal: whether to measure the liquid's bands in a short run. Otherwise they are harmonic,
            which is faster but gives them no width and no anharmonic shift.
        potential: a `TorchModel` or a `TorchSimModel` that gives the molecules' energy.
        dipole: a `TorchModel` that gives their dipole.
        cavity: a `Cavity` that replaces the config's.
        drives: further `Drive` objects, by name.

    Returns:
        The `summary` as a dict, the `bands` of the bare liquid, and the linear `response`.

    Example:
        ```python
        result = tc.check("cavity0", thermal=False)
        print(result.summary["peaks"], result.summary["cost"]["seconds"])
        ```
    """
    setup = Setup.read(config, overrides, None, cavity, drives, potential, dipole)
    plan, setup = Plan.of(setup), at_pressure(setup)
    settings, simulation = setup.config, build(setup)
    notices = opening_warnings(setup.with_replicas(plan.replicas), simulation)
    simulation = with_settings(simulation, notify=notices.append)
    if settings.cavity is None and mode is not None:
        raise InputError("this config has no cavity, so it has no photon mode")
    mode = 1 if mode is None else mode
    if settings.cavity:
        settings.cavity.numbering().number(mode)  # This refuses a wrong mode before the slow part.
    backend = simulation.backend()
    if settings.socket:  # Nothing that needs the clients' forces is checked or predicted.
        simulation = with_settings(simulation, force_field=NoEnergy())
        notices.append(Notice(_NO_CLIENTS))
    with torch.no_grad(), fixed_parameters():
        state = opening_state(system_of(simulation), 1)
        problems = [notice.text for notice in notices]  # with every change to the start
        expect_resolved(settings, simulation, state)
        cost = estimate(settings, plan, simulation, state)
        nothing = simulation.masses.new_zeros(0)
        bands, response = Bands(nothing, nothing, nothing), None
        if not settings.socket:
            bands = vibrational_bands(simulation, thermal=thermal)
            response = linear_response(simulation, bands) if settings.cavity else None
    problems += [notice.text for notice in notices if notice.category]
    problems += shortage(cost, simulation.masses.device)
    if simulation.edges:
        problems.append("the predicted line widths leave out the absorbing edges")
    volume = math.prod(map(float, simulation.cell))
    summary: dict[str, Any] = {
        "symmetry_error": _worst(symmetry_errors(simulation.cavity)),
        "warnings": list(dict.fromkeys(problems)),
        "liquid": _liquid_row(setup, simulation),
        "bands": _band_rows(bands, simulation.timestep, setup, volume),
        "cavity": _cavity_row(setup, simulation, bands, volume) if settings.cavity else None,
        "peaks": list(map(asdict, response.spectrum(mode).peaks())) if response else [],
        "size": {
            "boxes": settings.boxes,
            "atoms": settings.boxes * len(simulation.masses),
            "modes": settings.modes,
            "beads": simulation.beads,
            "replicas": plan.replicas,
            "steps": plan.steps,
        },
        "backend": backend,
        "cost": {"device": str(simulation.masses.device), **asdict(cost)},
    }
    if settings.socket:
        summary["cost"]["seconds"] = None
    return Check(summary, bands, response)


def _liquid_row(setup: Setup, simulation: Simulation) -> dict[str, Any]:
    """Returns the cell and the density. The density has an error if a barostat has found it."""
    found, density = setup.found_cell, float(simulation.masses.sum() / simulation.cell.prod())
    return {
        "cell_angstrom": [edge / ANGSTROM for edge in simulation.cell.tolist()],
        "density_g_per_cm3": density / GRAM_PER_CM3,
        "density_error_g_per_cm3": found.error / GRAM_PER_CM3 if found else None,
    }


def _index(setup: Setup, bands: Bands, volume: float) -> float:
    """Returns the liquid's n∞, from the mean of a learned polarizability if it has one."""
    mean = bands.polarizability
    return dielectric.background_index(setup) if mean is None else index_of(float(mean), volume)


def _cavity_row(
    setup: Setup, simulation: Simulation, bands: Bands, volume: float
) -> dict[str, float | None]:
    """Returns the parameters of the cavity with the liquid in it. Of lifetimes, it is the least."""
    cavity: Any = simulation.cavity
    coupling, screening = simulation.light_matter, 1.0
    if isinstance(coupling, PolarizableCoupling) and bands.polarizability is not None:
        screening = dielectric.thermal_screening(coupling, cavity, float(bands.polarizability))
    lifetime = math.inf if cavity.lifetime is None else cavity.lifetime.min().item()
    return {
        "frequency_cm": cavity.frequency.item() / math.sqrt(screening) / WAVENUMBER,
        "lifetime_fs": lifetime / FEMTOSECOND if math.isfinite(lifetime) else None,
        "coupling_au": cavity.coupling.item() / screening,
        "times_physical": dielectric.times_physical(setup, cavity, volume),
        "refractive_index": _index(setup, bands, volume),
    }


def _band_rows(
    bands: Bands, timestep: float, setup: Setup, volume: float
) -> list[dict[str, float | None]]:
    """Returns a dict for each band. Measured bands get the Verlet shift, as a run would show."""
    seen = 2 / timestep * (bands.frequency * timestep / 2).asin()
    index = _index(setup, bands, volume)
    enhanced = dielectric.local_field(setup, index) ** 2 * bands.strength
    plasma = ((4 * math.pi * enhanced / volume).sqrt() / WAVENUMBER).tolist()
    volume_per_molecule = volume / setup.config.molecules.total_count
    return [
        {
            "frequency_cm": float(seen[n] if shape else bands.frequency[n]) / WAVENUMBER,
            "thermal_shift_cm": float(bands.shift[n]) / WAVENUMBER,
            "strength_au": float(bands.strength[n]),
            "plasma_frequency_cm": plasma[n],
            "intensity_km_per_mol": km_per_mol(plasma[n], index, volume_per_molecule),
            "resonant_cavity_cm": float(bands.frequency[n]) / WAVENUMBER,
            "fwhm_cm": shape.width / WAVENUMBER if shape else None,
            "height": shape.height if shape else None,
        }
        for n, shape in enumerate(bands.shapes or [None] * len(seen))
    ]


def _worst(errors: dict[str, SymmetryError]) -> dict[str, Any]:
    """Returns the larger symmetry error of the two axes, or 0, and then that of each axis."""
    axes = {axis: asdict(error) for axis, error in errors.items()}
    keys = "mean_abs", "nonzero_fraction"
    return {key: max((a[key] for a in axes.values()), default=0.0) for key in keys} | axes
