"""Combines the inputs of i-PI and LAMMPS into one system, and has its files written."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchcav.errors import InputError
from torchcav.formats.ipi_files import read_beads
from torchcav.importing.atoms import atoms_of
from torchcav.importing.ipi_input import IpiInput, read_ipi
from torchcav.importing.lammps_commands import read_lammps
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.lammps_typing import typed_system
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.socket_route import OFFER, clients_of, needs_socket
from torchcav.importing.start import start_in_data, start_in_structure
from torchcav.importing.typed_system import Liquid
from torchcav.importing.without_terms import without_terms
from torchcav.importing.writing import expect_free, write_import


def import_files(
    ipi: Path | None,
    lammps: Path,
    output: Path,
    structure: Path | None,
    variables: Mapping[str, str],
    overwrite: bool,
    liquid: Liquid,
    socket: bool,
) -> list[str]:
    """Does the work of `import_inputs` for LAMMPS, and returns the notes for the user."""
    expect_free(output, overwrite)
    if ipi and structure:
        raise InputError("an i-PI input names its own structure, so give no other")
    if ipi and liquid != Liquid():
        raise InputError("an i-PI input has its own box, so give no count and no density with it")
    system, run = read_lammps(lammps, variables), read_ipi(ipi) if ipi else None
    given = read_beads(structure, notes=system.notes) if structure else None
    beads = run.structure if run else given
    start = start_in_structure(system, beads, run) if beads else None
    system.driven |= run is not None
    atoms = atoms_of(system, beads, system.driven, _dipole_charges(system, run))
    socket = needs_socket(system) or socket
    clients = clients_of(system, variables, output, overwrite, liquid) if socket else None
    if system.odd_cell and liquid.density is None:
        raise system.odd_cell
    start = start or start_in_data(system, atoms)
    try:
        typed = typed_system(system, atoms, start, repacked=liquid.density is not None)
    except UntranslatableError as error:
        if not socket:
            raise UntranslatableError(f"{error} {OFFER}") from None
        typed = without_terms(system, atoms, start, bool(run and run.cavity.table))
    typed.clients = clients
    typed.sources = [path for path in (ipi, lammps) if path]
    if beads:
        typed.positions_are = "given"
    return write_import(typed, output, liquid, run)


def _dipole_charges(system: LammpsSystem, run: IpiInput | None) -> list[float] | None:
    """Returns the charges of i-PI's dipole for one box, or None if the force field's will do."""
    if run is None or run.cavity.table is None:
        return None
    data, given = system.data, run.cavity.charges
    if given is None:
        system.notes.append(
            "there is no charge_array, so the dipole comes from the force field's charges. "
            "cavity-md-ipi falls back on a water's charges for every three atoms, and prints them. "
            "Its -0.8472, 0.4236 and 0.4236 e couple 3.4 % more strongly than q-TIP4P/F; a later "
            "version has -0.8192 and 0.4096 e, which agree. dipole_charge in [types] sets them."
        )
        return None
    charges = given[: len(data.ids)]
    if len(charges) < len(data.ids) or given not in (charges, charges * run.cavity.boxes):
        run.cavity.place.fail(f"charge_array must hold the {len(data.ids)} charges of one box")
    if not system.has_tip4p and np.allclose(charges, data.charges, rtol=0, atol=1e-9):
        return None
    system.notes.append("the dipole has the charges of charge_array, as dipole_charge in [types].")
    return charges
