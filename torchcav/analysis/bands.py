"""The infrared bands of the bare liquid, on which linear response builds."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcav.analysis.hessian import Hessian
from torchcav.analysis.spectra import Doubles
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import InputError
from torchcav.learned.surface import LearnedSurface
from torchcav.parameters import fixed_parameters
from torchcav.simulation import Simulation
from torchcav.state import State
from torchcav.units import PICOSECOND, WAVENUMBER

_HESSIAN_BOXES = 5  # with three axes each, they fill the kernel's lanes
_THERMAL_BOXES = 32
_ORDINARY_BOX = 1000  # atoms. Of larger boxes, fewer hold as many molecules.
_THERMAL_TIME = 0.5 * PICOSECOND  # to equilibrate, and again to measure
_SETTLING_TIME = 3 * PICOSECOND  # for hydrogen bonds to form
_WEAKEST_BAND = 1e-4  # of the total strength
_WEAKEST_MEASURED = 3e-3  # below, the wings of other bands would set its thermal shift
_NARROWEST_GAP = 20 * WAVENUMBER  # between two bands
_THERMAL_RESOLUTION = 200 * WAVENUMBER  # closer bands share one shift


@dataclass(frozen=True, eq=False)
class Bands:
    """One isotropic box, as oscillators with the susceptibility Σ strength / (frequency² − ω²).

    Attributes:
        frequency: [band], rising, in atomic units. It includes `shift`, and no Verlet shift.
        strength: [band], (dμ/dQ)² along one axis, summed over the band, in atomic units.
        shift: [band], the thermal shift from the harmonic frequency. It has no gradient.
    """

    frequency: Tensor
    strength: Tensor
    shift: Tensor


def vibrational_bands(
    simulation: Simulation, state: State | None = None, *, thermal: bool = True
) -> Bands:
    """The bands from the Hessian and the dipole's derivatives, differentiable in the parameters.

    Args:
        state: up to five of its boxes are relaxed and used. By default, boxes are packed.
        thermal: move each band to where a picosecond of the bare liquid's dynamics has it.
            Harmonic frequencies miss anharmonicity, which lowers CO2's stretch by 15 cm⁻¹.
    """
    bare = simulation.bare()
    thermal = thermal and bare.thermostat.temperature > 0
    share = min(1.0, _ORDINARY_BOX / len(bare.masses))
    few, many = (math.ceil(share * count) for count in (_HESSIAN_BOXES, _THERMAL_BOXES))
    with torch.no_grad():
        # A network that sees neighbours is costly, and its Born charges need a real liquid.
        structural = any(map(_sees_neighbours, bare.modules()))
        liquid = bare.opening_state(many if thermal and not structural else few)
        if structural and (thermal or state is None):
            liquid, _ = bare.rollout(liquid, round(_SETTLING_TIME / bare.timestep), thermostat=True)
        positions = liquid.positions[:few, :, 0].mean(1)
        if state is not None:
            positions = simulation.gathered(state).positions.mean(1).flatten(0, 1)[:few]
        highest = highest_frequency(bare.forces, liquid, bare.masses, bare.shard)
    with fixed_parameters():
        hessian = Hessian(bare.force_field, bare.masses, highest)
        squares, strengths = hessian.lines(hessian.relax(positions), bare.dipole)
    squares, strengths = squares.flatten(), strengths.flatten() / (3 * len(positions))
    if not bool(squares.isfinite().all() and strengths.isfinite().all()):
        raise InputError("the Hessian or the dipole's derivatives are not finite in these boxes")

    lines = squares.detach().clamp(min=0).sqrt().cpu().numpy(), strengths.detach().cpu().numpy()
    groups = _bands_of(*lines)
    members = np.array([np.isin(np.arange(len(squares)), group) for group in groups])
    shares = strengths * squares.new_tensor(members).reshape(len(groups), len(squares))
    strength = shares.sum(1)
    frequency = (shares @ squares / strength).clamp(min=WAVENUMBER**2).sqrt()
    shift = torch.zeros_like(frequency)
    if thermal and groups:
        shift = shift.new_tensor(_thermal_shifts(groups, *lines, *_absorption(bare, liquid)))
    return Bands(frequency + shift, strength, shift)


def _sees_neighbours(module: torch.nn.Module) -> bool:
    return isinstance(module, LearnedSurface) and module.network.shape.size == "environment"


def _moments(frequency: Doubles, strength: Doubles) -> tuple[float, float]:
    """The centre of some lines, and their standard deviation."""
    centre = float(np.average(frequency, weights=strength))
    return centre, math.sqrt(np.average(np.square(frequency - centre), weights=strength))


def _bands_of(frequency: Doubles, strength: Doubles) -> list[np.ndarray]:
    """The indices of each band's lines. Neighbours merge while they overlap within 3σ."""
    total = strength.sum()
    order = np.array([n for n in frequency.argsort() if strength[n] > 1e-9 * total], dtype=int)
    groups: list[np.ndarray] = []
    for group in order[:, None]:
        while groups:
            low, high = (_moments(frequency[g], strength[g]) for g in (groups[-1], group))
            if high[0] - low[0] > 3 * (low[1] + high[1]) + _NARROWEST_GAP:
                break
            group = np.concatenate((groups.pop(), group))
        groups.append(group)
    return [group for group in groups if strength[group].sum() > _WEAKEST_BAND * total]


@torch.no_grad()
def _absorption(bare: Simulation, state: State) -> tuple[Doubles, Doubles]:
    """Frequencies without the Verlet shift, and the power spectrum of the dipole's velocity."""
    steps = max(16, round(_THERMAL_TIME / bare.timestep))
    state, _ = bare.rollout(state, steps, thermostat=True)
    _, dipoles = bare.rollout(state, steps + 1, lambda now: bare.dipoles(now).mean(1))
    velocity = np.diff(dipoles.cpu().numpy().reshape(steps + 1, -1), axis=0).T
    power = np.square(np.abs(np.fft.rfft(velocity * np.hanning(steps), 4 * steps))).sum(0)
    return 2 / bare.timestep * np.sin(np.pi * np.fft.rfftfreq(4 * steps)), power


def _thermal_shifts(
    groups: list[np.ndarray], lines: Doubles, strength: Doubles, frequency: Doubles, power: Doubles
) -> Doubles:
    """The measured centre of each cluster of bands, less the harmonic one. [band]."""
    centres, spreads = np.array([_moments(lines[g], strength[g]) for g in groups]).T
    edges = np.concatenate(([0.0], (centres[1:] + centres[:-1]) / 2, [np.inf]))
    reach = _THERMAL_RESOLUTION + 3 * spreads
    cuts = 1 + np.flatnonzero(np.diff(centres) > _THERMAL_RESOLUTION)
    shifts = np.zeros(len(groups))
    for bands in np.split(np.arange(len(groups)), cuts):
        own = np.concatenate([groups[band] for band in bands])
        if strength[own].sum() < _WEAKEST_MEASURED * strength.sum():
            continue
        harmonic = math.sqrt(np.average(np.square(lines[own]), weights=strength[own]))
        shift = 0.0
        for _ in range(3):  # the window follows the band
            low = max(edges[bands[0]], (centres - reach)[bands].min() + shift)
            high = min(edges[bands[-1] + 1], (centres + reach)[bands].max() + shift)
            inside = (frequency >= low) & (frequency < high)
            shift = _moments(frequency[inside], power[inside])[0] - harmonic
        shifts[bands] = shift
    return shifts
