"""Makes sure that a run file which is read again still holds the run that was opened."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from torchcav.errors import InputError
from torchcav.storage import hdf5


def run_id(file: h5py.File) -> str:
    """It is drawn when a run begins. An older run has none, and is known by its inputs."""
    if "run_id" in file.attrs:
        return str(file.attrs["run_id"])
    return hashlib.sha256(file["config"][()] + file["force_field"][()]).hexdigest()


class OpenedRun:
    """A run's file, of which the first `frames` of the first `trajectories` are shown.

    The file is closed between reads, so another run may take its place at any time.
    """

    def __init__(self, path: Path, file: h5py.File, trajectories: int, frames: int) -> None:
        self.path, self._trajectories, self._frames = path, trajectories, frames
        self.run_id, self._last = run_id(file), self._last_frame(file)

    @contextmanager
    def file(self) -> Iterator[h5py.File]:
        """The file, if all that is shown is still in it. It may have grown."""
        with hdf5.existing(self.path, "run") as file:
            if run_id(file) != self.run_id:
                raise InputError(
                    f"{self.path} now holds another run than the one that you opened, which has "
                    "been replaced. Open it again to read the new run."
                )
            if self._last_frame(file) != self._last:
                raise InputError(
                    f"the frames in {self.path} have changed since you opened it: the run was "
                    "resumed from an earlier checkpoint, or replaced. Open it again."
                )
            yield file

    def expect_unchanged(self) -> None:
        """To be called after reading any other file of the run's folder."""
        with self.file():
            pass

    def _last_frame(self, file: h5py.File) -> bytes | None:
        """Some values of the last frame shown, which depend on every step before it."""
        if not self._trajectories:
            return b""
        counts = file["frames"][: self._trajectories]
        if len(counts) < self._trajectories or counts.min() < self._frames:
            return None
        last = self._trajectories - 1, self._frames - 1
        return file["energy/kinetic_atoms"][last].tobytes() + file["dipole"][*last, 0].tobytes()
