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
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.dynamics.initialization import opening_state
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import InputError
from torchcav.external.served import expect_no_clients
from torchcav.learned.surface import LearnedSurface
from torchcav.parameters import Doubles, fixed_parameters
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import PICOSECOND, WAVENUMBER

_HESSIAN_BOXES = 5  # with three axes each, five boxes fill the kernel's SIMD lanes
_LANES = 16  # this many small boxes cost no more than one
_SMALL_BOX, _ORDINARY_BOX = 250, 1000  # in atoms; larger boxes are sampled less, in proportion
_USUAL_RUN, _SHORTEST_RUN = 16 * PICOSECOND, 6 * PICOSECOND  # summed over the boxes
_STEPS_PER_ATOM, _LEAST_STEPS, _MOST_STEPS = 16, 48, 240  # iterations of the Lanczos method
_WEAKEST_BAND = 1e-4  # as a fraction of the total strength
_NARROWEST_LINE = 6 * WAVENUMBER  # a standard deviation; harmonic lines that are closer merge


@dataclass(frozen=True, eq=False)
class Bands:
    """The infrared bands of one isotropic box of liquid.

    A band of no width adds strength / (frequency² − ω²) to the susceptibility of the box.

    Attributes:
        frequency: `[band]`, in rising order and in atomic units. It includes `shift`, but not the
            shift by the time step.
        strength: `[band]`, (dμ/dQ)² along one axis, summed over the band, in atomic units.
        shift: `[band]`, the thermal shift from the harmonic frequency, in atomic units. It has no
            gradient.
        shapes: the measured line shape of each band, over which its strength is spread. If there
            are none, the bands have no width.
        polarizability: the isotropic part of a learned polarizability in bohr³, as the mean over
            the boxes. It is None if the simulation has no such surface.
    """

    frequency: Tensor
    strength: Tensor
    shift: Tensor
    shapes: tuple[LineShape, ...] = field(default=(), repr=False)
    _parents: Tensor | None = field(default=None, repr=False)  # [band, harmonic band]
    polarizability: Tensor | None = None

    def following(self, harmonic: "Bands") -> "Bands | None":
        """Returns these bands as they would be at other parameters, with no new run.

        The shifts and shapes are kept. Each band's strength is a weighted sum of the strengths of
        its harmonic parents, and its frequency moves with theirs.

        Args:
            harmonic: the harmonic bands of the same boxes at the new parameters.

        Returns:
            The moved bands, or None if harmonic bands have merged or split in the meantime.
        """
        if self._parents is None:
            return harmonic
        if self._parents.shape[1] != len(harmonic.strength):
            return None
        parts = self._parents * harmonic.strength
        strength = parts.sum(1) * harmonic.strength.sum() / parts.sum()
        frequency = parts @ harmonic.frequency / parts.sum(1) + self.shift
        moved = replace(self, frequency=frequency, strength=strength)
        return replace(moved, polarizability=harmonic.polarizability)


def vibrational_bands(
    simulation: Simulation, state: State | None = None, *, thermal: bool = True
) -> Bands:
    """Computes the infrared bands of the liquid outside the cavity.

    The bands are differentiable in the parameters of the force field and the dipole. Their
    strengths, and all derivatives, come from the Hessian and the dipole's derivatives. An
    environment model is costly, so it gets a shorter run; and its default boxes are always
    equilibrated, since its Born charges depend on the structure of the liquid.

    Args:
        simulation: the simulation whose liquid is analysed. Its cavity is ignored.
        state: a state of which up to five boxes are relaxed to give the Hessian. By default new
            boxes are packed, and with `thermal` they are also equilibrated.
        thermal: whether to measure the positions and line shapes of the bands in a short run.
            Without it, and at 0 K, the bands are harmonic. They then have no width, and miss the
            anharmonicity that lowers CO2's stretch by 15 cm⁻¹.

    Returns:
        The bands, with tensors `frequency`, `strength` and `shift` in atomic units.

    Example:
        ```python
        bands = tc.vibrational_bands(tc.load("cavity0"), thermal=False)
        print(bands.frequency / tc.units.WAVENUMBER)  # in cm^-1
        ```
    """
    expect_reverse_mode()
    expect_no_clients(simulation.force_field)
    bare = simulation.bare()
    coupling, bare.light_matter = bare.light_matter, LightMatterCoupling()  # The run needs no χ.
    thermal = thermal and bare.thermostat.temperature > 0
    share = min(1.0, _ORDINARY_BOX / len(bare.masses))
    boxes = hessian_boxes = math.ceil(share * _HESSIAN_BOXES)
    environment_model = any(map(_is_environment_model, bare.modules()))
    costly = environment_model or bool(system_of(bare).torch_models())
    environment_model |= any(map(_is_environment_model, coupling.modules()))
    atoms = len(bare.masses) * bare.beads
    if thermal and not costly:
        boxes = _LANES if atoms <= _SMALL_BOX else 1
    with torch.no_grad():
        liquid = opening_state(system_of(bare), boxes)
        highest = highest_frequency(bare.forces, liquid, bare.masses, bare.shard)
        if thermal or (environment_model and state is None):
            absorption.use_multiple_time_stepping(bare, highest)
            liquid = absorption.equilibrated(bare, liquid)
        sample = (liquid if state is None else simulation.gathered(state)).positions
        positions = sample.mean(1).flatten(0, 1)[:hessian_boxes]
    harmonic, lines, strengths = _harmonic_bands(bare, positions, highest)
    if isinstance(coupling, PolarizableCoupling):
        tensors = coupling.polarizabilities(sample.detach().transpose(1, 2).flatten(0, 1)[:_LANES])
        harmonic = replace(harmonic, polarizability=tensors.diagonal(0, -2, -1).mean())
    if not (thermal and len(harmonic.strength)):
        return harmonic
    duration = _USUAL_RUN * min(1.0, _ORDINARY_BOX / atoms) * (not costly)
    measured = absorption.measure(bare, liquid, highest, max(duration, _SHORTEST_RUN))
    return _measured_bands(harmonic, *divide(measured, lines, strengths))


def _is_environment_model(module: torch.nn.Module) -> bool:
    return isinstance(module, LearnedSurface) and module.network.shape.size == "environment"


def _harmonic_bands(
    bare: Simulation, positions: Tensor, highest: float
) -> tuple[Bands, Doubles, Doubles]:
    """Returns the harmonic bands of boxes `[box, atom, 3]`, and the lines that they consist of.

    The lines are given by their frequencies and strengths, each `[line]`. A kind of molecule has up
    to three bands for each atom, so the number of Lanczos steps grows with the molecules' size.
    """
    structure = system_of(bare).structure
    kinds = {tuple(bare.masses[atoms].tolist()) for atoms in structure.members}
    steps = min(max(_STEPS_PER_ATOM * sum(map(len, kinds)), _LEAST_STEPS), _MOST_STEPS)
    with fixed_parameters():
        hessian = Hessian(bare.force_field, bare.masses, highest)
        squares, strengths, residuals = hessian.lines(hessian.relax(positions), bare.dipole, steps)
    if not bool(squares.isfinite().all() and strengths.isfinite().all()):
        raise InputError("the Hessian or the dipole's derivatives are not finite in these boxes")
    lines = squares.detach().clamp(min=0).sqrt().cpu().numpy()
    # Where hessian_boxes lines stand for a broad band, each is as wide as the gaps between them.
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
    """Groups lines into bands, which are the peaks of the sum of the broadened lines.

    Returns a mask `[band, line]` that tells which lines belong to each band.
    """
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
    """Returns the measured bands, linked to the harmonic bands that give them derivatives.

    A measured band's parents are the harmonic band that matches it best, and any others close by to
    which it is the nearest. The match compares strengths too, because the nearest harmonic band may
    be a faint neighbour of the right one.
    """
    if not shapes:
        return harmonic
    parent_frequency = harmonic.frequency.detach().cpu().numpy()
    parent_strength = harmonic.strength.detach().cpu().numpy()
    mismatch = np.abs(np.log(strength[:, None] / parent_strength))
    scale = 20 * WAVENUMBER + 0.02 * frequency + np.array([shape.width for shape in shapes]) / 2
    distance = np.abs(frequency[:, None] - parent_frequency) / scale[:, None]
    linked = (distance == distance.min(0)) & (distance < 1)
    linked[np.arange(len(frequency)), (distance + mismatch / 2).argmin(1)] = True
    parents = linked * (strength / (linked @ parent_strength))[:, None]
    shift = frequency - (parents * parent_strength) @ parent_frequency / strength
    like = harmonic.strength.new_tensor
    bands = Bands(like(frequency), like(strength), like(shift), tuple(shapes), like(parents))
    return bands.following(harmonic) or bands
