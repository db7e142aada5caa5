"""Force-field files with `terms = false`, which give only masses, molecules and charges.

Something else then gives the energy, such as the clients of a socket. But boxes must still be
packed, and freed of overlaps before that potential sees them. So such a file gets rough terms that
serve only this: springs that keep the shapes of `geometry`, and soft atoms of the usual sizes.
"""

from itertools import combinations
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, create_model
from torch import nn

from torchcav.config.schema import Section, validate
from torchcav.config.species import Molecule, SiteType
from torchcav.errors import InputError
from torchcav.molecules.dipole import PointChargeDipole

_KEYS = {
    "the file": {"format", "description", "terms", "types", "species"},
    "types": {"element", "mass", "charge", "dipole_charge"},
    "species": {"atoms", "bonds", "sites", "geometry"},
}
_BOND, _ANGLE = "0.3 hartree/bohr^2", "0.1 hartree/rad^2"
_CUTOFF, _DEPTH = "12 bohr", "1e-4 hartree"
_SIZES, _USUAL_SIZE = {"H": "3.6 bohr"}, "5.8 bohr"  # σ of Lennard-Jones


class _File(Section):
    format: Literal[1]
    description: str = ""
    terms: Literal[False]
    types: dict[str, SiteType]


def with_packing_terms(data: dict[str, Any], origin: str, species_type: Any) -> dict[str, Any]:
    """Checks the content of a file with `terms = false`, and returns it with the rough terms.

    `species_type` is the type of the table `species` in a file with terms.
    """
    _expect_no_terms(data, origin)
    listed = Annotated[species_type, Field(min_length=1)]
    file: Any = validate(create_model("File", __base__=_File, species=listed), data, origin)
    tables: dict[str, dict[str, dict[str, str]]] = {"bonds": {}, "angles": {}}
    species = {
        name: data["species"][name] | _springs(molecule, tables)
        for name, molecule in file.species.items()
    }
    types = {
        name: data["types"][name]
        | (
            {"epsilon": _DEPTH, "sigma": _SIZES.get(kind.element, _USUAL_SIZE)}
            if kind.element
            else {"lennard_jones": False}
        )
        for name, kind in file.types.items()
    }
    return data | {
        "cutoff": _CUTOFF,
        "types": types,
        "species": species,
        "lennard_jones": {"mixing": "arithmetic"},
        "within_molecules": {"lennard_jones": [0.0] * 3, "coulomb": [0.0] * 3},
        **{table: list(entries.values()) for table, entries in tables.items()},
    }


def expect_replaced(
    name: str, rough: nn.Module, potential: nn.Module, dipole: nn.Module, has_cavity: bool
) -> None:
    """Refuses a simulation that would run on the `rough` terms, or whose cavity meets no dipole."""
    if rough in potential.modules():
        raise InputError(
            f"{name} has terms = false, so something else must give the whole energy: a [socket], "
            "a calculator, or a learned energy or torch model of the whole box"
        )
    if has_cavity and isinstance(dipole, PointChargeDipole) and not dipole.on_atoms().any():
        raise InputError(
            f"no neutral molecule in {name} has charges, so nothing would couple to the cavity. "
            "Give them in its [types], or give a learned molecules.dipole."
        )


def _expect_no_terms(data: dict[str, Any], origin: str) -> None:
    tables = [("the file", "", data)]
    for kind in ("types", "species"):
        entries = data[kind].items() if isinstance(data.get(kind), dict) else ()
        tables += [(kind, f"{kind}.{name}.", x) for name, x in entries if isinstance(x, dict)]
    for kind, prefix, table in tables:
        if unused := sorted(table.keys() - _KEYS[kind]):
            raise InputError(
                f"{origin}: with terms = false, '{prefix}{unused[0]}' would have no effect. The "
                f"keys of {kind} are then {', '.join(sorted(_KEYS[kind]))}."
            )


def _springs(molecule: Molecule, tables: dict[str, dict[str, dict[str, str]]]) -> dict[str, Any]:
    """Returns the bonds and angles of a species, and adds the entries that they name."""
    places = dict(enumerate(np.array(molecule.geometry.in_bohr()), 1))
    bonded: dict[int, list[int]] = {atom: [] for atom in places}
    terms: dict[str, list[list[int | str]]] = {"bonds": [], "angles": []}

    def add(table: str, atoms: list[int], rest: str, constants: dict[str, str]) -> None:
        tables[table][rest] = {"name": rest, "style": "harmonic", **constants}
        terms[table].append([*atoms, rest])

    for i, j in dict.fromkeys(tuple(sorted(map(int, bond[:2]))) for bond in molecule.bonds):
        bonded[i].append(j)
        bonded[j].append(i)
        length = f"{np.linalg.norm(places[i] - places[j]):.3g} bohr"
        add("bonds", [i, j], length, {"r0": length, "k2": _BOND})
    for vertex, ends in bonded.items():
        for i, j in combinations(ends, 2):
            a, b = places[i] - places[vertex], places[j] - places[vertex]
            angle = f"{np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b)):.0f} deg"
            add("angles", [i, vertex, j], angle, {"theta0": angle, "k": _ANGLE})
    return terms
