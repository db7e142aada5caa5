"""Makes sure that a run file which is read again still holds the run that was opened."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from torchcav.errors import InputError
from torchcav.storage import hdf5


def run_id(file: h5py.File) -> str:
    """Returns the random name that a run was given when it began.

    A run from an older release has none, and is identified by a hash of its inputs.
    """
    if "run_id" in file.attrs:
        return str(file.attrs["run_id"])
    return hashlib.sha256(file["config"][()] + file["force_field"][()]).hexdigest()


class OpenedRun:
    """The file of a `Run`, which shows the first `frames` of the first `trajectories`.

    The file is closed between reads, so another run may take its place at any time.
    """

    def __init__(self, path: Path, file: h5py.File, trajectories: int, frames: int) -> None:
        self.path, self._trajectories, self._frames = path, trajectories, frames
        self.run_id, self._last = run_id(file), self._last_frame(file)

    @contextmanager
    def file(self) -> Iterator[h5py.File]:
        """Opens the file, and checks that it still holds the frames shown. It may have grown."""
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
        """Checks that the run is still the same. Call it after reading another of its files."""
        with self.file():
            pass

    def _last_frame(self, file: h5py.File) -> bytes | None:
        """Returns a fingerprint of the last frame shown, or None if that frame is gone.

        The values of a frame depend on every step before it, so one frame stands for all.
        """
        if not self._trajectories:
            return b""
        counts = file["frames"][: self._trajectories]
        if len(counts) < self._trajectories or counts.min() < self._frames:
            return None
        last = self._trajectories - 1, self._frames - 1
        return file["energy/kinetic_atoms"][last].tobytes() + file["dipole"][*last, 0].tobytes()
