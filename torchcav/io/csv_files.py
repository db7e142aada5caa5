"""Spectra and photon energies as CSV files, and the names that analysis gives its files."""

import re
from pathlib import Path

import numpy as np

from torchcav.analysis.photon_energy import PhotonEnergy
from torchcav.analysis.spectra import Dispersion, Spectrum
from torchcav.io.files import write_table

ANALYSIS_FILE = re.compile(
    r"(spectrum_(dipole(_[xyz]+)?|mode(_\d+){1,3})|dispersion(_ly_\d+(_order_\d+)?)?|photon_energy"
    r"|transport_[xy])\.(csv|png)"
)


def write_spectrum(path: Path, spectrum: Spectrum) -> None:
    relative = spectrum.intensity / (spectrum.intensity.max() or 1.0)
    columns = spectrum.frequency_cm, relative, spectrum.intensity
    write_table(
        path, ["frequency_cm", "intensity_relative", "intensity_au"], np.column_stack(columns)
    )


def write_dispersion(path: Path, dispersion: Dispersion) -> None:
    names = [f"lx_{lx}_intensity_au" for lx in range(1, len(dispersion.intensity) + 1)]
    rows = np.column_stack((dispersion.frequency_cm, dispersion.intensity.T))
    write_table(path, ["frequency_cm", *names], rows)


def write_photon_energy(path: Path, energy: PhotonEnergy, mode_index: np.ndarray) -> None:
    """In units of ħω_⊥. One trajectory gives no columns of errors."""
    names = ["excited", "others", *("_".join(map(str, ("mode", *index))) for index in mode_index)]
    parts = energy.excited, energy.others, energy.modes
    columns = [energy.time_ps, *(part.mean for part in parts)]
    columns += [part.error for part in parts if part.error is not None]
    if energy.modes.error is not None:
        names += [f"{name}_error" for name in names]
    write_table(path, ["time_ps", *names], np.column_stack(columns))
