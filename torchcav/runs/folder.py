"""Guards a run's folder: one writer, nothing overwritten unasked, and no resuming other physics."""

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
from torchcav.io.run_file import RUN_FILE
from torchcav.io.schema import flat, validate
from torchcav.runs.log import LOG_FILE

# These change where and how a run is computed, and not what. The force field's content is
# compared instead of its path.
_FREE_ON_RESUME = {
    "dynamics.device",
    "dynamics.backend",
    "output.checkpoint_every",
    "molecules.model",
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
        yield
    finally:
        lock.release()


def clear(folder: Path) -> None:
    """Removes a run and what was made from it, and no other file."""
    for path in folder.iterdir():
        if path.name in (RUN_FILE, CHECKPOINT_FILE, LOG_FILE) or ANALYSIS_FILE.fullmatch(path.name):
            path.unlink()


def with_replicas(config: Config, replicas: int | None) -> Config:
    dynamics = config.dynamics.model_copy(update={"replicas": replicas})
    return config.model_copy(update={"dynamics": dynamics})


def resumable(folder: Path, config: Config, force_field: str) -> Config:
    """The config with the stored run's replicas, if it describes that very run."""
    with hdf5.existing(folder / RUN_FILE, "run") as file:
        data, model = (tomllib.loads(file[name][()].decode()) for name in ("config", "force_field"))
    stored = validate(Config, data, str(folder / RUN_FILE))
    config = with_replicas(config, config.dynamics.replicas or stored.dynamics.replicas)
    old, new = flat(stored.resolved()), flat(config.resolved())
    changed = [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in old | new
        if key not in _FREE_ON_RESUME and old.get(key) != new.get(key)
    ]
    if model != tomllib.loads(force_field):
        changed.append("the force field in molecules.model has changed")
    if changed:
        raise InputError(f"cannot resume the run in {folder}: {'; '.join(changed)}")
    return config
