"""Polaritons in linear response: the liquid's bands, coupled to the modes of a cavity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.analysis import absorption
from torchcav.analysis.bands import Bands, vibrational_bands
from torchcav.analysis.observables import TensorSpectrum, decay_per_frame
from torchcav.analysis.perturbation import eigenpairs, expect_reverse_mode, first_order
from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.cavity.energy import Block, Cavity, lifetimes
from torchcav.cavity.modes import FabryPerotCavity, planar_functions
from torchcav.cavity.numbering import Mode
from torchcav.errors import InputError
from torchcav.simulation import Simulation, system_of
from torchcav.units import FEMTOSECOND, WAVENUMBER

_NEGLIGIBLE = 1e-9  # an overlap of two modes over the boxes, or a weight
_DAMPING = 20  # of a correlation function, in e-folds over the period of its Fourier series
_FINEST_SHAPE = 2 * absorption.BIN  # the full width of the finest detail in a band's shape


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
        self._known: tuple[Tensor, Tensor] | None = None  # points, and each shape's susceptibility
        lifetime = lifetimes(cavity, 1, len(self.mode_frequency))
        self._loss = torch.zeros_like(self.mode_frequency) + (
            0 if lifetime is None else 1 / lifetime
        )

    def polaritons(self, mode: Mode = 1, polarization: str = "y") -> Polaritons:
        """Of mode l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1."""
        if polarization not in ("x", "y"):
            raise InputError(f'polarization must be "x" or "y", got {polarization!r}')
        modes, overlaps = self._overlaps(mode, "xy".index(polarization))
        squares, vectors = eigenpairs(self._stiffness(modes, overlaps))
        bright = vectors[0].detach().square() > _NEGLIGIBLE
        squares, shares = squares[bright], vectors[:, bright].square()
        if self.bands.shapes:
            in_bands = shares[len(modes) :].unflatten(0, (len(self.bands.shapes), -1)).sum(1)
            squares, order = (squares + (in_bands * self._pull(squares)).sum(0)).sort()
            shares = shares[:, order]
        frequency, shares = squares.clamp(min=WAVENUMBER**2).sqrt(), shares[: len(modes)]
        return Polaritons(self._seen(frequency) / WAVENUMBER, shares[0], shares.sum(0))

    def spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """What `Run.photon_spectrum` estimates, with the bands' shapes and the cavity's loss."""
        systems = [self._overlaps(mode, polarization) for polarization in self._coupled]
        highest = max(_highest(self._stiffness(*system)) for system in systems)
        interval = 2 * FEMTOSECOND
        while interval * highest > 2:
            interval /= 2
        if self._timestep:
            interval = self._timestep * max(1, math.floor(interval / self._timestep + 1e-9))
        frames = math.ceil(5.5 / decay_per_frame(interval, resolution_cm) / 256) * 256
        # Above the real axis even a line of no width is smooth. It is the transform of a damped
        # correlation function, whose damping is then undone.
        damping = _DAMPING / (2 * frames * interval)
        count = torch.arange(frames + 1, dtype=torch.float64, device=self._loss.device)
        points = count * math.pi / (frames * interval) + 1j * damping
        # Finer than its bins, a shape would show them as lines.
        blur = max(0.0, _FINEST_SHAPE - resolution_cm * WAVENUMBER) * bool(self.bands.shapes)
        liquid = self._susceptibility(self._stepped(points + 1j * blur / 2)[0])
        transform = torch.stack([self._transform(*each, points, liquid) for each in systems])
        # The transform's tail reaches beyond the points. It is that of the empty, lossless mode,
        # so that mode is taken out here and put back as a cosine.
        empty, (squares, rates, _) = self.mode_frequency[systems[0][0][0]], self._stepped(points)
        change = (transform + 1j * rates / (empty.square() - squares)).sum(0).real
        time = interval * count[:frames]
        series = torch.fft.irfft(change)[:frames] * (2 / interval) * torch.exp(damping * time)
        series = series + len(systems) * torch.cos(self._seen(empty) * time)
        return TensorSpectrum.of_correlation(series, interval, resolution_cm)

    def _overlaps(self, mode: Mode, polarization: int) -> tuple[Tensor, Tensor]:
        """The photon modes that mix with `mode`, it first, and their couplings [mode, pattern].

        The patterns over the boxes are those that these modes can see. All others are dark.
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
        return modes, self._scale * functions.T @ patterns

    def _stiffness(self, modes: Tensor, overlaps: Tensor) -> Tensor:
        """The mass-weighted Hessian of the photon modes, and then of each band in each pattern."""
        photons = self.mode_frequency[modes]
        strain = torch.cat((photons.diag(), *(s.sqrt() * overlaps for s in self.bands.strength)), 1)
        bands = self.bands.frequency.square().repeat_interleave(overlaps.shape[1])
        stiffness = strain.T @ strain + torch.cat((torch.zeros_like(photons), bands)).diag()
        if self._timestep and _highest(stiffness) * self._timestep >= 2:
            raise InputError(
                f"velocity Verlet is unstable for the polariton at "
                f"{_highest(stiffness) / WAVENUMBER:.0f} cm^-1. Shorten dynamics.timestep."
            )
        return stiffness

    def _pull(self, squares: Tensor) -> Tensor:
        """What each band's shape adds to its squared frequency, as seen from these, [band, point].

        A broad band acts on a polariton like one line that lies nearer to it.
        """
        rows = []
        for frequency, shape in zip(self.bands.frequency, self.bands.shapes, strict=True):
            # Off the real axis, the noise of the shape is smoothed out.
            point = squares.clamp(min=WAVENUMBER**2).sqrt() + 1j * shape.width / 4
            inverse = 1 / shape.susceptibility(frequency, point.square())
            rows.append((inverse + point.square()).real - frequency.square())
        return torch.stack(rows)

    def _susceptibility(self, squares: Tensor) -> Tensor:
        """Of one box, at complex squared frequencies [point]."""
        bands = self.bands
        if not bands.shapes:
            return (bands.strength / (bands.frequency.square() - squares[:, None])).sum(1)
        # The modes of a cavity are mostly asked for one after the other, on the same points.
        tracked = bands.frequency.requires_grad
        if tracked or self._known is None or not torch.equal(self._known[0], squares):
            pairs = zip(bands.shapes, bands.frequency, strict=True)
            rows = [shape.susceptibility(frequency, squares) for shape, frequency in pairs]
            self._known = squares, torch.stack(rows, 1)
        return (self._known[1] * bands.strength).sum(1)

    def _seen(self, frequency: Tensor) -> Tensor:
        """With the Verlet shift, if that is wanted."""
        return 2 / step * (frequency * step / 2).asin() if (step := self._timestep) else frequency

    def _stepped(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ω², ω and the loss rates, as the differences of velocity Verlet have them."""
        if not (step := self._timestep):
            return points.square(), points, self._loss
        return (
            (2 / step * (points * step / 2).sin()).square(),
            (points * step).sin() / step,
            2 / step * (self._loss * step / 2).tanh(),
        )

    def _transform(self, modes: Tensor, overlaps: Tensor, points: Tensor, liquid: Tensor) -> Tensor:
        """The one-sided Fourier transform [point] of the first mode's momentum autocorrelation.

        The liquid, of susceptibility `liquid`, screens the photons' stiffness W² to W S⁻¹ W.
        """
        squares, rates, loss = self._stepped(points)
        photons = self.mode_frequency[modes]
        inertia = (squares[:, None] + 1j * rates[:, None] * loss[modes]) / photons.square()
        unit = torch.eye(len(modes), dtype=points.dtype, device=points.device)
        coupling, size, parts = overlaps @ overlaps.T, max(1, 2**20 // len(modes) ** 2), []
        for chi, scaled in zip(liquid.split(size), inertia.split(size), strict=True):
            screening = unit + chi[:, None, None] * coupling
            solved = torch.linalg.solve(unit - scaled[..., None] * screening, unit[None, :, :1])
            parts.append((screening[:, 0] * solved[..., 0]).sum(1))
        return -1j * rates * torch.cat(parts) / photons[0].square()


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
    expect_reverse_mode()
    cavity = system_of(simulation).harmonic_cavity("linear response")
    if cavity.replicas() or (cavity.lifetime is not None and cavity.lifetime.dim() > 1):
        raise InputError("linear response takes one cavity, but this one differs between replicas")
    bands = bands or vibrational_bands(simulation)
    return LinearResponse(cavity, bands, simulation.timestep if verlet else None)
