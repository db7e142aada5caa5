"""A stored run, read lazily, with its spectra and photon energies."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import starmap
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray

from torchcav.analysis.energies import drift
from torchcav.analysis.photon_energy import PhotonEnergy, from_minimum
from torchcav.analysis.spectra import RESOLUTION_CM, Dispersion, Spectrum, power_spectra
from torchcav.analysis.transport import SpaceTime, field_intensities
from torchcav.cavity.energy import Cavity
from torchcav.cavity.numbering import Mode, Numbering
from torchcav.config.cavity_modules import build_cavity
from torchcav.config.setup import Setup
from torchcav.config.sources import Source
from torchcav.errors import InputError
from torchcav.state import State
from torchcav.storage import hdf5
from torchcav.storage.checkpoint import load_checkpoint
from torchcav.storage.opened_run import OpenedRun, run_id
from torchcav.storage.run_file import RUN_FILE
from torchcav.storage.stored_array import StoredArray
from torchcav.storage.stored_setup import setup_in, stored_config, stored_drives
from torchcav.units import KELVIN, PICOSECOND, WAVENUMBER

_MODES_AT_ONCE = 64


class Run:
    """A run on disk, in atomic units. Get one with `torchcav.open`.

    An unfinished run shows its finished trajectories or, if it has none, what there is of the
    first ones. With `partial`, it shows all that were begun, cut to the shortest.

    Arrays are read from the disk when they are used. If the run has been replaced by then, that
    raises an `InputError`.

    Attributes:
        config: the resolved config.
        complete: whether the run has reached its end.
        time: [time], from the start of each trajectory.
        photon_q, photon_p: [trajectory, time, mode, 2].
        dipole: [trajectory, time, box, 3].
        energies: the parts that `Simulation.energies` names, each [trajectory, time].
        heat, work: [trajectory, time], what the baths, and the drives, gave since the frame before.
        box_energy: [trajectory, time, box], potential and kinetic.
        drives: by name, the complex signal at each step of a trajectory, and the pattern.
        quantum_kinetic: with beads, the centroid-virial kinetic energy of the `atoms` and of the
            `photons`, each [trajectory, time]. Everything else is a mean over the beads.
        positions, momenta: [trajectory, atom_time, box, atom, 3]; None unless they were stored.
        atom_time: the times of those.
        timestep: that of the dynamics.
        elements, masses, cell: of one box; [atom], [atom] and its three edges.
        mode_index: [mode, 2 or 3], l_x, l_y and, with `cavity.z`, the order.
        mode_frequency: [mode], in the empty cavity.
    """

    def __init__(self, folder: Source, partial: bool = False) -> None:
        path = Path(folder).expanduser().absolute()
        path = path if path.is_file() else path / RUN_FILE
        if not path.exists():
            raise InputError(f"{folder} holds no run: there is no {path}")
        self.folder = path.parent
        with hdf5.existing(path, "run") as file:
            self.config: dict[str, Any] = stored_config(file)
            written = file["frames"][()]
            self.complete = bool(written.min() == len(file["time"]))
            shown = written[written >= (1 if partial else max(1, written.max()))]
            size = len(shown), int(shown.min()) if len(shown) else 0
            self._opened = opened = OpenedRun(path, file, *size)
            self.time: NDArray[np.float64] = file["time"][: size[1]]
            self.photon_q = StoredArray(opened, file["photon_q"], *size)
            self.photon_p = StoredArray(opened, file["photon_p"], *size)
            self.dipole = StoredArray(opened, file["dipole"], *size)
            self.energies = {k: StoredArray(opened, v, *size) for k, v in file["energy"].items()}
            self.heat = StoredArray(opened, file["heat"], *size)
            self.work = StoredArray(opened, file["work"], *size)
            self.box_energy = StoredArray(opened, file["box_energy"], *size)
            self.drives = stored_drives(file)
            kinetic = file.get("quantum_kinetic", {})
            self.quantum_kinetic = {k: StoredArray(opened, v, *size) for k, v in kinetic.items()}
            self.elements: list[str] = file["elements"][()].decode().split()
            self.timestep = float(file["timestep"][()])
            self.masses, self.cell = file["masses"][()], file["cell"][()]
            times = file["atoms/time"][()] if "atoms" in file and size[1] else np.zeros(0)
            self.atom_time = times[times <= self.time.max(initial=0) * (1 + 1e-9)]
            self.positions, self.momenta = (
                StoredArray(opened, file[name], size[0], len(self.atom_time))
                if name in file
                else None
                for name in ("atoms/positions", "atoms/momenta")
            )
            self.thermal_energy = float(file["thermal_energy"][()])
            self._atoms = len(self.masses) * self.dipole.shape[2]
            self._cavity = {name: data[()] for name, data in file.get("cavity", {}).items()}
        self.mode_index = self._cavity.get("mode_index", np.zeros((0, 2), np.int64))
        self.mode_frequency = self._cavity.get("mode_frequency", np.zeros(0))
        self.in_plane_frequency = self._cavity.get("in_plane_frequency", np.zeros((0, 2)))

    def __repr__(self) -> str:
        trajectories, frames = self.dipole.shape[:2]
        return f"<run in {self.folder}: {trajectories} trajectories of {frames} frames>"

    def final_state(self) -> State:
        """On the CPU, with the replicas of the last round of trajectories."""
        planned = self.config["dynamics"]["trajectories"]
        last = load_checkpoint(self.folder)
        self._opened.expect_unchanged()
        with hdf5.existing(self.folder / RUN_FILE, "run") as file:  # whose checkpoint that is
            if run_id(file) != self._opened.run_id:
                raise InputError(f"the checkpoint beside {self._opened.path} is another run's")
            if len(file["frames"]) != planned:
                raise InputError(
                    f"the run in {self.folder} has been extended from {planned} to "
                    f"{len(file['frames'])} trajectories. Open it again for its new final state."
                )
        if last.finished < planned:
            raise InputError(f"the run in {self.folder} has not finished, so it has no final state")
        return last.state

    def stored_file(self) -> AbstractContextManager[h5py.File]:
        """For the package's own use: the open HDF5 file, if it still holds this run."""
        return self._opened.file()

    def stored_setup(self) -> Setup:
        """For the package's own use: what the run was made from."""
        with self._opened.file() as file:
            return setup_in(file, self._opened.path)

    def temperature(self) -> NDArray[np.float64]:
        """The atoms' mean kinetic temperature in kelvin, [trajectory]."""
        return np.array([curve.mean() for curve in self.temperature_curves()])

    def energy_drift(self) -> NDArray[np.float64]:
        """The fitted change of the energy less heat and work, in hartree per atom, [trajectory]."""
        return np.array([drift(curve) for curve in self.conserved_curves()])

    def temperature_curves(self) -> Iterator[NDArray[np.float64]]:
        """For the package's own use: by trajectory, kelvin [time]."""
        per_kelvin = 1.5 * self._atoms * self.config["dynamics"]["beads"] * KELVIN
        return (kinetic / per_kelvin for kinetic in self.energies["kinetic_atoms"])

    def conserved_curves(self) -> Iterator[NDArray[np.float64]]:
        """For the package's own use: by trajectory, the energy less heat and work, per atom."""
        for heat, work, *parts in zip(self.heat, self.work, *self.energies.values(), strict=True):
            yield (np.sum(parts, axis=0) - (heat + work).cumsum()) / self._atoms

    def dipole_spectrum(
        self, axes: str = "xyz", *, resolution_cm: float = RESOLUTION_CM
    ) -> Spectrum:
        """The infrared spectrum of the total dipole, summed over `axes`. A cavity acts on "xy"."""
        components = [number for number, axis in enumerate("xyz") if axis in axes]
        if not 0 < len(components) == len(axes):
            raise InputError(f'the axes must be some of x, y and z, as in "xy", got {axes!r}')
        frames, boxes = self.dipole.shape[1:3]
        step = max(1, 10**6 // boxes)
        roots = np.sqrt(self.config.get("cavity", {}).get("weights") or np.ones(boxes))

        def total(n: int) -> NDArray[np.float64]:
            parts = [roots @ self.dipole[n, t : t + step] for t in range(0, frames, step)]
            return np.concatenate(parts)[:, components]

        return Spectrum.of(map(total, range(len(self.dipole))), self._interval(), resolution_cm)

    def photon_spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> Spectrum:
        """The spectrum of mode l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1.

        A polarization that couples to no box in any mode, as x in a 1D cavity, is left out.
        """
        number = self.numbering.number(mode)
        return Spectrum.of(self._photon_signals(number), self._interval(), resolution_cm)

    def dispersion(
        self, ly: int = 1, order: int | None = None, *, resolution_cm: float = RESOLUTION_CM
    ) -> Dispersion:
        """The spectra of all modes with this l_y and this order, by default the first."""
        row = self.numbering.row((1, ly) if order is None else (1, ly, order))
        first, stop = row.start, row.stop
        groups = (
            slice(n, min(n + _MODES_AT_ONCE, stop)) for n in range(first, stop, _MODES_AT_ONCE)
        )
        blocks = [
            power_spectra(self._photon_signals(modes), self._interval(), resolution_cm)
            for modes in groups
        ]
        return Dispersion(
            self.in_plane_frequency[first:stop, 0] / WAVENUMBER,
            self.mode_frequency[first:stop] / WAVENUMBER,
            blocks[0][0],
            np.concatenate([intensity for _, intensity in blocks]),
        )

    def photon_energy(self, mode: Mode | None = None, *, bare: bool = False) -> PhotonEnergy:
        """The energy of each mode over time, summed over the coupled or excited polarizations.

        Args:
            mode: the one to set apart as `excited`; by default the kicked or the most strongly
                driven one, or else the first.
            bare: measure q from 0, as the paper does, and not from the minimum that the dipoles
                give it. A polar liquid at rest then shows several quanta.
        """
        kick = self.config.get("kick", {})
        excited = self.numbering.number(kick.get("mode", 1) if mode is None else mode)
        counted = self._coupled() | [axis == kick.get("polarization") for axis in "xy"]
        driven = [pattern for _, pattern in self.drives.values() if pattern.shape[1] == 2]
        strength = sum((np.abs(pattern) for pattern in driven), np.zeros((len(self.mode_index), 2)))
        counted |= strength.any(0)
        if driven and not kick and mode is None:
            excited = int(strength.sum(1).argmax())
        self._expect_frames()

        def energies(trajectory: int, photon_q: NDArray[Any]) -> NDArray[np.float64]:
            twice = np.zeros(self.photon_q.shape[1:3])
            for axis in np.flatnonzero(counted):
                twice += np.square(photon_q[..., axis] * self.mode_frequency)
                twice += np.square(self.photon_p[trajectory, :, :, axis], dtype=np.float64)
            return (twice / 2 - counted.sum() * self.thermal_energy) / self._cavity["frequency"]

        axes = self.time / PICOSECOND, self.mode_frequency / WAVENUMBER
        each = starmap(energies, enumerate(self._photon_coordinates(bare)))
        return PhotonEnergy.of(each, *axes, excited)

    def field_intensity(
        self, axis: str = "x", *, coherent: bool = False, bare: bool = False
    ) -> SpaceTime:
        """`Simulation.field_intensity` along "x" or "y", in units of ħω_⊥.

        Args:
            coherent: that of the mean field of all trajectories, in which thermal light cancels.
            bare: as for `photon_energy`.
        """
        cavity = self.cavity()
        values = field_intensities(cavity, self._photon_coordinates(bare), self.photon_p, coherent)
        return self._space_time(cavity, values, axis)

    def _photon_coordinates(self, bare: bool) -> Iterator[NDArray[Any]]:
        """By trajectory, q [time, mode, 2], measured from its minimum unless it is `bare`."""
        if bare:
            return iter(self.photon_q)
        cavity, trajectories = self.cavity(), range(len(self.photon_q))
        return (from_minimum(cavity, self.photon_q, self.dipole, n) for n in trajectories)

    def vibrational_energy(self, axis: str = "x") -> SpaceTime:
        """What a box's molecules have gained since the first frame, in units of ħω_⊥."""
        gains = (energy - energy[0] for energy in self.box_energy)
        return self._space_time(self.cavity(), sum(gains) / max(1, len(self.box_energy)), axis)

    def _space_time(self, cavity: Cavity, values: Any, axis: str) -> SpaceTime:
        self._expect_frames()
        return SpaceTime.of(cavity, self.time, values / self._cavity["frequency"], axis)

    def cavity(self) -> Cavity:
        """That of the run, as a module on the CPU."""
        setup = self.stored_setup()
        with torch.device("cpu"), torch.inference_mode(False):
            cavity = build_cavity(setup.config, setup.resonator)
        if cavity is None:
            raise InputError("this run has no cavity")
        return cavity

    @property
    def numbering(self) -> Numbering:
        if not len(self.mode_index):
            raise InputError("this run has no cavity, so it has only a dipole spectrum")
        orders = np.unique(self.mode_index[:, 2:]).tolist() or [1]
        along_x, along_y = self.mode_index[-1, :2].tolist()
        return Numbering(along_x, along_y, tuple(orders))

    def _coupled(self) -> NDArray[np.bool_]:
        coupled = self._cavity["coupled_polarizations"]
        return coupled | ~coupled.any()

    def _expect_frames(self) -> None:
        if len(self.time) < 2:
            raise InputError(f"the run in {self.folder} has recorded no trajectory yet")

    def _photon_signals(self, modes: int | slice) -> Iterable[Any]:
        coupled = self._coupled()
        return (self.photon_q[n, :, modes][..., coupled] for n in range(len(self.photon_q)))

    def _interval(self) -> float:
        """The time between frames."""
        self._expect_frames()
        return self.time[1]


def open_run(folder: Source, *, partial: bool = False) -> Run:
    """The run that `torchcav run` stored in this folder. It may still be going on."""
    return Run(folder, partial)
