"""Raman spectra, from the autocorrelation functions of the two parts of the polarizability."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchcav.analysis.spectra import Spectrum
from torchcav.learned.tensors import parts_of
from torchcav.parameters import Doubles

_FAINTEST = 1e-3  # Below this share of the strongest scattering, a ratio would be noise.


@dataclass(frozen=True, eq=False)
class RamanSpectra:
    """The reduced Raman spectra of one box of liquid, in atomic units.

    Each is ω² times the Fourier transform of an autocorrelation function. In thermal equilibrium,
    a band's integral over ω is π kT times the square of a derivative by its normal coordinate.

    Attributes:
        isotropic: the `Spectrum` of a, a third of the polarizability's trace. A band gives a′².
        anisotropic: that of the traceless rest β, times 3/2. A band gives the anisotropy γ′².
    """

    isotropic: Spectrum
    anisotropic: Spectrum

    @classmethod
    def of(
        cls, samples: Callable[[], Iterable[Any]], interval: float, resolution_cm: float
    ) -> "RamanSpectra":
        """Computes the spectra of the tensors `[time, ..., 3, 3]` that `samples()` yields.

        The spectra on any further axes are added, and those of the samples are averaged.
        """

        def spectrum(parts: slice, factor: float) -> Spectrum:
            each = (parts_of(torch.from_numpy(x))[..., parts].numpy() * factor for x in samples())
            return Spectrum.of(each, interval, resolution_cm)

        return cls(spectrum(slice(1), 1.0), spectrum(slice(1, None), math.sqrt(1.5)))

    @property
    def frequency_cm(self) -> Doubles:
        """The Raman shift in cm⁻¹, `[bin]`."""
        return self.isotropic.frequency_cm

    @property
    def parallel(self) -> Doubles:
        """The scattering that is polarized like the laser (VV), a′² + 4γ′²/45, `[bin]`."""
        return self.isotropic.intensity + 4 / 45 * self.anisotropic.intensity

    @property
    def perpendicular(self) -> Doubles:
        """The scattering that is polarized at right angles to the laser (VH), γ′²/15, `[bin]`."""
        return self.anisotropic.intensity / 15

    @property
    def depolarization(self) -> Doubles:
        """The ratio VH/VV, from 0 to 3/4, `[bin]`. It is NaN where there is hardly any signal."""
        parallel = self.parallel
        return self.perpendicular / np.where(
            parallel > _FAINTEST * parallel.max(), parallel, np.nan
        )
