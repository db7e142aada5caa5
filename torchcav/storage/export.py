"""Writes the atoms of a run for other programs, as extended XYZ or H5MD."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from torchcav.config.sources import Source
from torchcav.errors import InputError
from torchcav.formats.files import expect_absent, replacing
from torchcav.storage import hdf5
from torchcav.storage.run import Run
from torchcav.storage.start_file import final_start
from torchcav.structures.atoms import MOMENTUM, STATE_FORMAT, to_atoms
from torchcav.units import ANGSTROM, DALTON, FEMTOSECOND, PICOSECOND

if TYPE_CHECKING:
    from ase import Atoms

_FRAMES_AT_ONCE = 200


def export(
    run: Source | Run,
    output: Source,
    *,
    trajectory: int = 1,
    box: int = 1,
    final: bool = False,
    overwrite: bool = False,
) -> int:
    """Writes the atoms of a stored run as extended XYZ or H5MD, for other programs to read.

    By default, the file holds one box of one trajectory over time. That needs a run that was made
    with `output.atoms_every`. With ring polymers, it shows their centroids. Lengths are in Å.

    Args:
        run: the folder of a run, or a `Run`.
        output: the file to write. A name that ends in `.xyz` or `.extxyz` gives extended XYZ, and
            one that ends in `.h5md` gives H5MD.
        trajectory: the number of the trajectory, counted from 1.
        box: the number of the box, counted from 1.
        final: whether to write the final state of a finished run instead, with all its replicas,
            beads and boxes. The file must be XYZ, and can serve as `dynamics.start`.
        overwrite: whether an existing file may be replaced.

    Returns:
        The number of structures in the file.

    Example:
        ```python
        structures = tc.export("out/demo", "final.xyz", final=True, overwrite=True)
        ```
    """
    run, path = run if isinstance(run, Run) else Run(run), Path(output).expanduser()
    as_xyz = path.suffix.casefold() in (".xyz", ".extxyz")
    if not as_xyz and (final or path.suffix.casefold() != ".h5md"):
        raise InputError(f"the name must end in .xyz or .extxyz{' or .h5md' * (not final)}: {path}")
    if not overwrite:
        expect_absent(path)
    if final:
        if (trajectory, box) != (1, 1):
            raise InputError("the final state has all replicas and boxes, so choose none")
        images = to_atoms(final_start(run), run.masses)
        _write_xyz(path, images)
        return len(images)
    if run.positions is None:
        raise InputError(
            f"the run in {run.folder} has not stored its atoms: that needs output.atoms_every. "
            "--final exports its last state."
        )
    sizes = {"trajectory": (trajectory, len(run.positions)), "box": (box, run.positions.shape[2])}
    for name, (number, most) in sizes.items():
        if not isinstance(number, int) or not 1 <= number <= most:
            raise InputError(f"the {name} must be from 1 to {most}, got {number!r}")
    source = _BoxTrajectory(run, trajectory - 1, box - 1)
    if as_xyz:
        _write_xyz(path, source.images())
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft, hdf5.opened(draft, "w") as file:
            _write_h5md(file, source)
    return len(run.atom_time)


class _BoxTrajectory:
    """One box of one trajectory, both counted from 0, at the times when its atoms were stored.

    Attributes:
        frames: the indices of those times in `run.time`.
        dipole: the dipole of the box at those times, `[frame, 3]`, in e·Å.
    """

    def __init__(self, run: Run, trajectory: int, box: int) -> None:
        self.run, self._index = run, (trajectory, box)
        self.frames = np.searchsorted(run.time, run.atom_time * (1 - 1e-9))
        self.dipole = run.dipole[trajectory, :, box][self.frames].astype(np.float64) / ANGSTROM

    def blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yields a range of frames at a time, with its positions and momenta in atomic units."""
        trajectory, box = self._index
        arrays = [x for x in (self.run.positions, self.run.momenta) if x is not None]
        for first in range(0, len(self.frames), _FRAMES_AT_ONCE):
            span = slice(first, first + _FRAMES_AT_ONCE)
            positions, momenta = (x[trajectory, span, box].astype(np.float64) for x in arrays)
            yield span, positions, momenta

    def images(self) -> Iterator["Atoms"]:
        """Yields each frame as ASE's `Atoms`, with its time and its dipole."""
        from ase import Atoms
        from ase.calculators.singlepoint import SinglePointCalculator

        run = self.run
        for span, positions, momenta in self.blocks():
            for frame, (x, p) in enumerate(zip(positions, momenta, strict=True), span.start):
                atoms = Atoms(run.elements, x / ANGSTROM, cell=run.cell / ANGSTROM, pbc=True)
                atoms.set_masses(run.masses / DALTON)
                atoms.set_momenta(p / MOMENTUM)
                atoms.info["time_fs"] = round(run.atom_time[frame] / FEMTOSECOND, 9)
                atoms.info["torchcav_format"] = STATE_FORMAT
                atoms.calc = SinglePointCalculator(atoms, dipole=self.dipole[frame])
                yield atoms


def _write_xyz(path: Path, images: Iterable["Atoms"]) -> None:
    import ase.io

    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for atoms in images:
            ase.io.write(file, atoms, "extxyz")


def _write_h5md(file: h5py.File, source: _BoxTrajectory) -> None:
    """Writes the format H5MD 1.1, with its module of units.

    That format has strings of fixed length. The exceptions here are the units of time, position and
    velocity, since MDAnalysis refuses a file in which those have a fixed length.
    """
    from ase.data import atomic_numbers

    run, count = source.run, len(source.frames)
    file.create_group("h5md").attrs["version"] = [1, 1]
    file.create_group("h5md/author").attrs["name"] = np.bytes_("unknown")
    creator = {"name": np.bytes_("torchcav"), "version": np.bytes_(version("torchcav"))}
    file.create_group("h5md/creator").attrs.update(creator)
    units = {"version": [1, 0], "system": np.bytes_("SI with Angstrom, u and e")}
    file.create_group("h5md/modules/units").attrs.update(units)
    group = file.create_group("particles/trajectory")
    group.create_group("box").attrs.update(dimension=3, boundary=np.array([b"periodic"] * 3))
    steps = np.rint(run.atom_time / run.timestep).astype(np.int64)
    step = group.create_dataset("position/step", data=steps)
    time = group.create_dataset("position/time", data=run.atom_time / PICOSECOND)
    time.attrs["unit"] = _variable_length("ps")

    def series(name: str, unit: Any, *shape: int) -> Any:
        element = file.require_group(name)
        if "step" not in element:
            element["step"], element["time"] = step, time
        value = element.create_dataset("value", (count, *shape), np.float64)
        value.attrs["unit"] = unit
        return value

    edges = series(f"{group.name}/box/edges", np.bytes_("Angstrom"), 3, 3)
    edges[:] = np.tile(np.diag(run.cell / ANGSTROM), (count, 1, 1))
    series("observables/dipole", np.bytes_("e Angstrom"), 3)[:] = source.dipole
    shape = len(run.masses), 3
    position = series(f"{group.name}/position", _variable_length("Angstrom"), *shape)
    velocity = series(f"{group.name}/velocity", _variable_length("Angstrom ps-1"), *shape)
    for span, positions, momenta in source.blocks():
        position[span] = positions / ANGSTROM
        velocity[span] = momenta / run.masses[:, None] * (PICOSECOND / ANGSTROM)
    group["species"] = [atomic_numbers.get(element, 0) for element in run.elements]
    group.create_dataset("mass", data=run.masses / DALTON).attrs["unit"] = np.bytes_("u")


def _variable_length(text: str) -> np.ndarray:
    return np.array(text, h5py.string_dtype("ascii"))
