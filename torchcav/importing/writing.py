"""Writes the config, the force field and the start of an imported system, from any program."""

import io
import math
import textwrap
import tomllib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import torch

from torchcav.config.assembly import MOST_ATOMS
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.schema import validate
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.config.socket_table import order_text
from torchcav.dynamics.backend import Backend
from torchcav.dynamics.initialization import fitted as fitted_to
from torchcav.dynamics.start_adaptation import adopted
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import expect_absent, write_whole
from torchcav.importing.config import FORCE_FIELD_SUFFIX, START_SUFFIX, config_of, with_pressure
from torchcav.importing.constraints import flexible_terms
from torchcav.importing.force_field import Converted, convert
from torchcav.importing.ipi_drives import check_fields
from torchcav.importing.ipi_input import IpiInput
from torchcav.importing.toml_text import toml_text
from torchcav.importing.typed_system import Liquid, TypedSystem
from torchcav.importing.without_terms import only_molecules
from torchcav.loading import build
from torchcav.runs.plan import Plan
from torchcav.simulation import Simulation, system_of
from torchcav.structures.atoms import to_atoms
from torchcav.structures.start import Start

_LARGEST_FORCE = 0.5  # hartree/bohr; a hot liquid stays below 0.2
_OWN_BOX = Liquid()
_HOW_TO_SERVE = "start the run and, once it says that it waits, one client or several:"
_CAVITY_TO_FILL_IN = """
# For a cavity, fill in this section and remove its # signs. `torchcav check` prints the bands of
# the liquid, and then the polaritons that a coupling gives.
# [cavity]
# frequency = "... cm^-1"
# coupling = ...    # in atomic units; 4e-4 splits the stretch of 216 waters by 700 cm^-1
# x = { modes = 36, spacing = "50 cm^-1", boxes = 36 }    # left out: one uniform mode
"""


def _paths(output: Path) -> tuple[Path, ...]:
    """Returns the paths of the config, the force field and the start."""
    return output, *(output.with_name(output.stem + x) for x in (FORCE_FIELD_SUFFIX, START_SUFFIX))


def expect_free(output: Path, overwrite: bool) -> None:
    """Checks the name of the config to write, and that no file is replaced unless `overwrite`."""
    if output.suffix.casefold() != ".toml":
        raise InputError(f"the config's name must end in .toml, got {output}")
    if not overwrite:
        expect_absent(*_paths(output))


def write_import(
    system: TypedSystem,
    output: Path,
    liquid: Liquid = _OWN_BOX,
    run: IpiInput | None = None,
    check: Callable[[str, Converted], None] | None = None,
) -> list[str]:
    """Writes the config `output` and the two files beside it, and returns the notes for the user.

    The simulation is built before anything is written, so that whatever is written also loads.

    Args:
        system: what was read.
        output: the path of the config.
        liquid: the count and the density, if the user wants another box than that of the input.
        run: the i-PI input, which gives the cavity and the protocol.
        check: may refuse the import. It receives the force-field file as text, and as converted.
    """
    notes, source = system.notes, system.sources[-1]
    with errors_at(str(source)):
        if (atoms := len(system.atoms)) > MOST_ATOMS:
            raise InputError(
                f"there are {atoms} atoms; the limit for a box is {MOST_ATOMS}. Import a smaller "
                "box: a cavity holds many of them."
            )
        if system.has_terms:
            system = replace(system, terms=flexible_terms(system))
        converted = convert(system)
        config, comments = config_of(system, run, converted, liquid, output.stem)
    if run and run.cavity.waves:
        check_fields(run.cavity.waves, atoms, bool(converted.ions))
    if clients := system.clients:
        order = converted.order
        reordered = {"atom_order": order_text(order)} if order != sorted(order) else {}
        config["socket"] = clients.table | reordered
    content = converted.content
    force_field = toml_text(content if system.has_terms else only_molecules(content))
    with errors_at(f"the system of {source} cannot be run"):
        simulation = _built(config, force_field, system)
        start, force = None, 0.0
        if liquid == _OWN_BOX and system.positions_are != "shapes":
            start, force = _fitted(simulation, system, converted.order)
    if check:
        with errors_at(str(source)):
            check(force_field, converted)
    count = config["molecules"]["count"]
    file = ForceFieldFile.parse(force_field, _paths(output)[1].name)
    notes += file.adjustments(file.counts(count))
    config = with_pressure(config, system, liquid)
    if start is None:
        del config["dynamics"]["start"]
    elif system.minimized or force > _LARGEST_FORCE:
        config["dynamics"]["relax"] = True
        reason = "the script minimizes" if system.minimized else "atoms overlap in the start"
        comments["dynamics.relax"] = f"{reason}, so a run first relaxes it."
    start_text = "" if start is None else _xyz(start, simulation, system, converted.order)

    notes = list(dict.fromkeys((*notes, *(run.notes if run else ()), *comments.values())))
    sources = " and ".join(ascii(path.name)[1:-1] for path in system.sources)
    lines = [f"Imported from {sources}."]
    lines += [f"Note: {note}" for note in notes if note not in comments.values()]
    head = "".join(f"# {part}\n" for line in lines for part in textwrap.wrap(line, 98))
    body = head + toml_text(config, comments) + _CAVITY_TO_FILL_IN * ("cavity" not in config)
    if clients:
        notes.append("\n  ".join((_HOW_TO_SERVE, *clients.commands)))
        body += "\n" + textwrap.indent(notes[-1], "# ") + "\n"
    assert tomllib.loads(body) == config
    output.parent.mkdir(parents=True, exist_ok=True)
    for path, text in clients.files.items() if clients else ():
        write_whole(path, text.encode())
    for path, text in zip(_paths(output)[::-1], (start_text, force_field, body), strict=True):
        if text:
            write_whole(path, text.encode())
    return notes


def _built(config: dict[str, Any], force_field: str, system: TypedSystem) -> Simulation:
    settings = validate(Config, config, f"the config from {system.sources[0]}")
    setup = Setup(settings, Models(force_field, {}))
    Plan.of(setup)
    return build(setup, with_start=False)


def _fitted(
    simulation: Simulation, system: TypedSystem, order: list[int]
) -> tuple[Start | None, float]:
    """Returns the start in our order with whole molecules, and its largest force in hartree/bohr.

    Doubtful positions that cannot be used give None and a note, in place of an error. That serves
    the positions of a LAMMPS data file, which are often placeholders.
    """
    start = system.start
    momenta = None if start.momenta is None else start.momenta[..., order, :]
    start = replace(start, positions=start.positions[..., order, :], momenta=momenta)
    try:
        fitted = fitted_to(system_of(simulation), replace(start, labels=simulation.elements))
        force = 0.0 if system.clients else _largest_force(simulation, fitted)
        if not math.isfinite(force):
            raise InputError("two atoms of the start are in the same place.")
    except InputError as error:
        if system.positions_are == "given":
            raise
        system.notes.append(
            "the positions in the input are taken for placeholders, so a run packs the molecules "
            f"itself, unless you give a --structure. The reason: {error}"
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


def _xyz(start: Start, simulation: Simulation, system: TypedSystem, order: list[int]) -> str:
    """Returns the text of the start file, in extended XYZ."""
    if order != sorted(order):
        column = f" The start has their {system.ids[0]}." if system.ids else ""
        system.notes.append(f"atoms are regrouped by molecule and species.{column}")
    start, remarks = adopted(start, system_of(simulation))
    system.notes += remarks
    images, text = to_atoms(start, simulation.masses), io.StringIO()
    for image in images:
        if system.ids:
            image.arrays[system.ids[0]] = np.array(system.ids[1])[order]
    ase.io.write(text, images, "extxyz")
    return text.getvalue()
