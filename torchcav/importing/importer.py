"""Joins what i-PI and LAMMPS say, and writes the config, the force field and the start."""

import io
import textwrap
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import torch

from torchcav.errors import InputError
from torchcav.importing.atoms import atoms_of, has_ions
from torchcav.importing.config import config_of
from torchcav.importing.force_field import convert
from torchcav.importing.ipi_drives import check_fields
from torchcav.importing.ipi_input import IpiInput, read_ipi
from torchcav.importing.lammps_commands import read_lammps
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.start import in_our_order, start_of
from torchcav.importing.toml_text import toml_text
from torchcav.io.config import Config
from torchcav.io.files import expect_absent, write_whole
from torchcav.io.ipi_files import read_beads
from torchcav.io.loading import MOST_ATOMS, build
from torchcav.io.models import Models
from torchcav.io.schema import validate
from torchcav.io.setup import Setup
from torchcav.runs.plan import Plan
from torchcav.simulation import Simulation
from torchcav.structures.atoms import to_atoms
from torchcav.structures.start import Start

_LARGEST_FORCE = 0.5  # hartree/bohr; a hot liquid stays below 0.2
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
    """Returns notes on what differs from the original run."""
    paths = (
        output,
        *(output.with_name(f"{output.stem}.{x}") for x in ("force_field.toml", "start.xyz")),
    )
    if output.suffix.casefold() != ".toml":
        raise InputError(f"the config's name must end in .toml, got {output}")
    if not overwrite:
        expect_absent(*paths)
    if ipi and structure:
        raise InputError("an i-PI input names its own structure, so give no other")
    system, run = read_lammps(lammps, variables), read_ipi(ipi) if ipi else None
    data, own_units = system.data, system.units
    assert data and own_units
    if len(data.ids) > MOST_ATOMS:
        data.place.fail(f"there are {len(data.ids)} atoms; the limit for a box is {MOST_ATOMS}")
    beads = run.structure if run else read_beads(structure) if structure else None
    start = start_of(data, own_units, beads, run)
    atoms = atoms_of(system, data, beads, run is not None, _dipole_charges(system, data, run))
    if run and run.light.waves:
        check_fields(run.light.waves, len(atoms), has_ions(data, atoms))
    converted = convert(system, data, own_units, atoms)
    start = in_our_order(start, converted, atoms, system.notes, data if beads is None else None)
    config, comments = config_of(system, own_units, run, start, converted, paths)

    force_field = toml_text(converted.content)
    settings = validate(Config, config, f"the config from {ipi or lammps}")
    try:  # whatever is written must load
        setup = Setup(settings, Models(force_field, {}))
        Plan.of(setup)
        simulation = build(setup, with_start=False)
        start = simulation.fitted(replace(start, labels=simulation.elements))
    except InputError as error:
        raise InputError(f"the system of {lammps} cannot be run: {error}") from None
    if system.minimized or _overlaps(simulation, start):
        config["dynamics"]["relax"] = True
        reason = "the script minimizes" if system.minimized else "atoms overlap in the start"
        comments["dynamics.relax"] = f"{reason}, so a run first relaxes it."
    images, text = to_atoms(start, simulation.masses), io.StringIO()
    for image in images:
        image.arrays["lammps_id"] = np.array(data.ids)[converted.order]
    ase.io.write(text, images, "extxyz")

    notes = list(dict.fromkeys((*system.notes, *(run.notes if run else ()), *comments.values())))
    sources = " and ".join(ascii(path.name)[1:-1] for path in (ipi, lammps) if path)
    lines = (
        f"Imported from {sources}.",
        *(f"Note: {x}" for x in notes if x not in comments.values()),
    )
    head = "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, 98))
    body = head + toml_text(config, comments) + _CAVITY_TO_FILL_IN * ("cavity" not in config)
    assert tomllib.loads(body) == config
    output.parent.mkdir(parents=True, exist_ok=True)
    for path, content in zip(paths[::-1], (text.getvalue(), force_field, body), strict=True):
        write_whole(path, content.encode())
    return notes


def _overlaps(simulation: Simulation, start: Start) -> bool:
    """Data files often hold a mere placeholder. Plain torch spares the kernels' compilation."""
    simulation.force_field.fused = False  # type: ignore[assignment]
    positions = start.positions[0, 0, 0].to(simulation.masses.device, copy=True).requires_grad_()
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(simulation.force_field(positions), positions)
    return not slope.abs().max() < _LARGEST_FORCE


def _dipole_charges(
    system: LammpsSystem, data: DataFile, run: IpiInput | None
) -> list[float] | None:
    """Those of i-PI's dipole, unless they are the force field's."""
    if run is None or run.light.cavity is None:
        return None
    light, count = run.light, len(data.ids)
    if light.charges is None:
        system.notes.append(
            "there is no charge_array, so the dipole comes from the force field's charges. "
            "cavity-md-ipi falls back on a water's charges for every three atoms, and prints them. "
            "Its -0.8472, 0.4236 and 0.4236 e couple 3.4 % more strongly than q-TIP4P/F; a later "
            "version has -0.8192 and 0.4096 e, which agree. dipole_charge in [types] sets them."
        )
        return None
    if light.charges not in (light.charges[:count] * light.boxes, light.charges[:count]) or (
        len(light.charges) < count
    ):
        light.place.fail(f"charge_array must hold the {count} charges of one box")
    if system.tip4p is None and np.allclose(light.charges[:count], data.charges, rtol=0, atol=1e-9):
        return None
    system.notes.append("the dipole has the charges of charge_array, as dipole_charge in [types].")
    return light.charges[:count]
