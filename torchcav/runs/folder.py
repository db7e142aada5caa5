"""Guards a run's folder: one writer, nothing overwritten unasked, and no resuming other physics."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcav.config.overrides import RESONATOR_KEY
from torchcav.config.schema import differences, flat
from torchcav.config.setup import Setup
from torchcav.config.sources import MODEL_KEYS
from torchcav.errors import InputError
from torchcav.formats.locks import sole_writer
from torchcav.runs.log import LOG_FILE
from torchcav.simulation import Simulation, system_of
from torchcav.storage import hdf5
from torchcav.storage.checkpoint import CHECKPOINT_FILE
from torchcav.storage.csv_files import ANALYSIS_FILE
from torchcav.storage.run_file import RUN_FILE
from torchcav.storage.stored_setup import DriveTables, stored_drives, stored_setup

# These change where and how a run is computed, and not what. The content of each model is
# compared instead of its path.
_FREE_ON_RESUME = {
    "dynamics.device",
    "dynamics.backend",
    "output.checkpoint_every",
    RESONATOR_KEY,
    *MODEL_KEYS,
}


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other writers out of it."""
    with sole_writer(folder):
        for draft in folder.glob("*.h5.draft"):  # that a killed job has left
            draft.unlink()
        yield


def continues(path: Path, what: str, resume: bool, overwrite: bool) -> bool:
    """Whether to go on with the work that the file `path` marks. It is never replaced unasked."""
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    if path.exists() and not (resume or overwrite):
        raise InputError(
            f"{path.parent} already holds {what}. Choose another folder, continue it with "
            "--resume, or replace it with --overwrite."
        )
    return resume and path.exists()


def clear(folder: Path) -> None:
    """Removes a run and what was made from it, and no other file."""
    (folder / RUN_FILE).unlink(missing_ok=True)  # first, so that no run is left with no checkpoint
    for path in folder.iterdir():
        if path.name in (CHECKPOINT_FILE, LOG_FILE) or ANALYSIS_FILE.fullmatch(path.name):
            path.unlink()


def resumable(folder: Path, setup: Setup, simulation: Simulation) -> tuple[Setup, Setup]:
    """The setup with the stored run's replicas, and the stored one, if both are the same run."""
    stored = stored_setup(folder)
    with hdf5.existing(folder / RUN_FILE, "run") as file:
        calculator = json.loads(file["calculator"][()]) if "calculator" in file else {}
        drives = stored_drives(file)
    setup = setup.with_replicas(setup.config.dynamics.replicas or stored.config.dynamics.replicas)
    old, new = (
        {key: value for key, value in flat(each.resolved()).items() if key not in _FREE_ON_RESUME}
        for each in (stored.config, setup.config)
    )
    if setup.config.dynamics.trajectories > stored.config.dynamics.trajectories:
        new["dynamics.trajectories"] = old["dynamics.trajectories"]
    old |= flat(calculator, "calculator.")
    new |= flat(json.loads(system_of(simulation).calculator_description() or "{}"), "calculator.")
    changed = differences(old, new) or _changed_drives(drives, simulation)
    if tomllib.loads(stored.models.force_field) != tomllib.loads(setup.models.force_field):
        changed.append("the force field in molecules.model has changed")
    before, now = ({k: v.content for k, v in x.models.surfaces.items()} for x in (stored, setup))
    changed += [
        f"the {name} surface in molecules has changed"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
    modes = stored.resonator or {}, setup.resonator or {}
    changed += [
        f"the resonator's {name} has changed"
        for name in modes[0] | modes[1]
        if not _alike(*(each.get(name, np.zeros(0)) for each in modes))
    ]
    if changed:
        raise InputError(f"cannot resume the run in {folder}: {'; '.join(changed)}")
    return setup, replace(stored, drives=setup.drives)


def _changed_drives(stored: DriveTables, simulation: Simulation) -> list[str]:
    """A callable is compared by its values."""
    steps = max((len(signal) - 1 for signal, _ in stored.values()), default=0)
    now = {
        k: [x.cpu().numpy() for x in v]
        for k, v in system_of(simulation).drive_tables(steps).items()
    }
    return [
        f"the drive '{name}' has changed"
        for name in {**stored, **now}
        if not (name in stored and name in now and all(map(_alike, stored[name], now[name])))
    ]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """But for the rounding of another machine."""
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-10 * scale)
