"""What is stored beside a surface's weights. Lengths are in bohr, angles in degrees."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

SURFACE_FORMAT = 1

Output = Literal["dipole", "energy"]
Size = Literal["molecular", "environment"]
Interval = Annotated[list[float], Field(min_length=2, max_length=2)]
Channels = Annotated[int, Field(ge=1, le=256)]
Radial = Annotated[int, Field(ge=1, le=32)]
Degree = Annotated[int, Field(ge=1, le=3)]
Blocks = Annotated[int, Field(ge=1, le=8)]
LONGEST_CUTOFF = 40.0


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class Architecture(_Record):
    """The shape of a network. `degree` is the highest l, and `radial` counts basis functions."""

    size: Size
    elements: Annotated[list[str], Field(min_length=1, max_length=118)]
    outputs: Annotated[list[Output], Field(min_length=1)]
    cutoff: Annotated[float, Field(gt=0, le=LONGEST_CUTOFF)]
    radial: Radial
    degree: Degree
    channels: Channels
    hidden: Channels
    blocks: Blocks


class Domain(_Record):
    """The lowest and highest values in some structures.

    Attributes:
        molecules: their formulas.
        bonds, angles: by elements, as in "C-O" and "O-C-O".
        contacts: distances between molecules within the cutoff, by elements.
        neighbours: a structure's mean number of other molecules' atoms within the cutoff.
    """

    molecules: list[str] = []
    bonds: dict[str, Interval] = {}
    angles: dict[str, Interval] = {}
    contacts: dict[str, Interval] = {}
    neighbours: Interval | None = None


class Description(_Record):
    """All that is needed to run the weights.

    Attributes:
        atom_energies: in hartree, one for each element. They are added in float64.
        force_field: the text of the force field to which the energy is joined, if any.
    """

    format: Literal[1] = 1
    architecture: Architecture
    domain: Domain
    atom_energies: list[float]
    force_field: str | None = None

    @model_validator(mode="after")
    def _one_energy_each(self) -> Self:
        if len(self.atom_energies) != len(self.architecture.elements):
            raise ValueError("atom_energies needs one value for each element")
        return self
