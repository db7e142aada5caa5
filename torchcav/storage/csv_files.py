"""Writes spectra, photon energies and maps as CSV, and knows the names of all analysis files."""

import re
from pathlib import Path

import numpy as np

from torchcav.analysis.flight import Track
from torchcav.analysis.photon_energy import PhotonEnergy
from torchcav.analysis.raman import RamanSpectra
from torchcav.analysis.spectra import Dispersion, Spectrum
from torchcav.analysis.transport import SpaceTime
from torchcav.formats.files import write_table

REPORT_FILE = "report.html"
ANALYSIS_FILE = re.compile(
    r"(spectrum_(dipole(_[xyz]+)?|mode(_\d+){1,3})|dispersion(_ly_\d+(_order_\d+)?)?"
    rf"|(photon_energy|transport_[xy])(_bare)?|optics|raman)\.(csv|png)"
    rf"|{re.escape(REPORT_FILE)}"
)


def write_spectrum(path: Path, spectrum: Spectrum) -> None:
    """Writes a spectrum, both relative to its maximum and in atomic units."""
    relative = spectrum.intensity / (spectrum.intensity.max() or 1.0)
    rows = np.column_stack((spectrum.frequency_cm, relative, spectrum.intensity))
    write_table(path, ["frequency_cm", "intensity_relative", "intensity_au"], rows)


def write_raman(path: Path, raman: RamanSpectra) -> None:
    """Writes the Raman spectra of one box in atomic units, and their depolarization ratio."""
    columns = {
        "frequency_cm": raman.frequency_cm,
        "isotropic_au": raman.isotropic.intensity,
        "anisotropic_au": raman.anisotropic.intensity,
        "parallel_au": raman.parallel,
        "perpendicular_au": raman.perpendicular,
        "depolarization": raman.depolarization,
    }
    write_table(path, list(columns), np.column_stack(list(columns.values())))


def write_dispersion(path: Path, dispersion: Dispersion) -> None:
    """Writes the spectra of a row of modes, with one column for each l_x."""
    names = [f"lx_{lx}_intensity_au" for lx in range(1, len(dispersion.intensity) + 1)]
    rows = np.column_stack((dispersion.frequency_cm, dispersion.intensity.T))
    write_table(path, ["frequency_cm", *names], rows)


def write_photon_energy(path: Path, energy: PhotonEnergy, mode_index: np.ndarray) -> None:
    """Writes photon energies over time, in ħω_⊥, with errors if there are several trajectories."""
    names = ["excited", "others", *("_".join(map(str, ("mode", *index))) for index in mode_index)]
    parts = energy.excited, energy.others, energy.modes
    columns = [energy.time_ps, *(part.mean for part in parts)]
    columns += [part.error for part in parts if part.error is not None]
    if energy.modes.error is not None:
        names += [f"{name}_error" for name in names]
    write_table(path, ["time_ps", *names], np.column_stack(columns))


def write_transport(path: Path, field: SpaceTime, vibration: SpaceTime) -> None:
    """Writes the maps of the field and of the vibrational energy, in units of ħω_⊥.

    The first columns give the centre and the width of each map's wave packet. They are NaN at times
    when no single packet can be followed.
    """
    maps, names, columns = {"field": field, "vibration": vibration}, ["time_ps"], [field.time_ps]
    for name, found in maps.items():
        track = Track(found)
        followed, packet = track.followed(), track.packet
        names += [f"{name}_centre_um", f"{name}_fwhm_um"]
        columns += [np.where(followed, x, np.nan) for x in (packet.centre_um, packet.fwhm_um)]
    for name, found in maps.items():
        names += [f"{name}_at_{position:.7g}_um" for position in found.position_um]
        columns.append(found.values)
    write_table(path, names, np.column_stack(columns))
