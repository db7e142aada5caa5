"""Spectra and photon energies as tensors, so that they can be differentiated."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Peak, Spectrum
from torchcav.cavity.energy import Cavity, has_modes
from torchcav.cavity.light_matter import is_standard
from torchcav.cavity.numbering import Mode, Numbering
from torchcav.errors import InputError
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import FEMTOSECOND, PICOSECOND, WAVENUMBER, Quantity


@dataclass(frozen=True, eq=False)
class TensorSpectrum:
    """Tensors [bin]: cm⁻¹, and an intensity per cm⁻¹.

    For a photon mode in equilibrium, the area of a line is its weight in that mode.
    """

    frequency_cm: Tensor
    intensity: Tensor

    @classmethod
    def of_correlation(
        cls, series: Tensor, interval: float, resolution_cm: float
    ) -> "TensorSpectrum":
        """From an autocorrelation [time] that starts at 0, smoothed by a Gaussian of this width."""
        frames = torch.arange(len(series), dtype=torch.float64, device=series.device)
        windowed = series * torch.exp(
            -(decay_per_frame(interval, resolution_cm) * frames).square() / 2
        )
        length = max(2 ** math.ceil(math.log2(4 * len(series))), 2**15)
        transform = 2 * torch.fft.rfft(windowed, length).real - windowed[0]
        bins = torch.arange(len(transform), dtype=torch.float64, device=series.device)
        spacing = 2 * math.pi / (length * interval * WAVENUMBER)
        return cls(bins * spacing, transform * (interval * WAVENUMBER / math.pi))

    def detached(self) -> Spectrum:
        return Spectrum(self.frequency_cm.cpu().numpy(), self.intensity.detach().cpu().numpy())

    def peaks(self, min_height: float = 0.03) -> list[Peak]:
        """As `Spectrum.peaks`. These have no gradient."""
        return self.detached().peaks(min_height)

    def band_intensity(self, low_cm: float, high_cm: float) -> Tensor:
        """The area between two frequencies."""
        return self._band(low_cm, high_cm)[1].sum() * self.frequency_cm[1]

    def peak_position(self, low_cm: float, high_cm: float) -> Tensor:
        """The centre in cm⁻¹ of the one line between two frequencies.

        It is weighted by the intensity squared, so that the tails of other lines count for little.
        """
        frequency, intensity = self._band(low_cm, high_cm)
        if not intensity.max() > 1e-6 * self.intensity.max():
            raise InputError(f"the spectrum has no line between {low_cm:g} and {high_cm:g} cm^-1")
        weights = (intensity / intensity.max()).square()
        return frequency @ weights / weights.sum()

    def rabi_splitting(self, low_cm: float, middle_cm: float, high_cm: float) -> Tensor:
        """The distance in cm⁻¹ between the lines below and above `middle_cm`."""
        return self.peak_position(middle_cm, high_cm) - self.peak_position(low_cm, middle_cm)

    def _band(self, low_cm: float, high_cm: float) -> tuple[Tensor, Tensor]:
        inside = (self.frequency_cm >= low_cm) & (self.frequency_cm < high_cm)
        if not (0 <= low_cm < high_cm <= self.frequency_cm[-1] and inside.any()):
            raise InputError(
                f"a band must rise from 0 or more to at most {self.frequency_cm[-1]:.0f} cm^-1 and "
                f"hold a bin, got {low_cm:g} to {high_cm:g}"
            )
        return self.frequency_cm[inside], self.intensity[inside]


def decay_per_frame(interval: float, resolution_cm: float) -> float:
    """The inverse width, in frames, of the window that smooths a spectrum to this resolution."""
    if not 0.1 <= resolution_cm <= 1000:
        raise InputError(f"the resolution must be from 0.1 to 1000 cm^-1, got {resolution_cm}")
    return resolution_cm * WAVENUMBER / math.sqrt(8 * math.log(2)) * interval


@dataclass(frozen=True, eq=False)
class Trajectories:
    """What some replicas did, as centroids in atomic units. Observables are means over them.

    Attributes:
        time_ps: [time], from the start, which is no frame itself.
        photon_q, photon_p: [time, replica, mode, 2].
        dipole: [time, replica, 3], of all boxes together.
        mode_frequency: [replica, mode] in the empty cavity, or None for a user's own.
        polarizations: those that count, since they couple, or are kicked or driven.
        photon_minimum: [time, replica, mode, 2], where the dipoles put the minimum of `photon_q`.
            None stands for zero.
        bare: the default of `photon_energy`.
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
        """Runs from `state` for `duration`, with frames up to 2 fs apart. Drives act, and no kick.

        Args:
            copies: as for `Simulation.rollout`.
        """
        cavity, frequencies, counted = simulation.cavity, None, [0, 1]
        counts, interval = Numbering(state.photon_q.shape[2]), 2 * FEMTOSECOND
        if isinstance(cavity, Cavity):
            frequencies = cavity.mode_frequencies().expand(len(state.positions), -1)
            counts, interval = cavity.numbering(), min(interval, 2 / frequencies.max().item())
            coupled = cavity.coupled_polarizations().nonzero().flatten().tolist() or counted
            shapes = [
                x for _, x in system_of(simulation).drive_tables(0).values() if x.shape[1] == 2
            ]
            driven = [axis for axis in range(2) if any(x[:, axis].any() for x in shapes)]
            counted = sorted({*coupled, *system_of(simulation).kicked_polarizations, *driven})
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
        """Consecutive groups of this many replicas."""
        axes = {"photon_q": 1, "photon_p": 1, "dipole": 1, "photon_minimum": 1, "mode_frequency": 0}
        parts = {
            name: values.split(replicas, axis)
            for name, axis in axes.items()
            if (values := getattr(self, name)) is not None
        }
        groups = zip(*parts.values(), strict=True)
        return [replace(self, **dict(zip(parts, group, strict=True))) for group in groups]

    def spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """Of a photon mode's momentum, in units of kT. A Hann window adds to the lines' width."""
        if not self.photon_p.shape[2]:
            raise InputError("there is no cavity, so there is only a dipole spectrum")
        momentum = self.photon_p[:, :, self.numbering.number(mode), self.polarizations]
        return self._spectrum(momentum, resolution_cm)

    def dipole_spectrum(self, *, resolution_cm: float = RESOLUTION_CM) -> TensorSpectrum:
        """Of the velocity of the total dipole, summed over x, y and z, in units of kT."""
        interval = self.time_ps[0].item() * PICOSECOND
        found = self._spectrum(self.dipole.diff(dim=0) / interval, resolution_cm)
        # A difference passes less than a derivative of what is fast.
        passed = (found.frequency_cm * (WAVENUMBER * interval / (2 * math.pi))).sinc()
        return replace(found, intensity=found.intensity / passed.square())

    def photon_energy(self, mode: Mode | None = None, *, bare: bool | None = None) -> Tensor:
        """½p² + ½ω²(q − q₀)² − kT in hartree: [time, mode], or [time] for one mode.

        Args:
            bare: take q₀ = 0, as the paper does, and not the minimum that the dipoles give q.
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
        """Of [time, replica, component]."""
        frames = len(signal)
        window = torch.hann_window(frames, dtype=signal.dtype, device=signal.device)
        amplitudes = torch.fft.rfft(signal.permute(1, 2, 0) * window, 2 * frames)
        power = torch.view_as_real(amplitudes).square().sum((1, 3)).mean(0)
        series = torch.fft.irfft(power)[:frames] / (window @ window * (self.temperature or 1.0))
        return TensorSpectrum.of_correlation(
            series, self.time_ps[0].item() * PICOSECOND, resolution_cm
        )


def _photon_minimum(
    simulation: Simulation, cavity: Cavity, state: State, dipoles: Tensor
) -> Tensor:
    """The minimum of `photon_q`, [replica, bead, mode, 2], for the state's dipoles."""
    if has_modes(cavity) and is_standard(simulation.light_matter):
        return cavity.photon_minimum(dipoles)
    # A hook or a subclass has changed the energy, so only the forces tell where its minimum is.
    stiffness = cavity.mode_frequencies().square()[..., None, :, None]
    return state.photon_q + simulation.forces(state)[1] / stiffness
