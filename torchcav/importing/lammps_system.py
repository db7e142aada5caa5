"""The system that a LAMMPS script sets up. Numbers stay in its units."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchcav.formats.text import Place
from torchcav.importing.lammps_data import DataFile


class Units(NamedTuple):
    length: str
    energy: str
    time: str
    timestep: float  # LAMMPS's default


UNITS = {
    "real": Units("angstrom", "kcal/mol", "fs", 1.0),
    "metal": Units("angstrom", "eV", "ps", 0.001),
    "electron": Units("bohr", "hartree", "fs", 0.001),
}
# By style, the number of coefficients.
STYLES = {
    "bond": {"harmonic": 2, "morse": 3, "class2": 4},
    "angle": {"harmonic": 2, "class2": 4},
    "dihedral": {"opls": 4, "harmonic": 3},
}

Coefficients = tuple[Place, list[float]]


@dataclass
class LammpsSystem:
    """What a script has set up when it runs.

    Attributes:
        coefficients: by kind ("mass", "pair", "bond", "angle", "bb", "ba", "dihedral") and types.
        tip4p: the types of oxygen, hydrogen, bond and angle, and the distance to M.
        driven: whether i-PI drives it, so that its own time step means nothing.
    """

    script: Path
    units: Units | None = None
    atom_style: str = "atomic"
    data: DataFile | None = None
    styles: dict[str, str] = field(default_factory=dict)
    style_places: dict[str, Place] = field(default_factory=dict)
    coefficients: dict[tuple[str | int, ...], Coefficients] = field(default_factory=dict)
    cutoff: float = 0.0
    mix: str = "geometric"
    tip4p: tuple[Place, list[int], float] | None = None
    ewald: bool = False
    special: dict[str, list[float]] = field(
        default_factory=lambda: {"lj": [0] * 3, "coul": [0] * 3}
    )
    temperature: float | None = None
    timestep: float | None = None
    driven: bool = False
    minimized: bool = False
    notes: list[str] = field(default_factory=list)


def style_of(system: LammpsSystem, term: str, place: Place) -> str:
    """That of the bonds, angles or dihedrals, which `place` needs."""
    if term not in system.styles:
        place.fail(f"this needs a {term}_style before it")
    if (style := system.styles[term]) not in STYLES[term]:
        advice = f"It must be {' or '.join(STYLES[term])}."
        system.style_places[term].refuse(f"{term}_style {style[:40]}", advice)
    return style
