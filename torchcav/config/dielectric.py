"""What the liquid's electrons do to light, and the coupling of a cavity that the liquid fills."""

import math

import torch
from torch import nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.cavity.modes import FabryPerotCavity, PlanarCavity
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.cavity.resonator import Resonator
from torchcav.config.setup import Setup
from torchcav.errors import InputError
from torchcav.parameters import fixed_parameters

_LIQUID_NEIGHBOURS = 12  # Training frames with more atoms around each atom are no small clusters.
_UNEVENNESS = 0.01  # how far the overlaps of a resonator's modes may be from a multiple of unity
# The most that a relative change of χ may change A by, relatively. A fall of χ by a third then
# leaves the photons stable. With a box for each mode on an even grid, the ratio is below 1.
_MOST_SENSITIVITY = 3.0


def background_index(setup: Setup) -> float:
    """Returns the liquid's refractive index n∞ above its bands. It is 1 if nothing gives it."""
    own = (setup.resonator or {}).get("refractive_index", 1.0)
    return setup.refractive_index or float(own)


def local_field(setup: Setup, index: float, wanted: bool | None = None) -> float:
    """Returns the factor by which the polarized neighbours of a molecule enhance its dipole.

    It is Lorentz's (n² + 2)/3 for a dipole that was learned for isolated molecules. One that was
    learned in the liquid has it in its labels, and fixed charges are fitted to a liquid, so their
    factor is 1. `wanted`, or else `molecules.local_field`, overrules this choice.
    """
    dipole = setup.models.surfaces.get("dipole")
    neighbours = (dipole and dipole.description.domain.neighbours) or [0.0, 0.0]
    wanted = setup.config.molecules.local_field if wanted is None else wanted
    if wanted and neighbours[1] > _LIQUID_NEIGHBOURS:
        raise InputError(
            "this dipole was trained on the liquid, so it has the local field already, and must "
            "not get it twice"
        )
    isolated = dipole is not None and not (neighbours[1] or dipole.description.has_local_field)
    return (index**2 + 2) / 3 if (isolated if wanted is None else wanted) else 1.0


@torch.no_grad()
def _brightness(cavity: Cavity) -> float:
    """Returns Σ w f² over the boxes for the lowest mode that couples, or 0 if none does.

    It is the mean over the polarizations of that mode that couple.
    """
    if isinstance(cavity, PlanarCavity):  # The first mode of each order is its lowest.
        squares = cavity.planar_table(cavity.mode_index.amax(1) == 1).square().permute(2, 0, 1)
    else:
        squares = cavity.table().square().sum(-1)[cavity.mode_frequencies().argsort(stable=True)]
    sums = (squares if cavity.weights is None else squares * cavity.weights).sum(-1)
    coupled = sums > 1e-12 * float(squares.max().clamp(min=cavity.sizes()[0] * 1e-12))
    return next((float(x[on].mean()) for x, on in zip(sums, coupled, strict=True) if on.any()), 0.0)


def _vacuum_strength(cavity: Cavity, volume: float) -> float:
    """Returns the ε/ω of an empty cavity whose mode the boxes, each of this volume, stand for."""
    brightness = _brightness(cavity)
    return math.sqrt(4 * math.pi / (volume * brightness)) if brightness else math.inf


def times_physical(setup: Setup, cavity: Cavity, volume: float) -> float:
    """Returns the ratio of the config's coupling to the physical one, for boxes of this volume."""
    table = setup.config.cavity
    assert table is not None
    if table.is_physical:
        return 1.0
    assert isinstance(table.coupling, float) and table.frequency is not None
    ratio = table.coupling / table.frequency / _vacuum_strength(cavity, volume)
    if setup.config.molecules.polarizability:  # The screening and the local field come later.
        return ratio
    index = background_index(setup)
    return ratio * index / local_field(setup, index)


@torch.no_grad()
def fill(cavity: Cavity, setup: Setup, volume: float) -> None:
    """Gives a newly built cavity the parameters that it has with the liquid in it.

    A constant polarizability χ divides the cavity's energy by A = 1 + (ε/ω)² χ Σ w f². That is the
    energy of an ordinary cavity with the frequencies ω/√A and the coupling ε/A, so no step has to
    know of it. With the physical coupling, A is n². A learned polarizability has its constant part
    treated in the same way, and `build_coupling` adds the rest.
    """
    table, polarizable = setup.config.cavity, setup.config.molecules.polarizability is not None
    assert table is not None
    if not (table.is_physical or polarizable):
        return
    index, vacuum = background_index(setup), _vacuum_strength(cavity, volume)
    if table.is_physical and math.isinf(vacuum):
        raise InputError("no box couples to the lowest modes, so no coupling is the physical one")
    strength = vacuum if table.is_physical else float(cavity.coupling / cavity.frequency)
    screening = math.sqrt(1 + (index**2 - 1) * (strength / vacuum) ** 2)
    strength *= local_field(setup, index) / screening
    in_plane_index = screening
    if mode := setup.mirror_mode:
        strength, in_plane_index = strength * math.sqrt(mode.filling), mode.in_plane_index
    elif polarizable:
        cavity.frequency.div_(screening)
        if isinstance(cavity, Resonator):
            _expect_evenly_filled(cavity)
            cavity.frequencies.div_(screening)
    cavity.coupling.copy_(strength * cavity.frequency)
    if isinstance(cavity, FabryPerotCavity):  # The mirrors keep their sides, πc/(nΔω).
        cavity.spacing.mul_((1.0 if polarizable else index) / in_plane_index)
    cavity.refractive_index = in_plane_index


def build_coupling(
    setup: Setup, surface: nn.Module | None, cavity: Cavity | None, volume: float
) -> LightMatterCoupling:
    """Builds the light-matter coupling for a cavity that has been through `fill`.

    Args:
        surface: the learned polarizability, if there is one.
        volume: that of one box, in bohr³.
    """
    if surface is None:
        return LightMatterCoupling()
    index, trained = background_index(setup), setup.models.surfaces["polarizability"]
    reference, factor = (index**2 - 1) * volume / (4 * math.pi), local_field(setup, index)
    if cavity is not None and reference / factor**2 * _largest_gain(cavity) > _MOST_SENSITIVITY:
        raise InputError(
            "molecules.polarizability: the boxes are so few or so close together that each "
            "couples to many modes, and a fluctuation of its polarizability could make them "
            "unstable. Use an even grid with a box for each mode, or a constant polarizability."
        )
    isolated = not trained.description.has_local_field
    return PolarizableCoupling(surface, reference, factor, volume if isolated else None)


@torch.no_grad()
@fixed_parameters()
def _largest_gain(cavity: Cavity) -> float:
    """Estimates the largest field that dipoles of unit norm make, by power iteration."""
    boxes, modes = cavity.sizes()
    dipoles = torch.arange(3.0 * boxes, dtype=torch.float64).square().cos().view(boxes, 3)
    for _ in range(20):
        dipoles = dipoles / dipoles.norm().clamp(min=1e-300)
        dipoles = cavity.forces(dipoles, dipoles.new_zeros(modes, 2))[0]
    return float(dipoles.norm())


@torch.no_grad()
def thermal_screening(coupling: PolarizableCoupling, cavity: Cavity, mean: float) -> float:
    """Returns the factor on the lowest mode's A if the boxes have this `mean` polarizability."""
    excess = (mean - coupling.reference) / coupling.dipole_factor**2
    return 1 + excess * float(cavity.coupling / cavity.frequency) ** 2 * _brightness(cavity)


def _expect_evenly_filled(cavity: Resonator) -> None:
    """Refuses a resonator whose modes a polarizability would mix, or screen unequally."""
    ((functions, _),) = cavity.blocks()
    functions = functions[:, functions.any(0)]
    overlaps = functions.T @ functions / (_brightness(cavity) or 1.0)
    if bool(((overlaps - torch.eye(len(overlaps))).abs() > _UNEVENNESS).any()):
        raise InputError(
            "molecules.polarizability would mix the modes of this resonator or shift them "
            "unequally, since they are not orthogonal and of equal norm over its boxes. Compute "
            "the modes with the liquid's refractive index in your Maxwell solver, and store that "
            "index in the resonator's file instead."
        )
