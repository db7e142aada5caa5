"""Reads the force field and the trained surfaces that a config names."""

import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.schema import flat
from torchcav.config.simulation import Molecules
from torchcav.config.sources import BUILT_IN, MODELS, SURFACE_SUFFIX, locate, shipped
from torchcav.config.surface_file import read_surface
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import read_text
from torchcav.learned.description import Output
from torchcav.learned.surface import Trained


@dataclass(frozen=True)
class Models:
    """The text of the force-field file, and the trained surfaces by their output."""

    force_field: str
    surfaces: dict[Output, Trained]

    @classmethod
    def read(cls, molecules: Molecules) -> "Models":
        """Reads the files that the keys of `[molecules]` name."""
        surfaces: dict[Output, Trained] = {}
        for output, built_in in BUILT_IN.items():
            if (name := getattr(molecules, output)) != built_in:
                surfaces[output] = _surface(name, output, f"molecules.{output}")
        if isinstance(name := molecules.polarizability, str):
            surfaces["polarizability"] = _surface(
                name, "polarizability", "molecules.polarizability"
            )
        name = molecules.model
        if not _names_surface(name):
            with errors_at("molecules.model"):
                text = force_field_text(name)
            if "energy" in surfaces:
                _check_corrected_force_field(surfaces["energy"], text, name)
            return cls(text, surfaces)
        energy = _surface(name, "energy", "molecules.model")
        if "energy" in surfaces:
            raise InputError("molecules.model and molecules.energy both name a trained energy")
        if energy.description.force_field is None:
            raise InputError(
                f"molecules.model: {name} was trained with no force field. Give it as "
                "molecules.energy, beside a molecules.model with the molecules and their masses."
            )
        return cls(energy.description.force_field, surfaces | {"energy": energy})


def force_field_text(name: str) -> str:
    """Returns the text of a force-field file, given by its shipped name or its path."""
    return read_text(locate(name, shipped(MODELS), "a shipped force field"))


def _names_surface(name: str) -> bool:
    """Tells whether `molecules.model` names a trained surface, and not a force-field file.

    Any name that is not shipped has been made an absolute path by now.
    """
    folder = Path(name).is_absolute() and os.path.isdir(name)  # noqa: PTH112  takes any length
    return folder or name.endswith(SURFACE_SUFFIX) or name in shipped(MODELS, SURFACE_SUFFIX)


def _surface(name: str, output: Output, key: str) -> Trained:
    with errors_at(key):
        trained = read_surface(name, *filter(None, [BUILT_IN.get(output)]))
        trained.require(output)
    return trained


def _check_corrected_force_field(energy: Trained, force_field: str, name: str) -> None:
    """Refuses a learned correction to another force field than this one. Masses may differ."""
    corrected = energy.description.force_field
    if corrected is None or energy.description.architecture.size == "molecular":
        return
    ForceFieldFile.parse(force_field, name)
    old, new = (flat(tomllib.loads(text)) for text in (corrected, force_field))
    for key in old | new:
        if old.get(key) != new.get(key) and not key.endswith(("description", ".mass")):
            raise InputError(
                f"molecules.energy: {energy.name} corrects a force field that differs from {name} "
                f"in '{key}'. Give it as molecules.model, and it brings its own."
            )
