"""The records stored beside a network's weights. Lengths are in bohr, and angles in degrees."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

SURFACE_FORMAT = 1

Output = Literal["dipole", "energy", "polarizability"]
WIDTHS: dict[Output, int] = {"energy": 1, "dipole": 3, "polarizability": 6}  # numbers in each
Size = Literal["molecular", "environment"]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Channels = Annotated[int, Field(ge=1, le=256)]
Radial = Annotated[int, Field(ge=1, le=32)]
Degree = Annotated[int, Field(ge=1, le=3)]
Blocks = Annotated[int, Field(ge=1, le=8)]
LONGEST_CUTOFF = 40.0
BOND_LIKE = 3.0  # The radial functions are sharpest below this length, and fade beyond it.


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Architecture(_Record):
    """The hyperparameters of a network.

    Attributes:
        size: "molecular" if an atom sees only its own molecule, or "environment" if it sees every
            atom within the cutoff.
        elements: the chemical symbols that the network accepts.
        outputs: the quantities that it predicts.
        cutoff: the distance up to which an atom sees others, in bohr.
        radial: the number of radial basis functions.
        degree: the highest degree l of the spherical harmonics.
        channels: the number of features of each degree.
        hidden: the width of the perceptron in each block.
        blocks: the number of tensor products in a row.
    """

    size: Size
    elements: Annotated[list[str], Field(min_length=1, max_length=118)]
    outputs: Annotated[list[Output], Field(min_length=1)]
    cutoff: Annotated[float, Field(gt=0, le=LONGEST_CUTOFF)]
    radial: Radial
    degree: Degree
    channels: Channels
    hidden: Channels
    blocks: Blocks

    @model_validator(mode="after")
    def _has_the_degree(self) -> Self:
        if "polarizability" in self.outputs and self.degree < 2:
            raise ValueError("a polarizability needs a degree of 2 or more")
        return self


class Domain(_Record):
    """The range of geometries in a set of structures, such as the training data.

    Each interval holds the lowest and the highest value that occurs.

    Attributes:
        molecules: the formulas of the molecules.
        bonds: the bond lengths by pair of elements, such as "C-O".
        angles: the bond angles by triple of elements, such as "O-C-O".
        contacts: the distances within the cutoff between different molecules, by pair of elements.
        neighbours: how many atoms of other molecules lie within the cutoff of an atom, averaged
            over each structure.
    """

    molecules: list[str] = []
    bonds: dict[str, Interval] = {}
    angles: dict[str, Interval] = {}
    contacts: dict[str, Interval] = {}
    neighbours: Interval | None = None


class Description(_Record):
    """Everything besides the weights that is needed to evaluate a trained surface.

    Attributes:
        format: the version of the file format.
        architecture: the hyperparameters of the network.
        domain: the range of geometries in the training data.
        atom_energies: the reference energy of each element, in hartree. These are added to the
            network's energy in float64.
        force_field: the text of the force field that the energy is combined with, if there is one.
        has_local_field: whether the polarizability, or else the dipole, was learned from frames of
            several molecules, and so holds their effect on each other. A file has this key only if
            it is true.
    """

    format: Literal[1] = 1
    architecture: Architecture
    domain: Domain
    atom_energies: list[float]
    force_field: str | None = None
    has_local_field: bool = False

    @model_validator(mode="after")
    def _one_energy_each(self) -> Self:
        if len(self.atom_energies) != len(self.architecture.elements):
            raise ValueError("atom_energies needs one value for each element")
        return self
