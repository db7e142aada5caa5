"""The absolute optical constants of a liquid, from the thermal fluctuations of its dipole.

With S(ω) the Fourier transform of the autocorrelation of one component of a box's dipole,

    ε″(ω) = 2π ω S(ω) / (V kT),        ω_p² = (2/π) ∫ ω ε″ dω   over a band,

and ε′ follows from the Kramers-Kronig relation. For a ring polymer, S is the Kubo transform, for
which the same formula holds with no quantum correction.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import NDArray

from torchcav.analysis.line_shapes import valleys
from torchcav.analysis.peaks import smoothed
from torchcav.analysis.spectra import Spectrum
from torchcav.errors import InputError
from torchcav.optics.materials import Material
from torchcav.parameters import Doubles
from torchcav.units import ANGSTROM, WAVENUMBER

_CENTIMETRE = 1e8 * ANGSTROM
_FAINTEST_BAND = 0.01  # the least height of a band that is listed unasked, relative to the tallest
_LOWEST_CM = 20.0
_SMOOTH_SAMPLES = 1000  # Under this many independent values, the noise of a spectrum is 3 %.
_JACKKNIFE_GROUPS = 8


@dataclass(frozen=True)
class BandStrength:
    """The position and the strength of one infrared band. Errors are standard errors, or None.

    Attributes:
        low_cm: the lower limit of the integration, in cm⁻¹.
        high_cm: its upper limit.
        frequency_cm: the band's centre, which is the mean frequency with the weight ω ε″.
        plasma_frequency_cm: its strength as a plasma frequency ω_p.
        intensity_km_per_mol: its strength as an integrated absorption, per mole of all molecules.
    """

    low_cm: float
    high_cm: float
    frequency_cm: float
    plasma_frequency_cm: float
    intensity_km_per_mol: float
    frequency_error_cm: float | None
    plasma_frequency_error_cm: float | None
    intensity_error_km_per_mol: float | None


def km_per_mol(plasma_frequency_cm: float, index: float, volume_per_molecule: float) -> float:
    """Returns a band's ∫α dν̃ = π² ω_p² / n over the concentration. The volume is in bohr³."""
    molar_volume = scipy.constants.Avogadro * volume_per_molecule / _CENTIMETRE**3
    return math.pi**2 * plasma_frequency_cm**2 / index * molar_volume / 1e5


@dataclass(frozen=True, eq=False)
class OpticalConstants:
    """The optical constants of a simulated liquid, as `optical_constants` returns them.

    Attributes:
        frequency_cm: `[bin]`, in cm⁻¹.
        permittivity: the complex ε′ + iε″, `[bin]`.
        refractive_index: the index n∞ that the electrons give the liquid, above all its bands.
        local_field: the factor by which the local field has raised every plasma frequency.
        notes: sentences on what the result assumes.
    """

    frequency_cm: Doubles
    permittivity: NDArray[np.complex128]
    refractive_index: float
    local_field: float
    notes: tuple[str, ...]
    _samples: NDArray[np.complex128]  # the permittivity of each independent sample
    _loss: Spectrum  # ω ε″ in cm⁻¹, down to a frequency of 0
    _volume_per_molecule: float

    @classmethod
    def of(
        cls,
        spectrum: Spectrum,
        volume: float,
        molecules: int,
        thermal_energy: float,
        timestep: float,
        refractive_index: float = 1.0,
        local_field: float = 1.0,
        notes: tuple[str, ...] = (),
    ) -> "OpticalConstants":
        """Converts the `Spectrum.of` one component of a box's dipole. Units are atomic.

        Velocity Verlet gives the momenta of a vibration their thermal size, but makes its amplitude
        too large, which would add 4 % to the strength of an O-H stretch. The momenta are central
        differences over two steps, so the factor (sin ωΔt / ωΔt)² removes that error exactly.
        """
        assert spectrum.by_trajectory is not None and spectrum.noise is not None
        frequency = spectrum.frequency_cm
        verlet = np.sinc(frequency * WAVENUMBER * timestep / math.pi) ** 2
        scale = 2 * math.pi * local_field**2 / (volume * thermal_energy * WAVENUMBER)
        each = scale * verlet * spectrum.by_trajectory
        # Below twice the resolution, the smoothing mixes in frequencies that ε depends on steeply.
        kept = frequency >= max(_LOWEST_CM, 2 * spectrum.noise.resolution_cm)
        samples = _permittivity(frequency[kept], each, refractive_index)
        loss = Spectrum(frequency, each.mean(0), each, spectrum.noise)
        found = frequency[kept], samples.mean(0), refractive_index, local_field, notes
        return cls(*found, samples, loss, volume / molecules)

    @property
    def index(self) -> NDArray[np.complex128]:
        """The complex refractive index n + ik, `[bin]`."""
        return np.sqrt(self.permittivity)

    @property
    def absorption_per_cm(self) -> Doubles:
        """The absorption coefficient α = 4πν̃k in cm⁻¹, with which intensity falls as exp(−αx)."""
        return 4 * math.pi * self.frequency_cm * self.index.imag

    def columns(self) -> dict[str, Doubles]:
        """Returns the columns of `optics.csv` by name. Errors need two samples or more."""
        index, scale = self.index, 4 * math.pi * self.frequency_cm
        columns = {"frequency_cm": self.frequency_cm, "n": index.real, "k": index.imag}
        columns |= {"epsilon_real": self.permittivity.real, "epsilon_imag": self.permittivity.imag}
        columns["absorption_per_cm"] = self.absorption_per_cm
        if len(self._samples) > 1:
            change = self._samples / (2 * index)
            parts = change.real, change.imag, self._samples.real, self._samples.imag
            for name, part in zip(list(columns)[1:], (*parts, scale * change.imag), strict=True):
                columns[f"{name}_error"] = part.std(0, ddof=1) / math.sqrt(len(part))
        return columns

    def material(self, name: str = "the simulated liquid") -> Material:
        """Returns the liquid as a material, with which a cell can be filled.

        Noise on a broad band would show as false peaks in a transmission. So each band is smoothed
        until its noise is 3 %, but by at most a third of its width. That keeps its strength.
        """
        return self._material(name, self._loss.intensity)

    def jackknife(self) -> list[Material]:
        """Returns versions of `material` that each leave out one group of the samples."""
        each = self._loss.by_trajectory
        assert each is not None
        groups = np.array_split(np.arange(len(each)), min(len(each), _JACKKNIFE_GROUPS))
        rests = [np.delete(each, group, 0) for group in groups]
        return [self._material("a part of the run", rest.mean(0)) for rest in rests if len(rest)]

    def _material(self, name: str, loss: Doubles) -> Material:
        frequency, noise = self._loss.frequency_cm, self._loss.noise
        assert noise is not None
        if parts := self._parts(_FAINTEST_BAND / 10):
            enough = noise.resolution_cm * math.sqrt(
                max(0, (_SMOOTH_SAMPLES / noise.samples) ** 2 - 1)
            )
            pieces = [
                smoothed(
                    frequency,
                    loss * ((frequency >= low) & (frequency < high)),
                    min(enough, width / 3),
                )
                for low, high, width in parts
            ]
            loss = np.sum(pieces, axis=0)
        permittivity = _permittivity(self.frequency_cm, loss[None], self.refractive_index)[0]
        return Material(name, self.frequency_cm, np.sqrt(permittivity))

    def band(self, low_cm: float, high_cm: float) -> BandStrength:
        """Integrates the absorption between two frequencies in cm⁻¹."""
        frequency, each = self._loss.frequency_cm, self._loss.by_trajectory
        assert each is not None
        if not 0 <= low_cm < high_cm or low_cm >= frequency[-1]:
            raise InputError(
                f"a band's limits must rise, and this spectrum runs from 0 to {frequency[-1]:.0f} "
                f"cm^-1, but got {low_cm:g} and {high_cm:g}"
            )
        high_cm = min(high_cm, float(frequency[-1]))
        return band_strength(
            frequency, each, low_cm, high_cm, self.refractive_index, self._volume_per_molecule
        )

    def bands(self) -> list[BandStrength]:
        """Divides the whole spectrum at the valleys between its peaks, and integrates each part."""
        whole = [(0.0, math.inf, 0.0)] if self._loss.intensity.any() else []
        return [self.band(low, high) for low, high, _ in self._parts(_FAINTEST_BAND) or whole]

    def _parts(self, min_height: float) -> list[tuple[float, float, float]]:
        """Returns the valleys on both sides of each peak, and the peak's width, in cm⁻¹."""
        frequency, peaks = self._loss.frequency_cm, self._loss.peaks(min_height)
        centres = np.array([peak.frequency_cm for peak in peaks])
        edges = frequency[[0, *valleys(frequency, self._loss.intensity, centres), -1]].tolist()
        pairs = zip(pairwise(edges), peaks, strict=False)
        return [(low, high, peak.fwhm_cm) for (low, high), peak in pairs if low < high]


def band_strength(
    frequency_cm: Doubles,
    loss: Doubles,
    low: float,
    high: float,
    index: float,
    volume_per_molecule: float,
) -> BandStrength:
    """Integrates independent samples of ω ε″ `[sample, bin]` from `low` to `high`, all in cm⁻¹."""
    middles = (frequency_cm[1:] + frequency_cm[:-1]) / 2
    widths = np.diff(np.r_[frequency_cm[0], middles, frequency_cm[-1]].clip(low, high))
    squares, moments = (2 / math.pi * loss @ x for x in (widths, widths * frequency_cm))
    square = float(squares.mean())
    if not square > 0:
        raise InputError(f"nothing absorbs between {low:g} and {high:g} cm^-1")
    centre, plasma = float(moments.mean()) / square, math.sqrt(square)
    intensity = km_per_mol(plasma, index, volume_per_molecule)
    if len(loss) < 2:
        return BandStrength(low, high, centre, plasma, intensity, None, None, None)
    shift, share = (
        float(x.std(ddof=1)) / math.sqrt(len(x)) / square
        for x in (moments - centre * squares, squares)
    )
    errors = shift, plasma * share / 2, intensity * share
    return BandStrength(low, high, centre, plasma, intensity, *errors)


def _permittivity(frequency_cm: Doubles, loss: Doubles, index: float) -> NDArray[np.complex128]:
    """Returns ε from ω ε″ `[sample, bin]`, at `frequency_cm`, which are the last of those bins."""
    response = np.asarray(_hilbert(loss) + 1j * loss, np.complex128)[:, -len(frequency_cm) :]
    return np.asarray(index**2 + response / frequency_cm, np.complex128)


def _hilbert(values: Doubles) -> Doubles:
    """Returns (1/π) P∫ g(x′) dx′ / (x′ − x) of even functions g `[sample, bin]`, known from x = 0.

    It is Maclaurin's formula, which skips every second point and thereby the pole.
    """
    bins = values.shape[1]
    lag = np.arange(-2 * bins, 2 * bins + 1)
    kernel = np.where(lag % 2, -2 / (math.pi * np.where(lag, lag, 1)), 0.0)
    rows = (scipy.signal.fftconvolve(np.r_[g[:0:-1], g], kernel, mode="same") for g in values)
    return np.array([row[bins - 1 :] for row in rows])
