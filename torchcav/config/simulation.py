"""The schema of a config. Quantities are in atomic units once they are read.

The docstrings of the tables and the texts of their keys make up the config reference in the docs.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, model_validator
from torch import nn

from torchcav import units
from torchcav.config.cavity import Cavity
from torchcav.config.drives import DriveTable, Kick
from torchcav.config.schema import Section
from torchcav.config.socket_table import Socket
from torchcav.config.values import Count, Time, TimeOrZero, key
from torchcav.errors import InputError, errors_at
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
Density = Annotated[Quantity, WithUnit(units.DENSITY)]
Pressure = Annotated[Quantity, WithUnit(units.PRESSURE)]
Temperature = Annotated[Quantity, WithUnit(units.TEMPERATURE, "zero or positive")]


def _read_count(value: Any) -> int | dict[str, int]:
    numbers = list(value.values()) if isinstance(value, dict) else [value]
    if not all(type(number) is int and number >= 0 for number in numbers) or not sum(numbers):
        raise InputError(
            f"expected a whole number above 0, or a table of them by species, got {value!r}"
        )
    return value


def check_drive_name(name: object) -> None:
    """Refuses a name that cannot serve for both a torch module and a group in `run.h5`."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w-]{0,63}", name, re.ASCII)):
        raise InputError(
            f"a drive's name must be a letter and then letters, digits, _ or -: {name!r}"
        )
    if hasattr(nn.ModuleDict(), name):
        raise InputError(f"torch keeps the name {name!r} for itself, so no drive can have it")


class Polarizability(Section):
    """This table gives the liquid a [constant polarizability](polarizability.md#constant).

    `cavity.frequency`, `cavity.coupling` and the spacings are then those of the empty cavity.
    """

    refractive_index: Annotated[float, Field(ge=1, lt=10)] = key(
        "the liquid's refractive index n∞ above all its vibrational bands"
    )


def _read_polarizability(value: Any) -> Polarizability | str | None:
    if isinstance(value, dict):
        return Polarizability.model_validate(value)
    if not isinstance(value, Polarizability | str | None):
        raise InputError(
            'expected a surface such as "water-polarizability", or a table such as '
            f"{{ refractive_index = 1.33 }}, got {value!r}"
        )
    return value


class Barostat(Section):
    """This table says how long the [barostat](pressure.md) of `molecules.pressure` runs."""

    error: Annotated[float, Field(gt=0, le=0.1)] = key(
        "the relative standard error of the density at which it stops", 0.003
    )
    longest: Time = key("the simulated time after which it stops anyway, with a warning", "2 ns")


class Molecules(Section):
    """The molecules in one periodic box. Give its size as `cell`, `density` or `pressure`."""

    model: str = key(
        '`"co2"`, `"water"`, or the path of a [force field](force-fields.md), relative to this file'
    )
    count: Annotated[Any, PlainValidator(_read_count)] = key(
        "the number of molecules in each box. A mixture takes a table by species, as in "
        "`{ water = 200, sodium = 2, chloride = 2 }`."
    )
    cell: Cell | None = key("the edge of a cubic box, or a list of three edges", None)
    density: Density | None = key("the mass density, which gives the edge of a cubic box", None)
    pressure: Pressure | None = key(
        "the pressure at which a [barostat](pressure.md) first finds the bare liquid's cell", None
    )
    barostat: Barostat | None = None
    ions_couple: bool = key(
        "whether [polyatomic ions](force-fields.md#ions) add their dipoles about their own "
        "centres of mass",
        False,
    )
    dipole: str = key(
        'fixed charges, or a [learned dipole](surfaces.md): `"co2-dipole"`, `"water-dipole"`, '
        '`"water-dipole-2"`, or a path',
        "point-charge",
    )
    energy: str = key(
        'the force field, or a [learned energy](surfaces.md#energies): `"co2-energy"`, or a path',
        "force-field",
    )
    polarizability: Annotated[
        Polarizability | str | None,
        PlainValidator(_read_polarizability),
        PlainSerializer(lambda x: x.model_dump() if isinstance(x, Polarizability) else x),
    ] = key(
        'a [learned polarizability](polarizability.md): `"water-polarizability"`, or a path. Or a '
        "constant one, as the table below.",
        None,
        "none",
    )
    local_field: bool | None = key(
        "whether the dipole lacks the [local field](optics.md#the-local-field) of the liquid",
        None,
        "if it was learned for isolated molecules",
    )
    ewald_error: Annotated[float, Field(ge=1e-14, le=1e-3)] | None = key(
        "the RMS force error of the Ewald sum, in hartree/bohr. Below 2e-7, use double precision.",
        None,
        "5e-6; in double precision 1e-7",
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if sum(size is not None for size in (self.cell, self.density, self.pressure)) != 1:
            raise InputError("give exactly one of cell and density, or else a pressure")
        if self.barostat and not self.pressure:
            raise InputError("barostat needs a pressure")
        return self

    @property
    def total_count(self) -> int:
        """The number of molecules of all species in one box."""
        return self.count if isinstance(self.count, int) else sum(self.count.values())


class Dynamics(Section):
    """The equations of motion, and the equilibration and the trajectories of a run."""

    temperature: Temperature = key("the temperature of the thermostat and of newly drawn momenta")
    timestep: Time = key("the time step of the velocity Verlet integrator")
    slow_every: Annotated[int, Field(ge=1, le=1000)] = key(
        "for [multiple time stepping](method.md#multiple-time-stepping): the number of steps "
        "between two evaluations of the Lennard-Jones and Coulomb forces",
        1,
    )
    equilibrate: TimeOrZero = key(
        'the length of the Langevin dynamics before the first trajectory; may be `"0 ps"`', "20 ps"
    )
    decorrelate: TimeOrZero = key(
        "with a kick or a drive: the length of the Langevin dynamics of the unexcited liquid "
        "between two trajectories of a replica",
        "2 ps",
    )
    damping_time: Time = key("the inverse of the Langevin thermostat's friction", "100 fs")
    duration: Time = key("the length of one trajectory; a multiple of `output.every`", "20 ps")
    trajectories: Count = key("the number of trajectories, of all replicas together", 40)
    replicas: Count | None = key(
        "the number of copies of the system that run side by side, each equilibrated on its own. "
        "By default, a run [chooses](performance.md#replicas) it from the config alone.",
        None,
        "chosen",
    )
    start: str | None = key(
        "a run's folder, or a file of structures, [to start from](starts.md)", None, "packed boxes"
    )
    relax: bool = key(
        "whether a run first moves overlapping atoms of the `start` apart, as it does after "
        "packing. Photons and momenta are then drawn anew.",
        False,
    )
    fresh_momenta: bool = key("whether each trajectory starts from newly drawn momenta", True)
    thermostat: bool = key(
        "whether the thermostat stays on in the trajectories. It widens every spectral line.", False
    )
    # The limit comes from the random numbers, whose counter has 12 bits for the bead.
    beads: Annotated[int, Field(ge=1, le=4096)] = key(
        "the number of beads in the [ring polymer](method.md#path-integrals) of each atom and "
        "photon. One bead gives classical dynamics.",
        1,
    )
    pile_lambda: Annotated[float, Field(ge=0)] = key(
        "the damping of a ring's internal modes in a trajectory: 0.5 is TRPMD, and 0 is RPMD", 0.5
    )
    precision: Literal["mixed", "double"] = key(
        '`"mixed"` has float32 pair terms and a float64 state; `"double"` has only float64', "mixed"
    )
    device: str = key(
        'any torch device that has float64. `"auto"` takes a GPU '
        "[if the kernels cover the model and the batch is large](gpu.md#which-device-auto-takes), "
        "and otherwise the CPU.",
        "auto",
    )
    backend: Literal["auto", "warp", "torch", "compile"] = key(
        '`"auto"` uses the compiled kernels of the device; `"warp"` uses the [GPU kernels](gpu.md) '
        'on any device, even a CPU; `"torch"` uses only torch; `"compile"` uses '
        "[`torch.compile`](performance.md#torchcompile)",
        "auto",
    )

    @model_validator(mode="after")
    def _warm_beads(self) -> Self:
        if self.beads > 1 and self.temperature == 0:
            raise InputError("beads above 1 need a temperature above 0 K")
        return self


class Output(Section):
    """This table says how often a run stores its results."""

    every: Time = key("the time between stored frames; a multiple of the time step", "2 fs")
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
    format: Literal[1] = key("the version of the config format", 1)
    seed: Annotated[int, Field(ge=0, lt=2**63)] = key(
        "the seed of the random packing, the thermal momenta and the thermostat's noise", 1
    )
    molecules: Molecules
    socket: Socket | None = None
    cavity: Cavity | None = None
    dynamics: Dynamics
    kick: Kick | None = None
    drives: dict[str, DriveTable] | None = None
    output: Output = Field(default_factory=Output)

    @model_validator(mode="before")
    @classmethod
    def _removed_drives(cls, data: Any) -> Any:
        """Removes the drives that an override has set to None."""
        if isinstance(data, dict) and isinstance(drives := data.get("drives"), dict):
            return data | {"drives": {k: v for k, v in drives.items() if v is not None} or None}
        return data

    @model_validator(mode="after")
    def _excitations_fit(self) -> Self:
        for name in self.drives or ():
            check_drive_name(name)
        if self.kick:
            if not self.cavity:
                raise InputError("kick needs a cavity")
            with errors_at("kick.mode"):
                self.cavity.numbering().number(self.kick.mode)
        return self

    @model_validator(mode="after")
    def _warm_barostat(self) -> Self:
        if self.molecules.pressure and not self.dynamics.temperature:
            raise InputError("molecules.pressure needs a dynamics.temperature above 0 K")
        return self

    @model_validator(mode="after")
    def _no_barostat_with_clients(self) -> Self:
        if self.socket and self.molecules.pressure:
            raise InputError(
                "molecules.pressure cannot be used with a socket: the barostat changes the cell, "
                "and clients such as LAMMPS keep the Ewald sum of their first one. Find the "
                "density in the client's own program, and give it as molecules.density."
            )
        return self

    @model_validator(mode="after")
    def _cavity_is_complete(self) -> Self:
        if cavity := self.cavity:
            missing = [name for name in ("frequency", "coupling") if getattr(cavity, name) is None]
            if missing and not cavity.mirrors:
                raise InputError("; ".join(f"cavity.{name} is missing" for name in missing))
            if cavity.refractive_index not in (1, self.refractive_index):
                raise InputError(
                    "molecules.polarizability gives the liquid's refractive index, so leave out "
                    "cavity.refractive_index"
                )
        return self

    @property
    def refractive_index(self) -> float | None:
        """The liquid's refractive index above its bands, if the config gives it as a number."""
        if (own := self.molecules.polarizability) is not None:
            return None if isinstance(own, str) else own.refractive_index
        given = self.cavity.refractive_index if self.cavity else 1
        return None if given == 1 else given

    @property
    def ewald_error(self) -> float:
        """The Ewald sum's force error in hartree/bohr. Its default follows the precision."""
        return self.molecules.ewald_error or (5e-6 if self.dynamics.precision == "mixed" else 1e-7)

    @property
    def boxes(self) -> int:
        """The number of boxes of molecules."""
        return self.cavity.box_count() if self.cavity else 1

    @property
    def modes(self) -> int:
        """The number of photon modes, each with two polarizations."""
        return self.cavity.numbering().modes if self.cavity else 0

    def resolved(self) -> dict[str, Any]:
        """Returns every key with its value, defaults included. The result is a valid config."""
        data = self.model_dump(exclude_none=True)
        data["molecules"]["ewald_error"] = self.ewald_error
        return data
