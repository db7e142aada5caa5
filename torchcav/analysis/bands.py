"""The infrared bands of the bare liquid, on which linear response builds."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchcav.analysis import absorption
from torchcav.analysis.hessian import Hessian
from torchcav.analysis.line_shapes import LineShape, divide, valleys
from torchcav.analysis.peaks import find_lines
from torchcav.analysis.perturbation import expect_reverse_mode
from torchcav.dynamics.initialization import opening_state
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import InputError
from torchcav.learned.surface import LearnedSurface
from torchcav.parameters import Doubles, fixed_parameters
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import PICOSECOND, WAVENUMBER

_HESSIAN_BOXES = 5  # with three axes each, they fill the kernel's lanes
_LANES = 16  # so many small boxes cost no more than one
_SMALL_BOX, _ORDINARY_BOX = 250, 1000  # atoms. Of larger boxes, fewer hold as many molecules.
_USUAL_RUN, _SHORTEST_RUN = 16 * PICOSECOND, 6 * PICOSECOND  # summed over the boxes
_STEPS_PER_ATOM, _LEAST_STEPS, _MOST_STEPS = 16, 48, 240  # of Lanczos's method
_WEAKEST_BAND = 1e-4  # of the total strength
_NARROWEST_LINE = 6 * WAVENUMBER  # a standard deviation. Closer harmonic lines make one band.


@dataclass(frozen=True, eq=False)
class Bands:
    """One isotropic box, as bands with the susceptibility Σ strength / (frequency² − ω²).

    Attributes:
        frequency: [band], rising, in atomic units. It includes `shift`, and no Verlet shift.
        strength: [band], (dμ/dQ)² along one axis, summed over the band, in atomic units.
        shift: [band], the thermal shift from the harmonic frequency. It has no gradient.
        shapes: the measured shape of each band, over which its strength is spread. With none,
            the bands have no width.
    """

    frequency: Tensor
    strength: Tensor
    shift: Tensor
    shapes: tuple[LineShape, ...] = field(default=(), repr=False)
    # [band, harmonic band]: the factor on each harmonic strength in the strength of each band.
    _parents: Tensor | None = field(default=None, repr=False)

    def following(self, harmonic: "Bands") -> "Bands | None":
        """With these shifts and shapes, on the harmonic bands of the same boxes at new parameters.

        It is None if harmonic bands have merged or parted since.
        """
        if self._parents is None:
            return harmonic
        if self._parents.shape[1] != len(harmonic.strength):
            return None
        parts = self._parents * harmonic.strength
        strength = parts.sum(1) * harmonic.strength.sum() / parts.sum()
        frequency = parts @ harmonic.frequency / parts.sum(1) + self.shift
        return replace(self, frequency=frequency, strength=strength)


def vibrational_bands(
    simulation: Simulation, state: State | None = None, *, thermal: bool = True
) -> Bands:
    """The infrared bands of the bare liquid, differentiable in the parameters.

    Their strengths and derivatives come from the Hessian and the dipole's derivatives.

    Args:
        state: up to five of its boxes are relaxed and give the Hessian. By default, boxes are
            packed, and with `thermal` they are also equilibrated.
        thermal: take the bands, their positions and their shapes from a short run. Harmonic bands
            have no width, and miss anharmonicity, which lowers CO2's stretch by 15 cm⁻¹.
    """
    expect_reverse_mode()
    bare = simulation.bare()
    thermal = thermal and bare.thermostat.temperature > 0
    share = min(1.0, _ORDINARY_BOX / len(bare.masses))
    boxes = few = math.ceil(share * _HESSIAN_BOXES)
    # A network that sees neighbours is costly, and its Born charges need a real liquid.
    structural = any(map(_sees_neighbours, bare.modules()))
    atoms = len(bare.masses) * bare.beads
    if thermal and not structural:
        boxes = _LANES if atoms <= _SMALL_BOX else 1
    with torch.no_grad():
        liquid = opening_state(system_of(bare), boxes)
        highest = highest_frequency(bare.forces, liquid, bare.masses, bare.shard)
        if thermal or (structural and state is None):
            absorption.hasten(bare, highest)
            liquid = absorption.settled(bare, liquid)
        positions = liquid.positions[:few, :, 0].mean(1)
        if state is not None:
            positions = simulation.gathered(state).positions.mean(1).flatten(0, 1)[:few]
    harmonic, lines, strengths = _harmonic_bands(bare, positions, highest)
    if not (thermal and len(harmonic.strength)):
        return harmonic
    duration = _USUAL_RUN * min(1.0, _ORDINARY_BOX / atoms) * (not structural)
    measured = absorption.measure(bare, liquid, highest, max(duration, _SHORTEST_RUN))
    return _measured_bands(harmonic, *divide(measured, lines, strengths))


def _sees_neighbours(module: torch.nn.Module) -> bool:
    return isinstance(module, LearnedSurface) and module.network.shape.size == "environment"


def _harmonic_bands(
    bare: Simulation, positions: Tensor, highest: float
) -> tuple[Bands, Doubles, Doubles]:
    """The bands of boxes [box, atom, 3], and the frequencies and strengths of all their lines."""
    # Each kind of molecule brings three bands for each of its atoms, and each band needs steps.
    structure = system_of(bare).structure
    kinds = {tuple(bare.masses[atoms].tolist()) for atoms in structure.members}
    steps = min(max(_STEPS_PER_ATOM * sum(map(len, kinds)), _LEAST_STEPS), _MOST_STEPS)
    with fixed_parameters():
        hessian = Hessian(bare.force_field, bare.masses, highest)
        squares, strengths, residuals = hessian.lines(hessian.relax(positions), bare.dipole, steps)
    if not bool(squares.isfinite().all() and strengths.isfinite().all()):
        raise InputError("the Hessian or the dipole's derivatives are not finite in these boxes")
    lines = squares.detach().clamp(min=0).sqrt().cpu().numpy()
    # Where few lines stand for a broad band, each is as wide as the gaps between them.
    gaps = np.diff(lines, prepend=-np.inf, append=np.inf)
    spread = np.sqrt(lines**2 + residuals.cpu().numpy()) - lines
    widths = np.minimum(spread, 0.6 * np.minimum(gaps[..., 1:], gaps[..., :-1])).ravel()
    squares, strengths = squares.flatten(), strengths.flatten() / (3 * len(positions))
    lines, weights = lines.ravel(), strengths.detach().cpu().numpy()

    members = _members(lines, weights, np.hypot(widths, _NARROWEST_LINE))
    shares = strengths * squares.new_tensor(members)
    strength = shares.sum(1)
    frequency = (shares @ squares / strength).clamp(min=WAVENUMBER**2).sqrt()
    return Bands(frequency, strength, torch.zeros_like(frequency)), lines, weights


def _members(lines: Doubles, strengths: Doubles, widths: Doubles) -> np.ndarray:
    """Whether each line belongs to each band, [band, line]. A band is a peak of the lines' sum."""
    if not strengths.sum() > 0:
        return np.zeros((0, len(lines)))
    bright = strengths > 1e-9 * strengths.sum()
    margin = 4 * widths[bright].max()
    grid = np.arange(-margin, lines[bright].max() + margin, _NARROWEST_LINE / 2)
    distance = (grid[:, None] - lines[bright]) / widths[bright]
    curve = np.exp(-np.square(distance) / 2) @ (strengths / widths)[bright]
    centres = np.array([peak.centre for peak in find_lines(grid, curve, 1e-7, None)[0]])
    while True:
        band = np.searchsorted(grid[valleys(grid, curve, centres)], lines)
        members = band == np.arange(len(centres))[:, None]
        strong = members @ strengths > _WEAKEST_BAND * strengths.sum()
        if strong.all():
            return members
        centres = centres[strong]


def _measured_bands(
    harmonic: Bands, frequency: Doubles, strength: Doubles, shapes: list[LineShape]
) -> Bands:
    """The measured bands, tied to the harmonic ones from which they take their derivatives."""
    if not shapes:
        return harmonic
    own, own_strength = (x.detach().cpu().numpy() for x in (harmonic.frequency, harmonic.strength))
    # A band's parents are the harmonic bands that are nearest to it, and the one to which it is
    # nearest. Strength must count too: the nearest one may be a faint neighbour of the right one.
    mismatch = np.abs(np.log(strength[:, None] / own_strength))
    scale = 20 * WAVENUMBER + 0.02 * frequency + np.array([shape.width for shape in shapes]) / 2
    distance = np.abs(frequency[:, None] - own) / scale[:, None]
    linked = (distance == distance.min(0)) & (distance < 1)
    linked[np.arange(len(frequency)), (distance + mismatch / 2).argmin(1)] = True
    parents = linked * (strength / (linked @ own_strength))[:, None]
    shift = frequency - (parents * own_strength) @ own / strength
    tensor = harmonic.strength.new_tensor
    bands = Bands(
        tensor(frequency), tensor(strength), tensor(shift), tuple(shapes), tensor(parents)
    )
    return bands.following(harmonic) or bands
