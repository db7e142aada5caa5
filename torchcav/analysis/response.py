"""Polaritons in linear response: the liquid's bands, coupled to the modes of a cavity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.analysis.bands import Bands, vibrational_bands
from torchcav.analysis.observables import TensorSpectrum, decay_per_frame
from torchcav.analysis.perturbation import eigenpairs, first_order
from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.cavity.energy import Block, Cavity, has_modes, lifetimes
from torchcav.cavity.modes import FabryPerotCavity, planar_functions
from torchcav.cavity.numbering import Mode
from torchcav.errors import InputError
from torchcav.simulation import Simulation
from torchcav.units import FEMTOSECOND, WAVENUMBER

_NEGLIGIBLE = 1e-9  # an overlap of two modes over the boxes, or a weight


@dataclass(frozen=True, eq=False)
class Polaritons:
    """The normal modes, without loss, in which one photon mode takes part. Each is [polariton].

    Attributes:
        frequency_cm: rising, in cm⁻¹.
        weight: the share of that photon mode. These add up to 1.
        photon_weight: the share of all photon modes.
    """

    frequency_cm: Tensor
    weight: Tensor
    photon_weight: Tensor


class LinearResponse:
    """Polaritons and spectra for the parameters that a cavity had when this was made.

    Attributes:
        bands: those of the bare liquid.
        mode_frequency: [mode], in the empty cavity, in atomic units.
    """

    def __init__(self, cavity: Cavity, bands: Bands, timestep: float | None) -> None:
        self.bands, self.numbering, self._timestep = bands, cavity.numbering(), timestep
        self.mode_frequency = cavity.mode_frequencies().clone()
        self._scale = cavity.coupling / cavity.frequency
        self._row: tuple[Tensor, Tensor] | None = None  # an even 1D grid, whose modes never mix
        if (
            isinstance(cavity, FabryPerotCavity)
            and cavity.resolves_its_modes()
            and cavity.weights is None
            and not cavity.positions[:, 1].any()
        ):
            self._row = cavity.positions.clone(), cavity.mode_index
        else:
            self._blocks = [Block(x.functions.clone(), x.coordinates) for x in cavity.blocks()]
        self._coupled = cavity.coupled_polarizations().nonzero().flatten().tolist() or [0, 1]
        lifetime = lifetimes(cavity, 1, len(self.mode_frequency))
        self._loss = torch.zeros_like(self.mode_frequency) + (
            0 if lifetime is None else 1 / lifetime
        )

    def polaritons(self, mode: Mode = 1, polarization: str = "y") -> Polaritons:
        """Of mode l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1."""
        if polarization not in ("x", "y"):
            raise InputError(f'polarization must be "x" or "y", got {polarization!r}')
        modes, stiffness = self._stiffness(mode, "xy".index(polarization))
        squares, vectors = eigenpairs(stiffness)
        bright = vectors[0].detach().square() > _NEGLIGIBLE
        frequency, shares = squares[bright].sqrt(), vectors[: len(modes), bright].square()
        if self._timestep:
            frequency = 2 / self._timestep * (frequency * self._timestep / 2).asin()
        return Polaritons(frequency / WAVENUMBER, shares[0], shares.sum(0))

    def spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """What `Run.photon_spectrum` estimates. Lifetimes and the resolution alone widen lines."""
        systems = [self._stiffness(mode, polarization) for polarization in self._coupled]
        interval = 2 * FEMTOSECOND
        while interval * max(_highest(stiffness) for _, stiffness in systems) > 2:
            interval /= 2
        if self._timestep:
            interval = self._timestep * max(1, math.floor(interval / self._timestep + 1e-9))
        doublings = math.ceil(math.log2(5 / decay_per_frame(interval, resolution_cm)))
        series = torch.stack([self._correlation(*each, interval, doublings) for each in systems])
        return TensorSpectrum.of_correlation(series.sum(0), interval, resolution_cm)

    def _stiffness(self, mode: Mode, polarization: int) -> tuple[Tensor, Tensor]:
        """The photon modes that mix with `mode`, it first, and the mass-weighted Hessian.

        Its coordinates are those modes, then each band in the patterns over the boxes that these
        modes can see. All other patterns are dark.
        """
        number = self.numbering.number(mode)
        if self._row:
            modes = torch.tensor([number], device=self.mode_frequency.device)
            functions = planar_functions(self._row[0], self._row[1][modes])[polarization]
        else:
            own = 2 * number + polarization
            block = next(each for each in self._blocks if own in each.coordinates)
            mixing = _mixing(block.functions.detach(), int((block.coordinates == own).nonzero()))
            modes, functions = block.coordinates[mixing] // 2, block.functions[:, mixing]
        functions = first_order(functions)  # what is left out counts at second order
        patterns = torch.linalg.qr(functions.detach()).Q
        overlaps = self._scale * functions.T @ patterns
        photons = self.mode_frequency[modes]
        strain = torch.cat((photons.diag(), *(s.sqrt() * overlaps for s in self.bands.strength)), 1)
        bands = self.bands.frequency.square().repeat_interleave(patterns.shape[1])
        stiffness = strain.T @ strain + torch.cat((torch.zeros_like(photons), bands)).diag()
        if self._timestep and _highest(stiffness) * self._timestep >= 2:
            raise InputError(
                f"velocity Verlet is unstable for the polariton at "
                f"{_highest(stiffness) / WAVENUMBER:.0f} cm^-1. Shorten dynamics.timestep."
            )
        return modes, stiffness

    def _correlation(
        self, modes: Tensor, stiffness: Tensor, interval: float, doublings: int
    ) -> Tensor:
        """The momentum autocorrelation of the first mode, at 2^doublings times from 0."""
        unit = torch.eye(len(stiffness), dtype=torch.float64, device=stiffness.device)
        loss = torch.nn.functional.pad(self._loss[modes], (0, len(unit) - len(modes)))

        def generator(drift: float = 0, kick: float = 0, damp: float = 0) -> Tensor:
            """For these durations, on momenta and then coordinates over the interval."""
            upper = torch.cat((-damp * loss.diag(), -kick * interval * stiffness), 1)
            return torch.cat((upper, torch.cat((drift / interval * unit, 0 * unit), 1)))

        if step := self._timestep:
            one = torch.block_diag(unit, unit)
            half_kick, damp = one + generator(kick=step / 2), generator(damp=step).diag().exp()
            verlet = half_kick @ (one + generator(drift=step)) @ half_kick * damp
            propagator = torch.linalg.matrix_power(verlet, round(interval / step))
        else:
            propagator = torch.linalg.matrix_exp(generator(interval, interval, interval))
        # Rows for the early times and columns for their multiples give every time.
        rows = torch.cat((unit[:1], 0 * unit[:1]), 1)
        columns = rows.T
        for doubling in range(doublings):
            if doubling < doublings // 2:
                rows = torch.cat((rows, rows @ propagator))
            else:
                columns = torch.cat((columns, propagator @ columns), 1)
            propagator = propagator @ propagator
        return (rows @ columns).T.flatten()


def _highest(stiffness: Tensor) -> float:
    return math.sqrt(torch.linalg.eigvalsh(stiffness.detach())[-1])


def _mixing(functions: Tensor, first: int) -> Tensor:
    """The modes that a chain of overlaps over the boxes [box, mode] links to mode `first`."""
    least = _NEGLIGIBLE * functions.square().sum(0).max().clamp(min=_NEGLIGIBLE)
    found = newest = torch.tensor([first], device=functions.device)
    while len(newest):
        linked = (functions[:, newest].T @ functions).abs().amax(0) > least
        linked[found] = False
        newest = linked.nonzero().flatten()
        found = torch.cat((found, newest))
    return found


def linear_response(
    simulation: Simulation, bands: Bands | None = None, *, verlet: bool = True
) -> LinearResponse:
    """Predicts the polaritons, differentiably in every parameter that requires a gradient.

    Args:
        bands: from `vibrational_bands`, which takes nearly all the time. Pass them in to reuse
            them while only the cavity changes.
        verlet: shift the frequencies as the time step does, for comparison with dynamics.
    """
    cavity = simulation.cavity
    if not has_modes(cavity):
        found = "none" if cavity is None else f"a {type(cavity).__name__} with its own energy"
        raise InputError(
            f"linear response needs a cavity with mode functions, but this simulation has {found}"
        )
    if cavity.replicas() or (cavity.lifetime is not None and cavity.lifetime.dim() > 1):
        raise InputError("linear response takes one cavity, but this one differs between replicas")
    bands = bands or vibrational_bands(simulation)
    return LinearResponse(cavity, bands, simulation.timestep if verlet else None)
