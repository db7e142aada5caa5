"""Guards a run's folder: one writer, nothing overwritten unasked, and no resuming other physics."""

import json
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchcav.errors import InputError
from torchcav.io import hdf5
from torchcav.io.checkpoint import CHECKPOINT_FILE
from torchcav.io.config import Config
from torchcav.io.csv_files import ANALYSIS_FILE
from torchcav.io.models import Models
from torchcav.io.run_file import RUN_FILE
from torchcav.io.schema import differences, flat, validate
from torchcav.io.sources import MODEL_KEYS
from torchcav.runs.log import LOG_FILE
from torchcav.simulation import Simulation

# These change where and how a run is computed, and not what. The content of each model is
# compared instead of its path.
_FREE_ON_RESUME = {
    "dynamics.device",
    "dynamics.backend",
    "output.checkpoint_every",
    *MODEL_KEYS,
}


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Makes the folder, and keeps other writers out of it."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"another process is writing the run in {folder}") from None
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    try:
        for draft in folder.glob("*.h5.draft"):  # that a killed job has left
            draft.unlink()
        yield
    finally:
        lock.release()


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


def with_replicas(config: Config, replicas: int | None) -> Config:
    dynamics = config.dynamics.model_copy(update={"replicas": replicas})
    return config.model_copy(update={"dynamics": dynamics})


def resumable(
    folder: Path, config: Config, models: Models, simulation: Simulation
) -> tuple[Config, Config]:
    """The config with the stored run's replicas, and the stored one, if both are the same run."""
    with hdf5.existing(folder / RUN_FILE, "run") as file:
        data, model = (tomllib.loads(file[name][()].decode()) for name in ("config", "force_field"))
        surfaces = {name: data[()].tobytes() for name, data in file.get("surfaces", {}).items()}
        calculator = json.loads(file["calculator"][()]) if "calculator" in file else {}
    stored = validate(Config, data, str(folder / RUN_FILE))
    config = with_replicas(config, config.dynamics.replicas or stored.dynamics.replicas)
    old, new = (
        {key: value for key, value in flat(each.resolved()).items() if key not in _FREE_ON_RESUME}
        for each in (stored, config)
    )
    if config.dynamics.trajectories > stored.dynamics.trajectories:
        new["dynamics.trajectories"] = old["dynamics.trajectories"]
    old |= flat(calculator, "calculator.")
    new |= flat(json.loads(simulation.calculator_description() or "{}"), "calculator.")
    changed = differences(old, new)
    if model != tomllib.loads(models.force_field):
        changed.append("the force field in molecules.model has changed")
    contents: dict[str, bytes] = {name: each.content for name, each in models.surfaces.items()}
    changed += [
        f"the {name} surface in molecules has changed"
        for name in surfaces | contents
        if surfaces.get(name) != contents.get(name)
    ]
    if changed:
        raise InputError(f"cannot resume the run in {folder}: {'; '.join(changed)}")
    return config, stored
