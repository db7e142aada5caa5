"""A stored run, which is read only as far as it is used, with its spectra and photon energies."""

import math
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
from torchcav.storage.boxes import box_sums
from torchcav.storage.checkpoint import load_checkpoint
from torchcav.storage.opened_run import OpenedRun, run_id
from torchcav.storage.run_file import RUN_FILE
from torchcav.storage.stored_array import StoredArray
from torchcav.storage.stored_models import stored_models, stored_weights
from torchcav.storage.stored_setup import setup_in, stored_config, stored_drives
from torchcav.units import KELVIN, PICOSECOND, WAVENUMBER

_MODES_AT_ONCE = 64


class Run:
    """The results of a run, stored on disk. `torchcav.run` and `torchcav.open` return one.

    All values are in Hartree atomic units, unless their name or their description gives another.
    With ring polymers, they are means over the beads.

    Arrays over trajectories stay on the disk. Index one as in NumPy to read that part, or with
    `[:]` to read all of it. If another run has taken the folder by then, this raises an
    `InputError`.

    Args:
        folder: the folder of the run, or the path of its `run.h5`.
        partial: whether to show unfinished trajectories too, as for `torchcav.open`.

    Attributes:
        folder: the folder of the run.
        config: the config as a dict, with all defaults filled in.
        complete: whether the run has reached its end.
        time: the time of each frame since the start of its trajectory, `[time]`.
        timestep: the time step of the dynamics.
        thermal_energy: kT at the temperature of the config, in hartree.
        photon_q: the photon coordinates, `[trajectory, time, mode, 2]`. The last axis is the
            polarization, x or y.
        photon_p: the photon momenta, `[trajectory, time, mode, 2]`.
        dipole: the dipole of each box, `[trajectory, time, box, 3]`, in e·bohr.
        polarizability: that of each box, `[trajectory, time, box, 3, 3]`, in bohr³. It is None
            unless `molecules.polarizability` named a learned surface.
        energies: a dict of the parts of the energy that `Simulation.energies` names, each
            `[trajectory, time]`.
        heat: the energy that thermostats and losses have added since the frame before,
            `[trajectory, time]`.
        work: the energy that the drives have added since the frame before, `[trajectory, time]`.
        box_energy: the potential plus kinetic energy of the molecules in each box, `[trajectory,
            time, box]`.
        drives: a dict that holds a pair for each drive: its complex signal at each step of a
            trajectory, and its pattern over the modes or the boxes.
        models: a dict that describes each torch model of the run, under "potential" and "dipole":
            its class, units, options and settings, and a digest of each of its weights.
        quantum_kinetic: a dict of the centroid-virial kinetic energies of the `atoms` and of the
            `photons`, each `[trajectory, time]`. It is empty for classical dynamics.
        positions: the positions of the atoms, `[trajectory, atom_time, box, atom, 3]`, in bohr. It
            is None unless the config set `output.atoms_every`.
        momenta: the momenta of the atoms, in the same shape as `positions`, or None.
        atom_time: the times at which `positions` and `momenta` were stored, `[atom_time]`.
        elements: the chemical symbols of the atoms of one box.
        masses: the masses of the atoms of one box, `[atom]`, in electron masses.
        cell: the lengths of the three edges of a box, `[3]`, in bohr.
        mode_index: l_x and l_y of each mode, `[mode, 2]`. With `cavity.z`, a third column holds the
            longitudinal order.
        mode_frequency: the angular frequency of each mode of the empty cavity, `[mode]`.
        in_plane_frequency: the wave vector k of each mode along x and y, as the angular frequency
            ck/n, `[mode, 2]`.

    Example:
        ```python
        run = tc.open("out/demo")
        q = run.photon_q[0, :, 11, 1]  # the first trajectory, mode 12, polarization y
        spectrum = run.photon_spectrum(mode=12)
        print(run.temperature(), spectrum.peaks())
        ```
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
            tensors = file.get("polarizability")
            self.polarizability = None if tensors is None else StoredArray(opened, tensors, *size)
            self.energies = {k: StoredArray(opened, v, *size) for k, v in file["energy"].items()}
            self.heat = StoredArray(opened, file["heat"], *size)
            self.work = StoredArray(opened, file["work"], *size)
            self.box_energy = StoredArray(opened, file["box_energy"], *size)
            self.drives, self.models = stored_drives(file), stored_models(file)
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
        """Reads the state in which a finished run ended.

        Returns:
            A `State` on the CPU, with the replicas that ran the last round of trajectories.
        """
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
        """Opens the HDF5 file, if it still holds this run. This is for the package's own use."""
        return self._opened.file()

    def stored_setup(self) -> Setup:
        """Reads the `Setup` that the run was made from. This is for the package's own use."""
        with self._opened.file() as file:
            return setup_in(file, self._opened.path)

    def model_weights(self, role: str) -> dict[str, torch.Tensor]:
        """Reads the weights that a torch model had in this run.

        Args:
            role: "potential" or "dipole".

        Returns:
            Tensors on the CPU by name, as the module's `load_state_dict` takes them.
        """
        if role not in self.models:
            used = " and ".join(self.models) or "nothing"
            raise InputError(f"this run has no model for {role!r}; it has one for {used}")
        with self._opened.file() as file:
            return stored_weights(file, role)

    def temperature(self) -> NDArray[np.float64]:
        """Computes the kinetic temperature of the atoms, averaged over time.

        Returns:
            The temperature of each trajectory, `[trajectory]`, in kelvin.
        """
        return np.array([curve.mean() for curve in self.temperature_curves()])

    def energy_drift(self) -> NDArray[np.float64]:
        """Measures how well the integrator has conserved the energy.

        A straight line is fitted to the total energy, less the heat and the work that were added.

        Returns:
            The rise of that line over each trajectory, `[trajectory]`, in hartree per atom.
        """
        return np.array([drift(curve) for curve in self.conserved_curves()])

    def temperature_curves(self) -> Iterator[NDArray[np.float64]]:
        """Yields each trajectory's temperature `[time]` in kelvin, for the package's own use."""
        per_kelvin = 1.5 * self._atoms * self.config["dynamics"]["beads"] * KELVIN
        return (kinetic / per_kelvin for kinetic in self.energies["kinetic_atoms"])

    def conserved_curves(self) -> Iterator[NDArray[np.float64]]:
        """Yields each trajectory's conserved energy `[time]`, for the package's own use.

        That is the total energy less the heat and the work, in hartree per atom.
        """
        for heat, work, *parts in zip(self.heat, self.work, *self.energies.values(), strict=True):
            yield (np.sum(parts, axis=0) - (heat + work).cumsum()) / self._atoms

    def dipole_spectrum(
        self, axes: str = "xyz", *, resolution_cm: float = RESOLUTION_CM
    ) -> Spectrum:
        """Computes the infrared spectrum from the autocorrelation function of the total dipole.

        Args:
            axes: the components of the dipole whose spectra are added. The cavity acts on "xy".
            resolution_cm: the full width, in cm⁻¹, of the Gaussian that smooths the spectrum. It is
                never less than the inverse of a trajectory's length.

        Returns:
            The spectrum, averaged over the trajectories.
        """
        components = [number for number, axis in enumerate("xyz") if axis in axes]
        if not 0 < len(components) == len(axes):
            raise InputError(f'the axes must be some of x, y and z, as in "xy", got {axes!r}')
        weights = self.config.get("cavity", {}).get("weights") or np.ones(self.dipole.shape[2])
        totals = (total[:, components] for total in box_sums(self.dipole, np.sqrt(weights)))
        return Spectrum.of(totals, self._interval(), resolution_cm)

    def photon_spectrum(self, mode: Mode = 1, resolution_cm: float = RESOLUTION_CM) -> Spectrum:
        """Computes the spectrum of one mode's photon coordinate, whose peaks are the polaritons.

        The spectra of the two polarizations are added. One that couples to no box in any mode, such
        as x in a 1D cavity, is left out.

        Args:
            mode: the mode as l_x, `(l_x, l_y)` or `(l_x, l_y, order)`, each counted from 1.
            resolution_cm: the full width, in cm⁻¹, of the Gaussian that smooths the spectrum.

        Returns:
            The spectrum, averaged over the trajectories.
        """
        number = self.numbering.number(mode)
        return Spectrum.of(self._photon_signals(number), self._interval(), resolution_cm)

    def dispersion(
        self, ly: int = 1, order: int | None = None, *, resolution_cm: float = RESOLUTION_CM
    ) -> Dispersion:
        """Computes the photon spectra of all modes along x, which show the polariton branches.

        Args:
            ly: the index l_y that the modes share, counted from 1.
            order: the longitudinal order that the modes share. By default it is the lowest.
            resolution_cm: the full width, in cm⁻¹, of the Gaussian that smooths the spectra.

        Returns:
            A `Dispersion`, whose `intensity` is `[mode, bin]`. Its axes, all in cm⁻¹, are
                `frequency_cm` for the bins, and `in_plane_cm` or `mode_frequency_cm` for the modes.
        """
        row = self.numbering.row((1, ly) if order is None else (1, ly, order))
        groups = (row[n : n + _MODES_AT_ONCE] for n in range(0, len(row), _MODES_AT_ONCE))
        signals = (self._photon_signals(slice(modes.start, modes.stop)) for modes in groups)
        blocks = [power_spectra(each, self._interval(), resolution_cm) for each in signals]
        return Dispersion(
            self.in_plane_frequency[row, 0] / WAVENUMBER,
            self.mode_frequency[row] / WAVENUMBER,
            blocks[0][0],
            np.concatenate([intensity for _, intensity in blocks]),
        )

    def photon_energy(self, mode: Mode | None = None, *, bare: bool = False) -> PhotonEnergy:
        """Computes the energy of each mode over time, less its thermal energy.

        The energy of a polarization is ½p² + ½ω²(q − q₀)² − kT, where q₀ is the minimum to which
        the dipoles shift q. The polarizations that are coupled, kicked or driven are added up.

        Args:
            mode: the mode that the result sets apart as `excited`. By default it is the kicked
                mode, or else the most strongly driven one, or else the first.
            bare: whether to take q₀ = 0, as the paper does. A polar liquid in equilibrium then
                shows several quanta.

        Returns:
            A `PhotonEnergy`, with means and standard errors over the trajectories, in ħω_⊥.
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
        """Maps `Simulation.field_intensity` over position and time, averaged over trajectories.

        Args:
            axis: the direction along the mirrors, "x" or "y".
            coherent: whether to take the intensity of the mean field of all trajectories, in which
                thermal light cancels, and not the mean of their intensities.
            bare: whether to measure the photon coordinates from 0, as for `photon_energy`.

        Returns:
            A `SpaceTime` map, in units of ħω_⊥.
        """
        cavity = self.cavity()
        values = field_intensities(cavity, self._photon_coordinates(bare), self.photon_p, coherent)
        return self._space_time(cavity, values, axis)

    def _photon_coordinates(self, bare: bool) -> Iterator[NDArray[Any]]:
        """Yields each trajectory's q `[time, mode, 2]`, measured from its minimum unless `bare`."""
        if bare:
            return iter(self.photon_q)
        cavity, trajectories = self.cavity(), range(len(self.photon_q))
        return (from_minimum(cavity, self.photon_q, self.dipole, n) for n in trajectories)

    def vibrational_energy(self, axis: str = "x") -> SpaceTime:
        """Maps the energy that the molecules of a box have gained since the first frame.

        Args:
            axis: the direction along the mirrors, "x" or "y".

        Returns:
            A `SpaceTime` map in units of ħω_⊥, averaged over the trajectories.
        """
        gains = (energy - energy[0] for energy in self.box_energy)
        return self._space_time(self.cavity(), sum(gains) / max(1, len(self.box_energy)), axis)

    def _space_time(self, cavity: Cavity, values: Any, axis: str) -> SpaceTime:
        self._expect_frames()
        return SpaceTime.of(cavity, self.time, values / self._cavity["frequency"], axis)

    def cavity(self) -> Cavity:
        """Builds the cavity of the run again.

        Returns:
            The `Cavity`, as a module on the CPU.
        """
        setup = self.stored_setup()
        with torch.device("cpu"), torch.inference_mode(False):
            cavity = build_cavity(setup, math.prod(self.cell.tolist()))
        if cavity is None:
            raise InputError("this run has no cavity")
        return cavity

    @property
    def numbering(self) -> Numbering:
        """The rule that turns l_x, l_y and the order of a mode into its index in the arrays."""
        if not len(self.mode_index):
            raise InputError("this run has no cavity, so it has only a dipole spectrum")
        orders = np.unique(self.mode_index[:, 2:]).tolist() or [1]
        along_x, along_y = self.mode_index[-1, :2].tolist()
        return Numbering(along_x, along_y, tuple(orders))

    def _coupled(self) -> NDArray[np.bool_]:
        """Tells which of x and y couple to a box, `[2]`. If neither does, both count."""
        coupled = self._cavity["coupled_polarizations"]
        return coupled | ~coupled.any()

    def _expect_frames(self) -> None:
        if len(self.time) < 2:
            raise InputError(f"the run in {self.folder} has recorded no trajectory yet")

    def _photon_signals(self, modes: int | slice) -> Iterable[Any]:
        coupled = self._coupled()
        return (self.photon_q[n, :, modes][..., coupled] for n in range(len(self.photon_q)))

    def _interval(self) -> float:
        """Returns the time between frames."""
        self._expect_frames()
        return self.time[1]
