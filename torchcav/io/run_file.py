"""Writes a run.

Every array has its full size from the start, so recording changes no HDF5 metadata, and a
killed job cannot corrupt the file. `frames` counts what each trajectory holds. It is written
after the data that it counts.
"""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import tomli_w
import torch
from torch import Tensor

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import FabryPerotCavity
from torchcav.io import hdf5
from torchcav.io.config import Config
from torchcav.io.models import Models
from torchcav.simulation import Simulation
from torchcav.state import State

RUN_FILE = "run.h5"


def frame(simulation: Simulation, state: State) -> dict[str, Tensor]:
    """What is recorded of a state, by dataset, each as [replica, bead, ...]."""
    values = {"photon_q": state.photon_q, "photon_p": state.photon_p}
    values["dipole"] = simulation.dipoles(state)
    values |= {f"energy/{name}": value for name, value in simulation.energies(state).items()}
    if simulation.beads > 1:
        kinetic = simulation.quantum_kinetic(state)
        values |= {f"quantum_kinetic/{name}": value[:, None] for name, value in kinetic.items()}
    return values


def _units(name: str) -> str:
    return hdf5.UNITS[name.partition("/")[0]]


def stored_type(name: str, config: Config) -> np.dtype:
    """Energies are always double, since their small changes are what matters."""
    double = config.dynamics.precision == "double" or _units(name) == hdf5.UNITS["energy"]
    return np.dtype(np.float64 if double else np.float32)


def create_run(
    folder: Path,
    config: Config,
    models: Models,
    simulation: Simulation,
    example: Mapping[str, Tensor],
    frames: int,
    highest_frequency: float,
) -> None:
    """An empty run, with room for `frames` frames like `example` in every trajectory."""
    with hdf5.create(folder / RUN_FILE, "run") as file:
        file["config"] = tomli_w.dumps(config.resolved())
        file["force_field"] = models.force_field
        for role, surface in models.surfaces.items():
            hdf5.put(file, f"surfaces/{role}", np.frombuffer(surface.content, np.uint8), "number")
        hdf5.put(file, "time", np.arange(frames) * config.output.every, "time")
        hdf5.put(file, "frames", np.zeros(config.dynamics.trajectories, np.int64), "number")
        hdf5.put(file, "masses", simulation.masses.cpu().numpy(), "mass")
        hdf5.put(file, "temperature", float(config.dynamics.temperature), "energy")
        hdf5.put(file, "highest_frequency", highest_frequency, "frequency")
        if isinstance(simulation.cavity, Cavity):
            _describe_cavity(file.create_group("cavity"), simulation.cavity)
        for name, value in example.items():
            layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = (config.dynamics.trajectories, frames, *value.shape[2:])
            dtype = stored_type(name, config)
            dataset = file.create_dataset(name, shape, dtype, dcpl=layout, fill_time="never")
            dataset.attrs["units"] = _units(name)


def _describe_cavity(group: h5py.Group, cavity: Cavity) -> None:
    index, in_plane = torch.ones(1, 2, dtype=torch.int64), torch.zeros(1, 2, dtype=torch.float64)
    if isinstance(cavity, FabryPerotCavity):
        index, in_plane = cavity.mode_index, cavity.mode_index * cavity.spacing
        hdf5.put(group, "box_positions", cavity.positions.cpu().numpy(), "number")
    hdf5.put(group, "frequency", cavity.frequency.item(), "frequency")
    hdf5.put(group, "mode_index", index.cpu().numpy(), "number")
    hdf5.put(group, "in_plane_frequency", in_plane.cpu().numpy(), "frequency")
    hdf5.put(group, "mode_frequency", cavity.mode_frequencies().cpu().numpy(), "frequency")
    hdf5.put(group, "coupled_polarizations", cavity.coupled_polarizations().cpu().numpy(), "number")


def append_frames(folder: Path, trajectory: int, first: int, block: Mapping[str, Tensor]) -> None:
    """Stores frames [time, replica, bead, ...] from frame `first` of consecutive trajectories."""
    with hdf5.existing(folder / RUN_FILE, "run", "r+") as file:
        for name, values in block.items():
            count, replicas = values.shape[:2]
            rows = slice(trajectory, trajectory + replicas)
            if values.numel():
                centroid = values.mean(2).transpose(0, 1).cpu().numpy()
                file[name][rows, first : first + count] = centroid.astype(file[name].dtype)
        file.flush()
        file["frames"][rows] = first + count
