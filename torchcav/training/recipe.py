"""The schema of a training recipe, including the `[[data]]` tables that describe its files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from torchcav import units
from torchcav.config.overrides import override, plain
from torchcav.config.schema import Section, check_format, parse_toml, validate
from torchcav.config.simulation import Cell
from torchcav.config.sources import ConfigSource, anchor
from torchcav.config.values import Count, default
from torchcav.errors import InputError
from torchcav.formats import deepmd_files
from torchcav.formats.files import read_text
from torchcav.learned.description import (
    LONGEST_CUTOFF,
    Blocks,
    Channels,
    Degree,
    Output,
    Radial,
    Size,
)
from torchcav.units import Quantity, WithUnit, unit_size

RECIPE_FORMAT = 1

# A label is a quantity that a data file holds. Each trains one output of the network. The two
# parts of a polarizability come from one tensor in the file, but are fitted and judged apart.
KINDS = {
    "dipole": units.DIPOLE,
    "born": units.CHARGE,
    "energy": units.ENERGY,
    "forces": units.FORCE,
    "isotropic": units.POLARIZABILITY,
    "anisotropic": units.POLARIZABILITY,
}
OUTPUT_OF: dict[str, Output] = {
    "dipole": "dipole",
    "born": "dipole",
    "energy": "energy",
    "forces": "energy",
    "isotropic": "polarizability",
    "anisotropic": "polarizability",
}
SPLITS = "train", "validation", "test"

Share = Annotated[float, Field(ge=0, lt=1)]
Weight = Annotated[float, Field(gt=0)]


def prefix_of(label: str) -> str:
    """Returns the word with which the keys of a label begin in a `[[data]]` table."""
    return "polarizability" if OUTPUT_OF[label] == "polarizability" else label


def _length_unit(unit: str) -> str:
    unit_size(unit, units.LENGTH)
    return unit


def _words(names: Any) -> Any:
    """Splits a text such as "O H", which is how a flag gives a list."""
    return names.replace(",", " ").split() if isinstance(names, str) else names


class Data(Section):
    """A `[[data]]` table: one file or folder, with the names and units of its labels.

    That each label has a unit is checked only when the file is read, so that the message can list
    the keys that the file holds.
    """

    path: str
    use: Literal["split", "train", "validation", "test"] = "split"
    dipole_key: str | None = None
    dipole_unit: str | None = None
    born_key: str | None = None
    born_unit: str | None = None
    born_order: Literal["dipole-first", "position-first"] | None = None
    energy_key: str | None = None
    energy_unit: str | None = None
    forces_key: str | None = None
    forces_unit: str | None = None
    polarizability_key: str | None = None
    polarizability_unit: str | None = None
    permittivity_key: str | None = None
    length_unit: Annotated[str, AfterValidator(_length_unit)] = "angstrom"
    cell: Cell | None = None
    columns: str | None = None
    file_format: str | None = None
    type_map: Annotated[list[str], BeforeValidator(_words), Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_polarizability(self) -> Self:
        if self.permittivity_key and (self.polarizability_key or self.polarizability_unit):
            raise InputError(
                "permittivity_key gives the polarizability and has no unit, so leave out "
                "polarizability_key and polarizability_unit"
            )
        return self

    def is_deepmd(self) -> bool:
        """Returns whether the path is to be read as a folder of DeePMD-kit."""
        if self.file_format:
            return self.file_format == deepmd_files.FORMAT
        return bool(deepmd_files.systems(Path(self.path).expanduser()))

    def labels(self) -> dict[str, str]:
        """Maps each label that is to be read, such as "dipole", to its key in the file."""
        return {label: key for label in KINDS if (key := self.key(label))}

    def key(self, label: str) -> str | None:
        """Returns the key of a label in the file, or None if it is not to be read."""
        if self.is_permittivity(label):
            return self.permittivity_key
        return getattr(self, f"{prefix_of(label)}_key")

    def is_permittivity(self, label: str) -> bool:
        """Returns whether the label follows from the relative permittivity of a periodic cell."""
        return OUTPUT_OF[label] == "polarizability" and bool(self.permittivity_key)

    def unit(self, label: str) -> str:
        """Returns the unit of a label, or "" if neither the user nor the format states one."""
        if self.is_permittivity(label):
            return "bohr^3"
        return getattr(self, f"{prefix_of(label)}_unit") or self.fixed_unit(label)

    def fixed_unit(self, label: str) -> str:
        """Returns the unit that the file's format prescribes for a label, or "" for none."""
        unit = deepmd_files.UNITS.get(self.key(label) or "", "")
        return unit if unit and self.is_deepmd() else ""


class Model(Section):
    """The `[model]` table: the size of the network, and the force field that it joins."""

    size: Size | None = None
    cutoff: Annotated[Quantity, WithUnit(units.LENGTH, most=LONGEST_CUTOFF)] = default("5 angstrom")
    radial: Radial = 8
    degree: Degree = 2
    channels: Channels = 8
    hidden: Channels = 16
    blocks: Blocks = 1
    force_field: str | None = None


class Split(Section):
    """The `[split]` table: the fractions of the frames that are kept out of the training."""

    validation: Share = 0.1
    test: Share = 0.1

    @model_validator(mode="after")
    def _leaves_some(self) -> Self:
        if self.validation + self.test >= 1:
            raise InputError("validation and test leave nothing to train on")
        return self


class Weights(Section):
    """The `[training.weights]` table: the weight of each label in the loss."""

    dipole: Weight = 1.0
    born: Weight = 1.0
    energy: Weight = 1.0
    forces: Weight = 1.0
    isotropic: Weight = 1.0
    anisotropic: Weight = 1.0


class Training(Section):
    """The `[training]` table: the schedule, the optimizer's settings and the devices."""

    epochs: Count | None = None
    batch: Count | None = None
    patience: Count | None = None
    rate: Annotated[float, Field(gt=0, le=1)] = 0.01
    penalty: Annotated[float, Field(ge=0)] = 1e-5
    weights: Weights = Field(default_factory=Weights)
    precision: Literal["single", "double"] = "single"
    accelerator: str = "auto"
    devices: Annotated[int, Field(ge=1, le=1024)] = 1
    nodes: Annotated[int, Field(ge=1, le=1024)] = 1


class Recipe(Section):
    """A whole training recipe. The manual's page on training explains every key."""

    format: Literal[1] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    description: str = ""
    data: Annotated[list[Data], Field(min_length=1)]
    split: Split = Field(default_factory=Split)
    model: Model = Field(default_factory=Model)
    training: Training = Field(default_factory=Training)


def read_recipe(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Recipe:
    """Reads a recipe from a TOML file or a dict, and applies `overrides` by dotted key.

    Paths become absolute. Those in a file are relative to it, and others to the working directory.
    """
    if isinstance(source, Mapping):
        origin, data = "the recipe", plain(source)
    else:
        path = Path(source).expanduser()
        origin, data = str(source), parse_toml(read_text(path), str(source))
        _anchor_paths(data, path.parent)
    override(data, overrides or {})
    check_format(data.get("format"), RECIPE_FORMAT, origin)
    _anchor_paths(data, Path.cwd())
    return validate(Recipe, data, origin)


def _anchor_paths(data: dict[str, Any], base: Path) -> None:
    if isinstance(model := data.get("model"), dict) and "force_field" in model:
        model["force_field"] = anchor("molecules.model", model["force_field"], base)
    for entry in entries if isinstance(entries := data.get("data"), list) else ():
        if isinstance(entry, dict) and isinstance(entry.get("path"), str):
            entry["path"] = str((base / Path(entry["path"]).expanduser()).absolute())
