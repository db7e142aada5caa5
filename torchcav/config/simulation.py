"""The schema of a config. Quantities are in atomic units once they are read.

The docstrings of the tables, and the texts of their keys, make the config reference of the docs.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator
from torch import nn

from torchcav import units
from torchcav.config.cavity import Cavity
from torchcav.config.drives import DriveTable, Kick
from torchcav.config.schema import Section
from torchcav.config.values import Count, Time, TimeOrZero, key
from torchcav.errors import InputError
from torchcav.units import Quantity, WithUnit, parse_quantity

CONFIG_FORMAT = 1


def _read_cell(value: Any) -> tuple[Quantity, ...]:
    edges = value if isinstance(value, list | tuple) else [value] * 3
    if len(edges) != 3:
        raise InputError(f"expected one length or a list of three, got {len(edges)}")
    return tuple(parse_quantity(edge, units.LENGTH, "positive") for edge in edges)


def _write_cell(edges: tuple[Quantity, ...]) -> str | list[str]:
    return edges[0].text if len(set(edges)) == 1 else [edge.text for edge in edges]


Cell = Annotated[tuple[Any, ...], PlainValidator(_read_cell), PlainSerializer(_write_cell)]


def _read_count(value: Any) -> int | dict[str, int]:
    numbers = list(value.values()) if isinstance(value, dict) else [value]
    if not all(type(number) is int and number >= 0 for number in numbers) or not sum(numbers):
        raise InputError(
            f"expected a whole number above 0, or a table of them by species, got {value!r}"
        )
    return value


def check_drive_name(name: object) -> None:
    """It becomes that of a torch module, and of a group in the run's file."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w-]{0,63}", name, re.ASCII)):
        raise InputError(
            f"a drive's name must be a letter and then letters, digits, _ or -: {name!r}"
        )
    if hasattr(nn.ModuleDict(), name):
        raise InputError(f"torch keeps the name {name!r} for itself, so no drive can have it")


class Molecules(Section):
    model: str = key(
        '`"co2"`, `"water"`, or the path of a [force field](force-fields.md), relative to this file'
    )
    count: Annotated[Any, PlainValidator(_read_count)] = key(
        "molecules in each box; for a mixture, a table by species, as in "
        "`{ water = 200, sodium = 2, chloride = 2 }`"
    )
    cell: Cell | None = key("one edge, or a list of three; or instead:", None)
    density: Annotated[Quantity, WithUnit(units.DENSITY)] | None = key("that of a cubic box", None)
    dipole: str = key(
        'or a [learned surface](surfaces.md): `"co2-dipole"`, `"water-dipole"`, or a path',
        "point-charge",
    )
    energy: str = key(
        'or a [learned energy](surfaces.md#energies): `"co2-energy"`, or a path', "force-field"
    )
    ewald_error: Annotated[float, Field(ge=1e-14, le=1e-3)] | None = key(
        "the allowed RMS force error, in hartree/bohr. Below 2e-7 it needs double precision.",
        None,
        "5e-6; in double precision 1e-7",
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.cell is None) == (self.density is None):
            raise InputError("give exactly one of cell and density")
        return self


class Dynamics(Section):
    temperature: Annotated[Quantity, WithUnit(units.TEMPERATURE, "zero or positive")] = key(
        "of the thermostat, and of the momenta that start each trajectory"
    )
    timestep: Time = key("of velocity Verlet")
    slow_every: Annotated[int, Field(ge=1, le=1000)] = key(
        "Lennard-Jones and Coulomb forces act [only every so many steps](method.md#slow-forces)", 1
    )
    equilibrate: TimeOrZero = key(
        'Langevin dynamics before the first trajectory; may be `"0 ps"`', "20 ps"
    )
    decorrelate: TimeOrZero = key(
        "with a kick or a drive: Langevin dynamics of the unexcited liquid between two "
        "trajectories of a replica",
        "2 ps",
    )
    damping_time: Time = key("the inverse friction of that thermostat", "100 fs")
    duration: Time = key("of one trajectory; a multiple of `output.every`", "20 ps")
    trajectories: Count = key("in all", 40)
    replicas: Count | None = key(
        "chains that run side by side, each equilibrated on its own. A run "
        "[chooses](performance.md#replicas) the number from the config alone.",
        None,
        "chosen",
    )
    start: str | None = key(
        "a run's folder, or [a file of structures](config.md#starting-from-a-state)",
        None,
        "a packing",
    )
    relax: bool = key(
        "whether a run first removes overlaps from the `start`, as from a packing. Photons and "
        "momenta are then drawn anew.",
        False,
    )
    fresh_momenta: bool = key("whether each trajectory starts from newly drawn momenta", True)
    thermostat: bool = key(
        "whether the thermostat stays on in the trajectories. It widens every line.", False
    )
    # The noise has 12 bits for the bead.
    beads: Annotated[int, Field(ge=1, le=4096)] = key(
        "above 1: [ring polymers](method.md#path-integrals) for atoms and photons", 1
    )
    pile_lambda: Annotated[float, Field(ge=0)] = key(
        "the damping of their internal modes in a trajectory: 0.5 is TRPMD, and 0 is RPMD", 0.5
    )
    precision: Literal["mixed", "double"] = key(
        'float32 pair terms with a float64 state, or `"double"`', "mixed"
    )
    device: str = key(
        "CUDA if there is one, else the CPU; or any torch device with float64", "auto"
    )
    backend: Literal["auto", "torch", "compile"] = key(
        'the fused kernels on a CPU, and plain torch elsewhere; `"torch"` for plain torch '
        'everywhere; `"compile"` for [`torch.compile`](performance.md#gpus-and-torchcompile)',
        "auto",
    )

    @model_validator(mode="after")
    def _warm_beads(self) -> Self:
        if self.beads > 1 and self.temperature == 0:
            raise InputError("beads above 1 need a temperature above 0 K")
        return self


class Output(Section):
    every: Time = key("the time between frames; a multiple of the time step", "2 fs")
    atoms_every: Time | None = key(
        "the time between records of all positions and momenta, for "
        "[export](ase.md#torchcav-export); a multiple of `every`",
        None,
        "never",
    )
    checkpoint_every: Time = key(
        "the longest simulated time between checkpoints, or one frame if that is longer. One is "
        "also written every ten minutes.",
        "2 ps",
    )


class Config(Section):
    format: Literal[1] = key("the version of this format", 1)
    seed: Annotated[int, Field(ge=0, lt=2**63)] = key(
        "selects the packing, the momenta and the noise", 1
    )
    molecules: Molecules
    cavity: Cavity | None = None
    dynamics: Dynamics
    kick: Kick | None = None
    drives: dict[str, DriveTable] | None = None
    output: Output = Field(default_factory=Output)

    @model_validator(mode="before")
    @classmethod
    def _removed_drives(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(drives := data.get("drives"), dict):
            return data | {"drives": {k: v for k, v in drives.items() if v is not None} or None}
        return data

    @model_validator(mode="after")
    def _excitations_fit(self) -> Self:
        for name in self.drives or ():
            check_drive_name(name)
        if self.kick and not self.cavity:
            raise InputError("kick needs a cavity")
        if self.kick and self.cavity:
            try:
                self.cavity.numbering().number(self.kick.mode)
            except InputError as error:
                raise InputError(f"kick.mode: {error}") from None
        return self

    @property
    def ewald_error(self) -> float:
        """Who pays for double precision does not want it lost in the Ewald sum."""
        return self.molecules.ewald_error or (5e-6 if self.dynamics.precision == "mixed" else 1e-7)

    @property
    def boxes(self) -> int:
        return self.cavity.box_count() if self.cavity else 1

    @property
    def modes(self) -> int:
        return self.cavity.numbering().modes if self.cavity else 0

    def resolved(self) -> dict[str, Any]:
        """Every key with its value, defaults included: itself a valid config."""
        data = self.model_dump(exclude_none=True)
        data["molecules"]["ewald_error"] = self.ewald_error
        return data
