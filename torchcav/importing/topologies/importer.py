"""Imports a topology of AMBER, GROMACS or OpenMM together with its structure."""

from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from torchcav.errors import InputError, errors_at, suggestion
from torchcav.importing.topologies.description import typed_system
from torchcav.importing.topologies.gromacs import read_gromacs
from torchcav.importing.topologies.structures import NANOMETRE, read_coordinates
from torchcav.importing.typed_system import Liquid
from torchcav.importing.writing import expect_free, write_import
from torchcav.units import LENGTH, parse_quantity

_PROGRAMS = "amber", "gromacs", "openmm"


def import_files(
    program: str,
    topology: Path,
    structure: Path,
    output: Path,
    cutoff: str | None,
    variables: Mapping[str, str],
    overwrite: bool,
    liquid: Liquid,
) -> list[str]:
    """Does the work of `import_topology`, and returns the notes for the user."""
    if (program := str(program).casefold()) not in _PROGRAMS:
        raise InputError(f"there is no program {program!r}. {suggestion(program, _PROGRAMS)}")
    if variables and program != "gromacs":
        raise InputError(f"{topology} has no variables to set: only a GROMACS topology has")
    if program != "gromacs" and find_spec("openmm") is None:
        raise InputError(
            f"OpenMM is needed to read {topology}. Install it with pip install 'torchcav[openmm]'."
        )
    expect_free(output, overwrite)
    with errors_at("--cutoff"):
        reach = None if cutoff is None else parse_quantity(cutoff, LENGTH, "positive") / NANOMETRE
    frame, original = read_coordinates(structure), None
    if program == "gromacs":
        particles = read_gromacs(topology, variables)
    else:
        from torchcav.importing.topologies import guard, openmm_files

        if program == "amber":
            particles, original = openmm_files.read_amber(topology)
        else:
            particles, original = openmm_files.read_openmm(topology, frame)
    with errors_at(str(topology)):
        typed = typed_system(particles, frame, reach, liquid)
    check = None if original is None else partial(guard.compare, original, particles, typed)
    return write_import(typed, output, liquid, check=check)
