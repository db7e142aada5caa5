"""Reads what `dynamics.start` names: a run, a structure of i-PI's, or a file that ASE reads."""

from pathlib import Path

from torchcav.io.ipi_files import is_ipi_file, read_beads
from torchcav.io.run import Run
from torchcav.structures.atoms import from_atoms
from torchcav.structures.start import Start


def read_start(path: Path, atoms: int, modes: int, beads: int) -> Start:
    """For boxes of this many atoms."""
    if path.is_dir():
        return final_start(Run(path))
    if is_ipi_file(path):
        found = read_beads(path)
        if found.momenta is None and len(found.positions) not in (1, beads):
            found.place.fail(
                f"there are {len(found.positions)} frames, but there must be one, or one for each "
                f"of the {beads} beads"
            )
        return found.start(atoms, modes)
    from torchcav.io.ase_files import read_records  # loads ASE

    records = read_records(path)
    for record in records:
        record.atoms.info |= {k: v for k, v in record.values.items() if not record.atoms.has(k)}
    return from_atoms([record.atoms for record in records])


def final_start(run: Run) -> Start:
    state = run.final_state()
    return Start.of(state, run.elements, run.cell.tolist())
