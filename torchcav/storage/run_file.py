"""Creates the file `run.h5`, and writes the frames of a run into it.

Every array has its full size from the start, so recording changes no HDF5 metadata, and a killed
job cannot corrupt the file. The dataset `frames` counts the frames that each trajectory holds. It
is written after the data that it counts.
"""

import json
import math
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import tomli_w
from torch import Tensor

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import FabryPerotCavity
from torchcav.config.resonator_file import content_of
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.external.served import served_in
from torchcav.formats.files import write_error
from torchcav.formats.locks import expect_lease
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage import hdf5
from torchcav.storage.opened_run import run_id
from torchcav.storage.stored_clients import put_answer
from torchcav.storage.stored_models import put_models

RUN_FILE = "run.h5"
_ATOMS = "atoms/positions", "atoms/momenta"
_BYTES_COPIED_AT_ONCE = 2**26

# Positions and momenta. A key is the frame's number among all frames, and among those with atoms.
AtomFrames = dict[tuple[int, int], tuple[Tensor, Tensor]]


class Frames(NamedTuple):
    """Consecutive frames that wait to be stored.

    Attributes:
        values: each dataset by its name, as `[time, replica, bead, ...]`.
        atoms: the positions and momenta of those frames for which they are stored.
    """

    values: dict[str, Tensor]
    atoms: AtomFrames

    def map_tensors(self, function: Callable[[Tensor], Tensor]) -> "Frames":
        """Returns a copy with `function` applied to each tensor."""
        atoms = {key: (function(x), function(p)) for key, (x, p) in self.atoms.items()}
        return Frames({name: function(x) for name, x in self.values.items()}, atoms)


def _units(name: str) -> str:
    return hdf5.UNITS[name.removeprefix("atoms/").partition("/")[0]]


def stored_type(name: str, config: Config) -> np.dtype:
    """Returns the type in which a dataset is stored.

    Energies are always float64, since their small changes are what matters.
    """
    double = config.dynamics.precision == "double" or _units(name) == hdf5.UNITS["energy"]
    return np.dtype(np.float64 if double else np.float32)


def _layout(
    config: Config, example: Mapping[str, Tensor], atoms: int, frames: int
) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each recorded dataset, without its first axis, the trajectory."""
    shapes = {name: (frames, *value.shape[2:]) for name, value in example.items()}
    if every := config.output.atoms_every:
        count = (frames - 1) // round(every / config.output.every) + 1
        shapes |= dict.fromkeys(_ATOMS, (count, config.boxes, atoms, 3))
    return shapes


def stored_bytes(config: Config, example: Mapping[str, Tensor], state: State, frames: int) -> int:
    """Returns the size of a run's arrays, with `frames` frames like `example` per trajectory."""
    shapes = _layout(config, example, state.positions.shape[-2], frames)
    each = sum(math.prod(x) * stored_type(name, config).itemsize for name, x in shapes.items())
    return config.dynamics.trajectories * each


def _allocate(file: h5py.File, name: str, shape: tuple[int, ...], dtype: np.dtype) -> h5py.Dataset:
    """Creates a dataset whose place in the file is fixed at once, and leaves it unfilled."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = file.create_dataset(name, shape, dtype, dcpl=layout, fill_time="never")
    dataset.attrs["units"] = _units(name)
    return dataset


def create_run(
    folder: Path,
    setup: Setup,
    simulation: Simulation,
    example: Mapping[str, Tensor],
    frames: int,
) -> None:
    """Creates an empty run, with room for `frames` frames like `example` in every trajectory."""
    config, models = setup.config, setup.models
    with hdf5.create(folder / RUN_FILE, "run", large=True) as file:
        file.attrs["run_id"] = uuid.uuid4().hex
        file["config"] = tomli_w.dumps(config.resolved())
        file["force_field"] = models.force_field
        if setup.mirror_mode:
            file["mirror_mode"] = json.dumps(setup.mirror_mode._asdict())
        if setup.found_cell:
            file["barostat"] = json.dumps(setup.found_cell._asdict())
        files = {f"surfaces/{role}": surface.content for role, surface in models.surfaces.items()}
        if setup.resonator:
            files["resonator"] = content_of(setup.resonator)
        for name, content in files.items():
            hdf5.put(file, name, np.frombuffer(content, np.uint8), "number")
        steps = round(config.dynamics.duration / config.dynamics.timestep)
        for name, (signal, pattern) in system_of(simulation).drive_tables(steps).items():
            quantity = "field" if pattern.shape[1] == 3 else "photon_force"
            hdf5.put(file, f"drives/{name}/signal", signal, quantity)
            hdf5.put(file, f"drives/{name}/pattern", pattern, "number")
        if description := system_of(simulation).calculator_description():
            file["calculator"] = description
        put_models(file, system_of(simulation).torch_models())
        put_answer(file, served_in(simulation.force_field))
        file["elements"] = " ".join(simulation.elements)
        hdf5.put(file, "cell", simulation.cell, "positions")
        hdf5.put(file, "kept", 0, "number")
        hdf5.put(file, "timestep", simulation.timestep, "time")
        hdf5.put(file, "time", np.arange(frames) * config.output.every, "time")
        hdf5.put(file, "frames", np.zeros(config.dynamics.trajectories, np.int64), "number")
        hdf5.put(file, "masses", simulation.masses, "mass")
        hdf5.put(file, "thermal_energy", float(config.dynamics.temperature), "energy")
        if isinstance(simulation.cavity, Cavity):
            _describe_cavity(file.create_group("cavity"), simulation.cavity)
        for name, shape in _layout(config, example, len(simulation.masses), frames).items():
            _allocate(file, name, (config.dynamics.trajectories, *shape), stored_type(name, config))
        if every := config.output.atoms_every:
            hdf5.put(file, "atoms/time", np.arange(file[_ATOMS[0]].shape[1]) * every, "time")


def extend_run(folder: Path, config: Config, finished: int) -> None:
    """Copies a run into a file with room for all the trajectories of `config`.

    The first `finished` trajectories are marked as kept, so that they are never written again.
    """
    path, count = folder / RUN_FILE, config.dynamics.trajectories
    with hdf5.create(path, "run", large=True) as new, hdf5.existing(path, "run") as old:
        frames, names = old["frames"][()], list[str]()
        old.visit(names.append)
        new.attrs["run_id"] = run_id(old)
        new["config"] = tomli_w.dumps(config.resolved())
        hdf5.put(new, "frames", np.pad(frames, (0, count - len(frames))), "number")
        hdf5.put(new, "kept", max(finished, old["kept"][()]), "number")
        for name in names:
            if isinstance(source := old[name], h5py.Group) or name in new:
                continue
            if source.ndim < 2 or name.startswith(("cavity/", "drives/", "models/")):
                old.copy(source, new, name)
                continue
            target = _allocate(new, name, (count, *source.shape[1:]), source.dtype)
            step = max(1, _BYTES_COPIED_AT_ONCE // (8 * math.prod(source.shape[2:]) + 1))
            for row in np.flatnonzero(frames) if source.size else ():
                for first in range(0, source.shape[1], step):
                    target[row, first : first + step] = source[row, first : first + step]


def _describe_cavity(group: h5py.Group, cavity: Cavity) -> None:
    index = np.array(cavity.numbering().indices(), np.int64)
    in_plane: np.ndarray | Tensor = np.zeros((len(index), 2))
    if isinstance(cavity, FabryPerotCavity):
        in_plane = cavity.mode_index * cavity.spacing
        hdf5.put(group, "box_positions", cavity.positions, "number")
    hdf5.put(group, "frequency", cavity.frequency.item(), "frequency")
    hdf5.put(group, "mode_index", index, "number")
    hdf5.put(group, "in_plane_frequency", in_plane, "frequency")
    hdf5.put(group, "mode_frequency", cavity.mode_frequencies(), "frequency")
    hdf5.put(group, "coupled_polarizations", cavity.coupled_polarizations(), "number")


def append_frames(folder: Path, trajectory: int, first: int, frames: Frames) -> None:
    """Stores frames as means over the beads, from the frame number `first` on.

    The first replica goes into the row `trajectory`, and the others into the rows after it.
    """
    block, atoms = frames
    if not block:
        return
    count, replicas = block["heat"].shape[:2]
    try:
        expect_lease(folder)
        with hdf5.existing(folder / RUN_FILE, "run", "r+") as file:
            skipped = max(0, int(file["kept"][()]) - trajectory)
            rows = slice(trajectory + skipped, trajectory + replicas)

            def write(name: str, start: int, values: Tensor) -> None:
                centroid = values[:, skipped:].mean(2).transpose(0, 1).cpu().numpy()
                if centroid.size:
                    dataset = file[name]
                    dataset[rows, start : start + len(values)] = centroid.astype(dataset.dtype)

            for name, values in block.items():
                write(name, first, values)
            for (number, index), parts in atoms.items():
                if number < first + count:  # else it came after a blow-up
                    for name, values in zip(_ATOMS, parts, strict=True):
                        write(name, index, values[None])
            file.flush()
            file["frames"][rows] = first + count
    except (OSError, RuntimeError) as error:
        raise write_error(folder / RUN_FILE, error) from None
