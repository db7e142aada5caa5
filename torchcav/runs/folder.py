"""Guards a run's folder against a second writer, overwriting, and resuming with other physics."""

import json
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from operator import eq
from pathlib import Path
from typing import Any

import numpy as np

from torchcav.config.overrides import RESONATOR_KEY
from torchcav.config.schema import differences, flat
from torchcav.config.setup import Setup
from torchcav.config.socket_table import TRANSPORT_KEYS
from torchcav.config.sources import MODEL_KEYS
from torchcav.errors import InputError
from torchcav.external.served import served_in
from torchcav.formats.locks import sole_writer
from torchcav.runs.log import LOG_FILE
from torchcav.simulation import Simulation, system_of
from torchcav.storage import hdf5
from torchcav.storage.checkpoint import CHECKPOINT_FILE
from torchcav.storage.csv_files import ANALYSIS_FILE
from torchcav.storage.run_file import RUN_FILE
from torchcav.storage.stored_clients import expect_stored_answer
from torchcav.storage.stored_models import changed_models
from torchcav.storage.stored_setup import DriveTables, stored_drives, stored_setup

_EXECUTION_KEYS = "dynamics.device", "dynamics.backend", "output.checkpoint_every"
_UNCOMPARED_KEYS = {*_EXECUTION_KEYS, RESONATOR_KEY, *MODEL_KEYS, *TRANSPORT_KEYS}


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other writers out of it until the block ends."""
    with sole_writer(folder):
        for draft in folder.glob("*.h5.draft"):  # A killed job may have left these.
            draft.unlink()
        yield


def continues(path: Path, what: str, resume: bool, overwrite: bool) -> bool:
    """Whether to resume the work whose main file is `path`. Refuses to replace it unasked.

    `what` names that work in the error message, as in "a run".
    """
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    if path.exists() and not (resume or overwrite):
        raise InputError(
            f"{path.parent} already holds {what}. Choose another folder, continue it with "
            "--resume, or replace it with --overwrite."
        )
    return resume and path.exists()


def clear(folder: Path) -> None:
    """Removes a run and the files that were made from it, and no other file.

    `run.h5` goes first, so that an interruption never leaves a run without its checkpoint.
    """
    (folder / RUN_FILE).unlink(missing_ok=True)
    for path in folder.iterdir():
        if path.name in (CHECKPOINT_FILE, LOG_FILE) or ANALYSIS_FILE.fullmatch(path.name):
            path.unlink()


def resumable(folder: Path, setup: Setup, simulation: Simulation) -> tuple[Setup, Setup]:
    """Refuses to resume unless the setup describes the stored run, with any further trajectories.

    Keys that say only where and how a run is computed may change. Models and resonators are
    compared by their content, and not by their paths.

    Returns:
        The given setup with the stored number of replicas, and the stored setup.
    """
    stored = stored_setup(folder)
    with hdf5.existing(folder / RUN_FILE, "run") as file:
        calculator = json.loads(file["calculator"][()]) if "calculator" in file else {}
        drives = stored_drives(file)
        expect_stored_answer(file, served_in(simulation.force_field))
    setup = setup.with_replicas(setup.config.dynamics.replicas or stored.config.dynamics.replicas)
    old, new = (
        {key: value for key, value in flat(each.resolved()).items() if key not in _UNCOMPARED_KEYS}
        for each in (stored.config, setup.config)
    )
    if setup.config.dynamics.trajectories > stored.config.dynamics.trajectories:
        new["dynamics.trajectories"] = old["dynamics.trajectories"]
    old |= flat(calculator, "calculator.")
    new |= flat(json.loads(system_of(simulation).calculator_description() or "{}"), "calculator.")
    changed = differences(old, new) or _changed_drives(drives, simulation)
    if bool(stored.config.socket) != bool(setup.config.socket):
        changed = [f"it took its forces from {'a' if stored.config.socket else 'no'} socket"]
    if tomllib.loads(stored.models.force_field) != tomllib.loads(setup.models.force_field):
        changed.append("the force field in molecules.model has changed")
    before, now = ({k: v.content for k, v in x.models.surfaces.items()} for x in (stored, setup))
    changed += [
        f"the {name} surface in molecules has changed" for name in _changed(before, now, eq)
    ]
    arrays = _changed(stored.resonator or {}, setup.resonator or {}, _alike)
    changed += [f"the resonator's {name} has changed" for name in arrays]
    modes = [np.array(each.mirror_mode or ()) for each in (stored, setup)]
    if not changed and not np.allclose(modes[0], modes[1], rtol=1e-8, atol=0):
        changed.append("the optical constants of a material in cavity.mirrors have changed")
    if not changed:  # The models are tried on a stored box, which must have the same atoms.
        with hdf5.existing(folder / RUN_FILE, "run") as file:
            changed += changed_models(file, system_of(simulation).torch_models())
    if changed:
        raise InputError(f"cannot resume the run in {folder}: {'; '.join(changed)}")
    return replace(setup, mirror_mode=stored.mirror_mode), replace(stored, drives=setup.drives)


def _changed_drives(stored: DriveTables, simulation: Simulation) -> list[str]:
    """Returns a sentence for each drive whose signal or pattern is not the stored one."""
    steps = max((len(signal) - 1 for signal, _ in stored.values()), default=0)
    tables = system_of(simulation).drive_tables(steps)
    now = {name: [x.cpu().numpy() for x in table] for name, table in tables.items()}
    names = _changed(stored, now, lambda old, new: all(map(_alike, old, new)))
    return [f"the drive '{name}' has changed" for name in names]


def _changed(old: Mapping[Any, Any], new: Mapping[Any, Any], same: Callable[..., Any]) -> list[str]:
    """Returns the keys that only one of the mappings has, or whose values are not the same."""
    return [k for k in {**old, **new} if not (k in old and k in new and same(old[k], new[k]))]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays are equal, apart from the rounding of another machine."""
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-10 * scale)
