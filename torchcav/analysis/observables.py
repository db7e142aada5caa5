"""Spectra and photon energies as tensors, so that they can be differentiated."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchcav.analysis.peaks import FWHM_PER_SIGMA
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Peak, Spectrum
from torchcav.cavity.energy import Cavity, has_modes
from torchcav.cavity.numbering import Mode, Numbering
from torchcav.cavity.polarizable import is_harmonic
from torchcav.errors import InputError
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import FEMTOSECOND, PICOSECOND, WAVENUMBER, Quantity


@dataclass(frozen=True, eq=False)
class TensorSpectrum:
    """A spectrum made of tensors, so that quantities read from it can be differentiated.

    For a photon mode in equilibrium, the area of a line is the weight of that mode in the
    polariton.

    Attributes:
        frequency_cm: `[bin]`, evenly spaced from 0, in cm⁻¹.
        intensity: `[bin]`, per cm⁻¹.
        quoted_as: internal; a frequency in whose unit error messages quote their limits.
    """

    frequency_cm: Tensor
    intensity: Tensor
    quoted_as: Quantity | None = field(default=None, repr=False)

    @classmethod
    def of_correlation(cls, series: Tensor, interval: float, resolution_cm: float) -> Self:
        """Computes the spectrum of an autocorrelation function.

        Args:
            series: `[time]`, the autocorrelation, starting at a lag of 0.
            interval: the time between its values, in atomic units.
            resolution_cm: the full width of the Gaussian that smooths the spectrum.
        """
        frames = torch.arange(len(series), dtype=torch.float64, device=series.device)
        decay = decay_per_frame(interval, resolution_cm)
        windowed = series * torch.exp(-(decay * frames).square() / 2)
        length = max(2 ** math.ceil(math.log2(4 * len(series))), 2**15)
        transform = 2 * torch.fft.rfft(windowed, length).real - windowed[0]
        bins = torch.arange(len(transform), dtype=torch.float64, device=series.device)
        spacing = 2 * math.pi / (length * interval * WAVENUMBER)
        return cls(bins * spacing, transform * (interval * WAVENUMBER / math.pi))

    def detached(self) -> Spectrum:
        """Returns the same spectrum as a `Spectrum` of numpy arrays, with no gradient."""
        return Spectrum(self.frequency_cm.cpu().numpy(), self.intensity.detach().cpu().numpy())

    def peaks(self, min_height: float = 0.03) -> list[Peak]:
        """Finds the peaks, as `Spectrum.peaks` does. They have no gradient.

        Args:
            min_height: the height, relative to the tallest peak, below which peaks are left out.

        Returns:
            The peaks, by rising frequency.
        """
        return self.detached().peaks(min_height)

    def band_intensity(self, low_cm: float, high_cm: float) -> Tensor:
        """Integrates the spectrum between two frequencies.

        Args:
            low_cm: the lower limit, in cm⁻¹.
            high_cm: the upper limit, in cm⁻¹.

        Returns:
            The area, as a scalar tensor.
        """
        return self._band(low_cm, high_cm)[1].sum() * self.frequency_cm[1]

    def peak_position(self, low_cm: float, high_cm: float) -> Tensor:
        """Locates the single line between two frequencies.

        The frequencies are weighted by the squared intensity, so that the tails of other lines
        count for little.

        Args:
            low_cm: the lower limit, in cm⁻¹.
            high_cm: the upper limit, in cm⁻¹.

        Returns:
            The centre of the line in cm⁻¹, as a scalar tensor.
        """
        frequency, intensity = self._band(low_cm, high_cm)
        if not intensity.max() > 1e-6 * self.intensity.max():
            low, high = self._text(low_cm), self._text(high_cm)
            raise InputError(f"the spectrum has no line between {low} and {high}")
        weights = (intensity / intensity.max()).square()
        return frequency @ weights / weights.sum()

    def rabi_splitting(self, low_cm: float, middle_cm: float, high_cm: float) -> Tensor:
        """Measures the distance between the lower and the upper polariton.

        Args:
            low_cm: a frequency below the lower line, in cm⁻¹.
            middle_cm: a frequency between the two lines, in cm⁻¹.
            high_cm: a frequency above the upper line, in cm⁻¹.

        Returns:
            The distance in cm⁻¹, as a scalar tensor.
        """
        return self.peak_position(middle_cm, high_cm) - self.peak_position(low_cm, middle_cm)

    def _band(self, low_cm: float, high_cm: float) -> tuple[Tensor, Tensor]:
        inside = (self.frequency_cm >= low_cm) & (self.frequency_cm < high_cm)
        if not (0 <= low_cm < high_cm <= self.frequency_cm[-1] and inside.any()):
            most, low, high = map(self._text, (int(self.frequency_cm[-1]), low_cm, high_cm))
            raise InputError(
                f"a band must rise from 0 or more to at most {most} and hold a bin, "
                f"got {low} to {high}"
            )
        return self.frequency_cm[inside], self.intensity[inside]

    def _text(self, frequency_cm: float) -> str:
        """Formats a frequency for an error message, in the unit that the user wrote."""
        if self.quoted_as is None:
            return f"{frequency_cm:g} cm^-1"
        return self.quoted_as.in_same_unit(frequency_cm * WAVENUMBER, 6)


def decay_per_frame(interval: float, resolution_cm: float) -> float:
    """Returns 1/σ, in inverse frames, of the Gaussian time window that gives this resolution."""
    if not 0.1 <= resolution_cm <= 1000:
        raise InputError(f"the resolution must be from 0.1 to 1000 cm^-1, got {resolution_cm}")
    return resolution_cm * WAVENUMBER / FWHM_PER_SIGMA * interval


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The recorded photons and dipole of a batch of replicas, with differentiable observables.

    Make one with `Trajectories.record`. The tensors are in atomic units, and are the centroids if
    there are beads. The observables are means over the replicas.

    Attributes:
        time_ps: `[time]`, in ps from the start. The start state itself is not a frame.
        photon_q: `[time, replica, mode, 2]`, the photon coordinates of both polarizations.
        photon_p: `[time, replica, mode, 2]`, the photon momenta.
        dipole: `[time, replica, 3]`, the dipole of all boxes together.
        mode_frequency: `[replica, mode]`, the frequencies in the empty cavity. It is None if the
            cavity is not a `Cavity`.
        numbering: converts a mode's indices into its place on the mode axis.
        polarizations: the polarizations that the observables sum over. They are those that couple
            to the molecules, or are kicked or driven.
        temperature: kT, in hartree.
        photon_minimum: `[time, replica, mode, 2]`, the value of `photon_q` at which the energy is
            lowest for the dipoles of that frame. None stands for zero.
        bare: the default for the argument `bare` of `photon_energy`.

    Example:
        ```python
        sim = tc.load("cavity0")
        seen = tc.Trajectories.record(sim, sim.initial_state(), 0.2 * tc.units.PICOSECOND)
        print(seen.spectrum().band_intensity(2000, 2700), seen.photon_energy().shape)
        ```
    """

    time_ps: Tensor
    photon_q: Tensor
    photon_p: Tensor
    dipole: Tensor
    mode_frequency: Tensor | None
    numbering: Numbering
    polarizations: list[int]
    temperature: float
    photon_minimum: Tensor | None = None
    bare: bool = False

    @classmethod
    def record(
        cls, simulation: Simulation, state: State, duration: float, *, copies: int = 1
    ) -> "Trajectories":
        """Runs a simulation and records frames that are up to 2 fs apart.

        The drives act during the run, but the config's kick is not applied.

        Args:
            simulation: the simulation to run.
            state: the replicas from which it starts.
            duration: the length of the run, in atomic units. It must hold 16 frames.
            copies: as for `Simulation.rollout`.

        Returns:
            The recorded trajectories.
        """
        cavity, frequencies, counted = simulation.cavity, None, [0, 1]
        counts, interval = Numbering(state.photon_q.shape[2]), 2 * FEMTOSECOND
        if isinstance(cavity, Cavity):
            frequencies = cavity.mode_frequencies().expand(len(state.positions), -1)
            counts, interval = cavity.numbering(), min(interval, 2 / frequencies.max().item())
            system = system_of(simulation)
            shapes = [x for _, x in system.drive_tables(0).values() if x.shape[1] == 2]
            driven = [axis for axis in range(2) if any(x[:, axis].any() for x in shapes)]
            counted = sorted({*coupled_axes(cavity), *system.kicked_polarizations, *driven})
        stride = max(1, math.floor(interval / simulation.timestep + 1e-9))
        frames = round(duration / (stride * simulation.timestep))
        if frames < LEAST_FRAMES:
            least = LEAST_FRAMES * stride * simulation.timestep
            limit, given = f"{least:.0f} atomic units", f"{duration:g}"
            if isinstance(duration, Quantity):
                limit, given = duration.in_same_unit(least), duration.text
            raise InputError(f"the duration must be {limit} or more, got {given}")

        def observe(now: State) -> tuple[Tensor, ...]:
            dipoles = simulation.dipoles(now)
            if not isinstance(cavity, Cavity):
                return now.photon_q, now.photon_p, dipoles.sum(2)
            minimum = _photon_minimum(simulation, cavity, now, dipoles)
            return now.photon_q, now.photon_p, cavity.total_dipole(dipoles), minimum

        _, seen = simulation.rollout(state, frames * stride, observe, stride, copies=copies)
        q, p, dipole, *minimum = (each.mean(2) for each in seen)
        numbers = torch.arange(1, frames + 1, dtype=torch.float64, device=q.device)
        time_ps = numbers * (stride * simulation.timestep / PICOSECOND)
        temperature = simulation.thermostat.temperature
        return cls(time_ps, q, p, dipole, frequencies, counts, counted, temperature, *minimum)

    def split(self, replicas: int) -> list["Trajectories"]:
        """Divides the batch into consecutive groups of replicas.

        Args:
            replicas: the number of replicas in each group.

        Returns:
            The trajectories of each group.
        """
        axes = {"photon_q": 1, "photon_p": 1, "dipole": 1, "photon_minimum": 1, "mode_frequency": 0}
        parts = {
            name: values.split(replicas, axis)
            for name, axis in axes.items()
            if (values := getattr(self, name)) is not None
        }
        groups = zip(*parts.values(), strict=True)
        return [replace(self, **dict(zip(parts, group, strict=True))) for group in groups]

    def spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """Computes the spectrum of a photon mode's momentum, in units of kT.

        A Hann window over the run adds to the width of the lines: 48 cm⁻¹ for a run of 1 ps.

        Args:
            mode: l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1.
            resolution_cm: the full width of the Gaussian that smooths the spectrum, in cm⁻¹.

        Returns:
            The differentiable spectrum.
        """
        if not self.photon_p.shape[2]:
            raise InputError("there is no cavity, so there is only a dipole spectrum")
        momentum = self.photon_p[:, :, self.numbering.number(mode), self.polarizations]
        return self._spectrum(momentum, resolution_cm)

    def dipole_spectrum(self, *, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """Computes the spectrum of the total dipole's velocity, in units of kT.

        The x, y and z components are added. The velocity is a finite difference, and the spectrum
        is corrected for its weaker response at high frequencies.

        Args:
            resolution_cm: the full width of the Gaussian that smooths the spectrum, in cm⁻¹.

        Returns:
            The differentiable spectrum.
        """
        interval = self.time_ps[0].item() * PICOSECOND
        found = self._spectrum(self.dipole.diff(dim=0) / interval, resolution_cm)
        passed = (found.frequency_cm * (WAVENUMBER * interval / (2 * math.pi))).sinc()
        return replace(found, intensity=found.intensity / passed.square())

    def photon_energy(self, mode: Mode | None = None, *, bare: bool | None = None) -> Tensor:
        """Computes the photon energy above its thermal value, ½p² + ½ω²(q − q₀)² − kT.

        Args:
            mode: one mode, as for `spectrum`. By default all modes are returned.
            bare: whether to take q₀ = 0, as the paper does. Otherwise q₀ is `photon_minimum`.

        Returns:
            The energy in hartree, summed over `polarizations`. Its shape is `[time, mode]`, or
                `[time]` for one mode.
        """
        if self.mode_frequency is None:
            raise InputError("photon energies need a cavity with mode frequencies")
        q = self.photon_q
        if self.photon_minimum is not None and not (self.bare if bare is None else bare):
            q = q - self.photon_minimum
        twice = self.photon_p.square() + (self.mode_frequency[..., None] * q).square()
        energy = (twice / 2 - self.temperature)[..., self.polarizations].sum(-1).mean(1)
        return energy if mode is None else energy[:, self.numbering.number(mode)]

    def _spectrum(self, signal: Tensor, resolution_cm: float) -> TensorSpectrum:
        """Returns the spectrum of a signal `[time, replica, component]`, in units of kT."""
        frames = len(signal)
        window = torch.hann_window(frames, dtype=signal.dtype, device=signal.device)
        amplitudes = torch.fft.rfft(signal.permute(1, 2, 0) * window, 2 * frames)
        power = torch.view_as_real(amplitudes).square().sum((1, 3)).mean(0)
        series = torch.fft.irfft(power)[:frames] / (window @ window * (self.temperature or 1.0))
        interval = self.time_ps[0].item() * PICOSECOND
        return TensorSpectrum.of_correlation(series, interval, resolution_cm)


def coupled_axes(cavity: Cavity) -> list[int]:
    """Returns the indices of the polarizations that couple to a box, or both if neither does."""
    return cavity.coupled_polarizations().nonzero().flatten().tolist() or [0, 1]


def _photon_minimum(sim: Simulation, cavity: Cavity, state: State, dipoles: Tensor) -> Tensor:
    """Returns the `photon_q` of lowest energy for the state's dipoles, `[replica, bead, mode, 2]`.

    If a hook or a subclass has changed the energy, the minimum is found from the forces.
    """
    if has_modes(cavity) and is_harmonic(sim.light_matter):
        return cavity.photon_minimum(dipoles)
    stiffness = cavity.mode_frequencies().square()[..., None, :, None]
    return state.photon_q + sim.forces(state)[1] / stiffness
