"""Polaritons in linear response: the liquid's bands, coupled to the modes of a cavity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.analysis import absorption
from torchcav.analysis.bands import Bands, vibrational_bands
from torchcav.analysis.observables import TensorSpectrum, coupled_axes, decay_per_frame
from torchcav.analysis.perturbation import eigenpairs, expect_reverse_mode, first_order
from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.cavity.energy import Block, Cavity, lifetimes
from torchcav.cavity.modes import FabryPerotCavity, planar_functions
from torchcav.cavity.numbering import Mode
from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.errors import InputError
from torchcav.simulation import Simulation, system_of
from torchcav.units import FEMTOSECOND, WAVENUMBER

_NEGLIGIBLE = 1e-9  # a smaller weight, or overlap of two modes over the boxes, counts as zero
_DAMPING = 20  # the e-folds by which a correlation is damped over its Fourier series' period
_FINEST_SHAPE = 2 * absorption.BIN  # the full width of the finest detail in a band's shape


@dataclass(frozen=True, eq=False)
class Polaritons:
    """The lossless normal modes in which one photon mode takes part.

    Attributes:
        frequency_cm: `[polariton]`, in rising order, in cm⁻¹.
        weight: `[polariton]`, the share of that photon mode in each. These add up to 1.
        photon_weight: `[polariton]`, the share of all photon modes together.
    """

    frequency_cm: Tensor
    weight: Tensor
    photon_weight: Tensor


class LinearResponse:
    """The predicted polaritons and spectra of a cavity, as `linear_response` returns them.

    It keeps the parameters that the cavity had when it was made.

    Attributes:
        bands: the infrared bands of the liquid outside the cavity.
        mode_frequency: `[mode]`, the frequencies in the empty cavity, in atomic units.
    """

    def __init__(
        self, cavity: Cavity, bands: Bands, timestep: float | None, excess: Tensor | None = None
    ) -> None:
        self._excess = excess  # the polarizability of a box that the cavity's parameters lack
        self.bands, self.numbering, self._timestep = bands, cavity.numbering(), timestep
        self.mode_frequency = cavity.mode_frequencies().clone()
        self._scale = cavity.coupling / cavity.frequency
        self._row: tuple[Tensor, Tensor] | None = None  # an even 1D grid, whose modes never mix
        even = cavity.resolves_its_modes() and cavity.weights is None
        if isinstance(cavity, FabryPerotCavity) and even and not cavity.positions[:, 1].any():
            self._row = cavity.positions.clone(), cavity.mode_index
        else:
            self._blocks = [Block(x.functions.clone(), x.coordinates) for x in cavity.blocks()]
        self._coupled = coupled_axes(cavity)
        self._cache: tuple[Tensor, Tensor] | None = None  # points, and each shape's susceptibility
        self._loss = torch.zeros_like(self.mode_frequency)
        if (lifetime := lifetimes(cavity, 1, len(self.mode_frequency))) is not None:
            self._loss = self._loss + 1 / lifetime

    def polaritons(self, mode: Mode = 1, polarization: str = "y") -> Polaritons:
        """Finds the polaritons in which one photon mode takes part, without loss.

        Args:
            mode: l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1.
            polarization: `"x"` or `"y"`.

        Returns:
            Their frequencies in cm⁻¹ and their photon weights, as differentiable tensors.
        """
        if polarization not in ("x", "y"):
            raise InputError(f'polarization must be "x" or "y", got {polarization!r}')
        modes, overlaps = self._overlaps(mode, "xy".index(polarization))
        squares, vectors = eigenpairs(self._stiffness(modes, overlaps))
        bright = vectors[0].detach().square() > _NEGLIGIBLE
        squares, shares = squares[bright], vectors[:, bright].square()
        if self.bands.shapes:
            in_bands = shares[len(modes) :].unflatten(0, (len(self.bands.shapes), -1)).sum(1)
            corrections = (in_bands * self._shape_corrections(squares)).sum(0)
            squares, order = (squares + corrections).sort()
            shares = shares[:, order]
        frequency, shares = squares.clamp(min=WAVENUMBER**2).sqrt(), shares[: len(modes)]
        return Polaritons(self._verlet_shifted(frequency) / WAVENUMBER, shares[0], shares.sum(0))

    def spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """Predicts what `Run.photon_spectrum` measures, with the bands' shapes and the loss.

        The response is evaluated above the real axis, where even a line of no width is smooth. That
        gives a damped correlation function, whose damping is then undone. The response of the
        empty, lossless mode has a tail beyond the highest frequency that is evaluated, so it is
        subtracted first and added back as a cosine.

        Args:
            mode: l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1.
            resolution_cm: the full width of the Gaussian that smooths the spectrum, in cm⁻¹.

        Returns:
            The differentiable spectrum, in which the area of a line is its weight.
        """
        systems = [self._overlaps(mode, polarization) for polarization in self._coupled]
        highest = max(_highest(self._stiffness(*system)) for system in systems)
        interval = 2 * FEMTOSECOND
        while interval * highest > 2:
            interval /= 2
        if self._timestep:
            interval = self._timestep * max(1, math.floor(interval / self._timestep + 1e-9))
        frames = math.ceil(5.5 / decay_per_frame(interval, resolution_cm) / 256) * 256
        damping = _DAMPING / (2 * frames * interval)
        count = torch.arange(frames + 1, dtype=torch.float64, device=self._loss.device)
        points = count * math.pi / (frames * interval) + 1j * damping
        # At a finer resolution, the bins of a measured shape would show as separate lines.
        blur = max(0.0, _FINEST_SHAPE - resolution_cm * WAVENUMBER) * bool(self.bands.shapes)
        liquid = self._susceptibility(self._discretized(points + 1j * blur / 2)[0])
        liquid = liquid if self._excess is None else liquid + self._excess
        transform = torch.stack([self._transform(*each, points, liquid) for each in systems])
        empty = self.mode_frequency[systems[0][0][0]]
        squares, rates, _ = self._discretized(points)
        change = (transform + 1j * rates / (empty.square() - squares)).sum(0).real
        time = interval * count[:frames]
        series = torch.fft.irfft(change)[:frames] * (2 / interval) * torch.exp(damping * time)
        series = series + len(systems) * torch.cos(self._verlet_shifted(empty) * time)
        return TensorSpectrum.of_correlation(series, interval, resolution_cm)

    def _overlaps(self, mode: Mode, polarization: int) -> tuple[Tensor, Tensor]:
        """Returns `mode` followed by the modes that mix with it, and their couplings.

        The couplings are `[mode, pattern]`, where a pattern is a combination of the boxes that
        these modes can excite. All other combinations are dark.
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
        """Returns the mass-weighted Hessian: first the photons, then each band in each pattern."""
        photons = self.mode_frequency[modes]
        strain = torch.cat((photons.diag(), *(s.sqrt() * overlaps for s in self.bands.strength)), 1)
        bands = self.bands.frequency.square().repeat_interleave(overlaps.shape[1])
        stress = strain
        if self._excess is not None:
            screening = torch.ones_like(photons).diag() + self._excess * overlaps @ overlaps.T
            stress = torch.linalg.solve(screening, strain)
        stiffness = strain.T @ stress + torch.cat((torch.zeros_like(photons), bands)).diag()
        if self._timestep and _highest(stiffness) * self._timestep >= 2:
            raise InputError(
                f"velocity Verlet is unstable for the polariton at "
                f"{_highest(stiffness) / WAVENUMBER:.0f} cm^-1. Shorten dynamics.timestep."
            )
        return stiffness

    def _shape_corrections(self, squares: Tensor) -> Tensor:
        """Returns what each band's shape adds to its squared frequency, `[band, point]`.

        A broad band acts on a polariton like a single line that lies nearer to it. The shape is
        evaluated near the polaritons' squared frequencies `squares`, but off the real axis, where
        its noise is smoothed out.
        """
        rows = []
        for frequency, shape in zip(self.bands.frequency, self.bands.shapes, strict=True):
            point = squares.clamp(min=WAVENUMBER**2).sqrt() + 1j * shape.width / 4
            inverse = 1 / shape.susceptibility(frequency, point.square())
            rows.append((inverse + point.square()).real - frequency.square())
        return torch.stack(rows)

    def _susceptibility(self, squares: Tensor) -> Tensor:
        """Returns the susceptibility of one box at complex squared frequencies `[point]`.

        The last result is cached, because the modes of a cavity mostly need the same points.
        """
        bands = self.bands
        if not bands.shapes:
            return (bands.strength / (bands.frequency.square() - squares[:, None])).sum(1)
        tracked = bands.frequency.requires_grad
        if tracked or self._cache is None or not torch.equal(self._cache[0], squares):
            pairs = zip(bands.shapes, bands.frequency, strict=True)
            rows = [shape.susceptibility(frequency, squares) for shape, frequency in pairs]
            self._cache = squares, torch.stack(rows, 1)
        return (self._cache[1] * bands.strength).sum(1)

    def _verlet_shifted(self, frequency: Tensor) -> Tensor:
        """Returns the frequency that a run would show, if the shift by the time step is wanted."""
        return 2 / step * (frequency * step / 2).asin() if (step := self._timestep) else frequency

    def _discretized(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns ω², ω and the loss rates, as velocity Verlet's finite differences change them."""
        if not (step := self._timestep):
            return points.square(), points, self._loss
        squares = (2 / step * (points * step / 2).sin()).square()
        return squares, (points * step).sin() / step, 2 / step * (self._loss * step / 2).tanh()

    def _transform(self, modes: Tensor, overlaps: Tensor, points: Tensor, liquid: Tensor) -> Tensor:
        """Returns the one-sided Fourier transform of the first mode's momentum autocorrelation.

        The liquid, whose susceptibility is `liquid`, screens the photons' stiffness from W² to W
        S⁻¹ W. The result is `[point]`.
        """
        squares, rates, loss = self._discretized(points)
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
    """Returns the highest frequency of a mass-weighted Hessian."""
    return math.sqrt(torch.linalg.eigvalsh(stiffness.detach())[-1])


def _mixing(functions: Tensor, first: int) -> Tensor:
    """Returns the modes that mix with mode `first`, directly or through other modes.

    Two modes mix if their `functions`, which are `[box, mode]`, overlap.
    """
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
    """Predicts the polaritons of a simulation without running it in the cavity.

    The prediction is differentiable in every parameter that requires a gradient.

    Args:
        simulation: a simulation with a cavity and a built-in light-matter coupling. A learned
            polarizability enters by its mean in the liquid.
        bands: the result of `vibrational_bands`, which takes nearly all the time. Pass it in to
            reuse it while only the cavity changes.
        verlet: whether to shift the frequencies as the time step does, for comparison with a run.

    Returns:
        A response, whose methods `polaritons` and `spectrum` give the predictions.

    Example:
        ```python
        sim = tc.load("cavity0")
        response = tc.linear_response(sim, tc.vibrational_bands(sim, thermal=False))
        polaritons = response.polaritons()
        print(polaritons.frequency_cm[polaritons.weight > 0.1])
        ```
    """
    expect_reverse_mode()
    cavity = system_of(simulation).harmonic_cavity("linear response")
    if cavity.replicas() or (cavity.lifetime is not None and cavity.lifetime.dim() > 1):
        raise InputError("linear response takes one cavity, but this one differs between replicas")
    bands = bands or vibrational_bands(simulation)
    excess = None
    if isinstance(coupling := simulation.light_matter, PolarizableCoupling):
        if bands.polarizability is None:
            raise InputError(
                "these bands lack the liquid's mean polarizability. Take them from "
                "vibrational_bands, for a simulation with the same molecules.polarizability."
            )
        excess = coupling.excess(bands.polarizability.expand(3).diag())[0, 0]
    return LinearResponse(cavity, bands, simulation.timestep if verlet else None, excess)
