"""Combines the inputs of i-PI and LAMMPS, and writes the config, the force field and the start."""

import io
import math
import textwrap
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.schema import validate
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.dynamics.backend import Backend
from torchcav.dynamics.initialization import fitted as fitted_to
from torchcav.dynamics.start_adaptation import adopted
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import expect_absent, write_whole
from torchcav.formats.ipi_files import read_beads
from torchcav.importing.atoms import atoms_of, has_ions
from torchcav.importing.config import FORCE_FIELD_SUFFIX, START_SUFFIX, config_of
from torchcav.importing.force_field import convert
from torchcav.importing.ipi_drives import check_fields
from torchcav.importing.ipi_input import IpiInput, read_ipi
from torchcav.importing.lammps_commands import read_lammps
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.start import in_our_order, start_of
from torchcav.importing.toml_text import toml_text
from torchcav.loading import MOST_ATOMS, build
from torchcav.runs.plan import Plan
from torchcav.simulation import Simulation, system_of
from torchcav.structures.atoms import to_atoms
from torchcav.structures.start import Start

_LARGEST_FORCE = 0.5  # hartree/bohr; a hot liquid stays below 0.2
_REGROUPED = "atoms are regrouped by molecule and species. The start has their lammps_id."
_CAVITY_TO_FILL_IN = """
# For a cavity, fill in this section and remove its # signs. `torchcav check` prints the bands of
# the liquid, and then the polaritons that a coupling gives.
# [cavity]
# frequency = "... cm^-1"
# coupling = ...    # in atomic units; 4e-4 splits the stretch of 216 waters by 700 cm^-1
# x = { modes = 36, spacing = "50 cm^-1", boxes = 36 }    # left out: one uniform mode
"""


def import_files(
    ipi: Path | None,
    lammps: Path,
    output: Path,
    structure: Path | None,
    variables: Mapping[str, str],
    overwrite: bool,
) -> list[str]:
    """Does the work of `import_inputs`, and returns the notes for the user.

    The simulation is built before anything is written, so that whatever is written also loads.
    """
    paths = output, *(output.with_name(output.stem + x) for x in (FORCE_FIELD_SUFFIX, START_SUFFIX))
    if output.suffix.casefold() != ".toml":
        raise InputError(f"the config's name must end in .toml, got {output}")
    if not overwrite:
        expect_absent(*paths)
    if ipi and structure:
        raise InputError("an i-PI input names its own structure, so give no other")
    system, run = read_lammps(lammps, variables), read_ipi(ipi) if ipi else None
    data = system.data
    if len(data.ids) > MOST_ATOMS:
        data.place.fail(f"there are {len(data.ids)} atoms; the limit for a box is {MOST_ATOMS}")
    given = read_beads(structure, notes=system.notes) if structure else None
    beads = run.structure if run else given
    start = start_of(system, beads, run)
    under_ipi = run is not None or system.driven
    atoms = atoms_of(system, beads, under_ipi, _dipole_charges(system, run))
    if run and run.cavity.waves:
        check_fields(run.cavity.waves, len(atoms), has_ions(data, atoms))
    content, counts, order = convert(system, atoms, start)
    if order != sorted(order):
        system.notes.append(_REGROUPED)
    start = in_our_order(start, order, atoms, velocities=beads is None)
    config, comments = config_of(system, run, start, counts, output.stem)

    force_field = toml_text(content)
    settings = validate(Config, config, f"the config from {ipi or lammps}")
    with errors_at(f"the system of {lammps} cannot be run"):
        setup = Setup(settings, Models(force_field, {}))
        Plan.of(setup)
        simulation = build(setup, with_start=False)
        fitted, force = _fitted(simulation, start, system, optional=beads is None)
    system.notes += ForceFieldFile.parse(force_field, paths[1].name).adjustments(counts)
    text = io.StringIO()
    if fitted is None:
        del config["dynamics"]["start"]
    else:
        if system.minimized or force > _LARGEST_FORCE:
            config["dynamics"]["relax"] = True
            reason = "the script minimizes" if system.minimized else "atoms overlap in the start"
            comments["dynamics.relax"] = f"{reason}, so a run first relaxes it."
        fitted, remarks = adopted(fitted, system_of(simulation))
        system.notes += remarks
        images = to_atoms(fitted, simulation.masses)
        for image in images:
            image.arrays["lammps_id"] = np.array(data.ids)[order]
        ase.io.write(text, images, "extxyz")

    notes = list(dict.fromkeys((*system.notes, *(run.notes if run else ()), *comments.values())))
    sources = " and ".join(ascii(path.name)[1:-1] for path in (ipi, lammps) if path)
    lines = [f"Imported from {sources}."]
    lines += [f"Note: {note}" for note in notes if note not in comments.values()]
    head = "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, 98))
    body = head + toml_text(config, comments) + _CAVITY_TO_FILL_IN * ("cavity" not in config)
    assert tomllib.loads(body) == config
    output.parent.mkdir(parents=True, exist_ok=True)
    for path, written in zip(paths[::-1], (text.getvalue(), force_field, body), strict=True):
        if written:
            write_whole(path, written.encode())
    return notes


def _fitted(
    simulation: Simulation, start: Start, system: LammpsSystem, optional: bool
) -> tuple[Start | None, float]:
    """Returns the start with unwrapped molecules, and its largest force in hartree/bohr.

    An `optional` start that cannot be used gives None and a note, in place of an error. That serves
    the positions of a data file, which are often placeholders.
    """
    try:
        fitted = fitted_to(system_of(simulation), replace(start, labels=simulation.elements))
        if not math.isfinite(force := _largest_force(simulation, fitted)):
            raise InputError("two atoms of the start are in the same place.")
    except InputError as error:
        if not optional:
            raise
        system.notes.append(
            f"the positions in {system.data.place.path.name} are taken for placeholders, so a run "
            f"packs the molecules itself, unless you give a --structure. The reason: {error}"
        )
        return None, 0.0
    return fitted, force


def _largest_force(simulation: Simulation, start: Start) -> float:
    """Returns the largest force component. Plain torch avoids compiling the kernels for it."""
    simulation.force_field.backend = Backend("torch")  # type: ignore[assignment]
    positions = start.positions[0, 0, 0].to(simulation.masses.device, copy=True).requires_grad_()
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad(simulation.force_field(positions), positions)
    return float(gradient.abs().max())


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
    if system.tip4p is None and np.allclose(charges, data.charges, rtol=0, atol=1e-9):
        return None
    system.notes.append("the dipole has the charges of charge_array, as dipole_charge in [types].")
    return charges
