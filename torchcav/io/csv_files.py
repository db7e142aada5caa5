"""Spectra as CSV files, and the names that analysis gives its files."""

import re
from pathlib import Path

import numpy as np

from torchcav.analysis.spectra import Dispersion, Spectrum

ANALYSIS_FILE = re.compile(r"(spectrum_(dipole|mode_\d+(_\d+)?)|dispersion(_ly_\d+)?)\.(csv|png)")


def write_spectrum(path: Path, spectrum: Spectrum) -> None:
    relative = spectrum.intensity / (spectrum.intensity.max() or 1.0)
    columns = spectrum.frequency_cm, relative, spectrum.intensity
    _write(path, ["frequency_cm", "intensity_relative", "intensity_au"], np.column_stack(columns))


def write_dispersion(path: Path, dispersion: Dispersion) -> None:
    names = [f"lx_{lx}_intensity_au" for lx in range(1, len(dispersion.intensity) + 1)]
    rows = np.column_stack((dispersion.frequency_cm, dispersion.intensity.T))
    _write(path, ["frequency_cm", *names], rows)


def _write(path: Path, names: list[str], rows: np.ndarray) -> None:
    np.savetxt(path, rows, fmt="%.7g", delimiter=",", header=",".join(names), comments="")
