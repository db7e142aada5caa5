"""Reads what `dynamics.start` names: a run, a structure of i-PI's, or a file that ASE reads."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from torchcav.dynamics.thermal import parabolas_of
from torchcav.formats.ipi_files import is_ipi_file, read_beads
from torchcav.storage.checkpoint import CHECKPOINT_FILE
from torchcav.storage.run import Run
from torchcav.storage.run_file import RUN_FILE
from torchcav.structures.atoms import STATE_KEYS, from_atoms
from torchcav.structures.start import Start


def run_at(path: Path) -> Run | None:
    """Opens the run that a start names by its folder or one of its files, if it names a run."""
    if path.is_dir() or path.name in (RUN_FILE, CHECKPOINT_FILE):
        return Run(path if path.is_dir() else path.parent)
    return None


def read_start(path: Path, atoms: int, modes: int, beads: int) -> Start:
    """Reads a start for a system with these numbers of atoms in a box, of modes and of beads."""
    if run := run_at(path):
        return final_start(run)
    if is_ipi_file(path):
        found = read_beads(path)
        if found.momenta is None and len(found.positions) not in (1, beads):
            found.place.fail(
                f"there are {len(found.positions)} frames, but there must be one, or one for each "
                f"of the {beads} beads"
            )
        start = found.start(atoms, modes)
        if found.masses is None:
            return start
        masses = torch.from_numpy(found.masses[: start.positions.shape[2] * atoms])
        return replace(start, masses=masses.view(1, 1, -1, atoms))
    from torchcav.formats.ase_files import read_records  # loads ASE

    records = read_records(path, keys=STATE_KEYS)
    for record in records:
        record.atoms.info |= {k: v for k, v in record.values.items() if not record.atoms.has(k)}
    return from_atoms([record.atoms for record in records])


def final_start(run: Run) -> Start:
    """Returns the final state of a run as a start for another run.

    The start also records the masses, the temperature, and the frequency and the minimum of each
    photon coordinate. A new run can thus tell whether the state fits its own settings.
    """
    state = run.final_state()
    start = Start.of(state, run.elements, run.cell.tolist())
    start = replace(start, masses=torch.from_numpy(run.masses), temperature=run.thermal_energy)
    if not state.photon_q.numel():
        return start
    last = slice(len(run.dipole) - len(state.positions), None)
    dipoles, photon_q = (
        torch.from_numpy(values[last, -1]).double()[:, None]
        for values in (run.dipole, run.photon_q)
    )
    with torch.inference_mode(False):
        energy = partial(run.cavity(), dipoles.clone())
        frequency, rest = parabolas_of(energy, torch.zeros_like(photon_q))
    # Extending a run can repeat its last trajectories without recording them again. If rounding
    # then took one elsewhere, its last frame does not show the final state.
    matches = photon_q.isclose(state.photon_q.mean(1, keepdim=True), atol=1e-4).flatten(1).all(1)
    rest[~matches] = torch.nan
    return replace(start, photon_frequency=frequency, photon_rest=rest)
