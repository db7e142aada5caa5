"""Reads the force field and the trained surfaces that a config names."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.schema import flat
from torchcav.config.simulation import Molecules
from torchcav.config.sources import BUILT_IN, MODELS, SURFACE_SUFFIX, locate, shipped_surfaces
from torchcav.config.surface_file import read_surface
from torchcav.errors import InputError
from torchcav.formats.files import read_text
from torchcav.learned.description import Output
from torchcav.learned.surface import Trained

Value = TypeVar("Value")


@dataclass(frozen=True)
class Models:
    """The text of the force field, and the trained surfaces by what each stands for."""

    force_field: str
    surfaces: dict[Output, Trained]

    @classmethod
    def read(cls, molecules: Molecules) -> "Models":
        surfaces: dict[Output, Trained] = {}
        for output, built_in in BUILT_IN.items():
            if (name := getattr(molecules, output)) != built_in:
                surfaces[output] = _under(output, _surface, name, output)
        name = molecules.model
        if not (name in shipped_surfaces() or name.endswith(SURFACE_SUFFIX) or _is_folder(name)):
            text = _under("model", force_field_text, name)
            if "energy" in surfaces:
                _check_partner(surfaces["energy"], text, name)
            return cls(text, surfaces)
        energy = _under("model", _surface, name, "energy")
        if "energy" in surfaces:
            raise InputError("molecules.model and molecules.energy both name a trained energy")
        if energy.description.force_field is None:
            raise InputError(
                f"molecules.model: {name} was trained with no force field. Give it as "
                "molecules.energy, beside a molecules.model with the molecules and their masses."
            )
        return cls(energy.description.force_field, surfaces | {"energy": energy})


def force_field_text(name: str) -> str:
    return read_text(locate(name, MODELS, "a shipped force field"))


def _is_folder(name: str) -> bool:
    """A name that is not shipped is an absolute path by now."""
    return Path(name).is_absolute() and os.path.isdir(name)  # noqa: PTH112  a long name is no error


def _under(key: str, read: Callable[..., Value], *arguments: Any) -> Value:
    try:
        return read(*arguments)
    except InputError as error:
        raise InputError(f"molecules.{key}: {error}") from None


def _surface(name: str, output: Output) -> Trained:
    trained = read_surface(name, BUILT_IN[output])
    trained.require(output)
    return trained


def _check_partner(energy: Trained, force_field: str, name: str) -> None:
    """A correction holds only for the force field whose errors it has learned. Masses are free."""
    partner = energy.description.force_field
    if partner is None or energy.description.architecture.size == "molecular":
        return
    ForceFieldFile.parse(force_field, name)
    old, new = (flat(tomllib.loads(text)) for text in (partner, force_field))
    for key in old | new:
        if old.get(key) != new.get(key) and not key.endswith(("description", ".mass")):
            raise InputError(
                f"molecules.energy: {energy.name} corrects a force field that differs from {name} "
                f"in '{key}'. Give it as molecules.model, and it brings its own."
            )
