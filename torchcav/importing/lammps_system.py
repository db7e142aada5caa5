"""The system that a LAMMPS script sets up. All numbers stay in the units of the script."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchcav.formats.text import Place
from torchcav.importing.lammps_data import DataFile


class Units(NamedTuple):
    """The units of one of LAMMPS's unit styles, and its default time step in those units."""

    length: str
    energy: str
    time: str
    timestep: float


UNITS = {
    "real": Units("angstrom", "kcal/mol", "fs", 1.0),
    "metal": Units("angstrom", "eV", "ps", 0.001),
    "electron": Units("bohr", "hartree", "fs", 0.001),
}
# The coefficients of each bonded style in LAMMPS's order, with their keys in a force-field file
# and their units. E stands for the script's unit of energy, and L for its unit of length.
STYLES = {
    "bond": {
        "harmonic": {"k2": "E/L^2", "r0": "L"},
        "morse": {"depth": "E", "alpha": "L^-1", "r0": "L"},
        "class2": {"r0": "L", "k2": "E/L^2", "k3": "E/L^3", "k4": "E/L^4"},
    },
    "angle": {
        "harmonic": {"k": "E/rad^2", "theta0": "deg"},
        "class2": {"theta0": "deg", "k": "E/rad^2", "k3": "E/rad^3", "k4": "E/rad^4"},
    },
    "dihedral": {
        "opls": {"k1": "E", "k2": "E", "k3": "E", "k4": "E"},
        "harmonic": {"k": "E", "sign": "", "n": ""},
    },
}
CROSS_TERMS = {
    "bb": {"m": "E/L^2", "r1": "L", "r2": "L"},
    "ba": {"n1": "E/(L*rad)", "n2": "E/(L*rad)", "r1": "L", "r2": "L"},
}


@dataclass
class LammpsSystem:
    """Everything that a script has set up by the time it runs.

    Attributes:
        units: the unit style. Like `data`, it is set once the whole script has been read.
        data: the content of the data file.
        styles: the style of "pair", "bond", "angle" and "dihedral". `style_places` has their lines.
        coefficients: the line and the values of each set of coefficients. A key is a kind ("mass",
            "pair", "bond", "angle", "bb", "ba" or "dihedral") followed by one or two type numbers.
        mix: the mixing rule of the Lennard-Jones parameters.
        tip4p: the line of a TIP4P pair style, its types of oxygen, hydrogen, bond and angle, and
            the distance from the oxygen to the site M.
        special_lj: the Lennard-Jones weights of atoms that are one, two and three bonds apart.
        special_coulomb: the Coulomb weights of the same pairs.
        driven: whether i-PI moves the atoms (`fix ipi`), so that the script's time step is unused.
        minimized: whether the script minimizes the energy.
        notes: remarks for the user on where the imported run differs from the original.
    """

    script: Path
    units: Units = field(init=False, compare=False)
    data: DataFile = field(init=False, compare=False)
    atom_style: str = "atomic"
    styles: dict[str, str] = field(default_factory=dict)
    style_places: dict[str, Place] = field(default_factory=dict)
    coefficients: dict[tuple[str | int, ...], tuple[Place, list[float]]] = field(
        default_factory=dict
    )
    cutoff: float = 0.0
    mix: str = "geometric"
    tip4p: tuple[Place, list[int], float] | None = None
    ewald: bool = False
    special_lj: Sequence[float] = (0, 0, 0)
    special_coulomb: Sequence[float] = (0, 0, 0)
    temperature: float | None = None
    timestep: float | None = None
    driven: bool = False
    minimized: bool = False
    notes: list[str] = field(default_factory=list)

    def style_of(self, term: str, place: Place) -> str:
        """Returns the style of a "bond", "angle" or "dihedral", for the line that needs it."""
        if term not in self.styles:
            place.fail(f"this needs a {term}_style before it")
        if (style := self.styles[term]) not in STYLES[term]:
            advice = f"It must be {' or '.join(STYLES[term])}."
            self.style_places[term].refuse(f"{term}_style {style[:40]}", advice)
        return style
