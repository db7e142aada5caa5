"""Enlarges a config at constant Rabi splitting."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from torchcav.config.cavity import Cavity
from torchcav.config.schema import validate
from torchcav.config.simulation import Config, Molecules
from torchcav.errors import InputError

_LARGEST_FACTOR = 10**4


def enlarged(config: Config, boxes: int, modes: int) -> dict[str, Any]:
    """Returns the keys of a config with `boxes` and `modes` times as many along each axis."""
    for name, factor in (("boxes", boxes), ("modes", modes)):
        if not isinstance(factor, Integral) or not 1 <= int(factor) <= _LARGEST_FACTOR:
            raise InputError(
                f"the factor on the {name} must be a whole number from 1 to {_LARGEST_FACTOR}, "
                f"got {factor!r}"
            )
    boxes, modes, cavity = int(boxes), int(modes), config.cavity
    fixed = [f"cavity.{key}" for key in ("z", "weights", "resonator") if getattr(cavity, key, None)]
    if fixed or config.drives:
        raise InputError(
            f"no rule enlarges {(*fixed, 'drives')[0]}. Enlarge the config without it."
        )
    data = config.model_dump(exclude_unset=True, exclude_none=True)
    molecules = brightness = float(boxes)  # the factors by which the molecules and Σ f² grow
    if cavity and cavity.x:
        data["cavity"] |= _larger_grid(cavity, boxes, modes)
        larger = validate(Cavity, data["cavity"], "the enlarged cavity")
        molecules = larger.box_count() / cavity.box_count()
        brightness = _brightness(larger) / _brightness(cavity)
    elif modes == 1:
        data["molecules"] |= _larger_box(config.molecules, boxes)
    else:
        raise InputError(f"the factor on the modes must be 1 where cavity.x is absent, got {modes}")
    if cavity and not cavity.is_physical:
        data["cavity"]["coupling"] /= math.sqrt(brightness)
    if kick := config.kick:
        # The kick keeps its in-plane frequency, and its energy per molecule.
        lx, ly = kick.mode[:2]
        data["kick"]["mode"] = [lx * modes, ly * modes if cavity and cavity.y else ly]
        if kick.displacement is None:
            data["kick"]["quanta"] *= molecules
        else:
            data["kick"]["displacement"] = kick.displacement.times(math.sqrt(molecules))
    return data


def _larger_box(molecules: Molecules, factor: int) -> dict[str, Any]:
    """Returns the keys of `[molecules]` that put `factor` times the molecules in a box."""
    count = molecules.count
    more = count * factor if isinstance(count, int) else {k: n * factor for k, n in count.items()}
    if molecules.cell is None:
        return {"count": more}
    return {"count": more, "cell": [edge.times(factor ** (1 / 3)) for edge in molecules.cell]}


def _larger_grid(cavity: Cavity, boxes: int, modes: int) -> dict[str, Any]:
    """Returns the keys of `[cavity]` that change.

    An even grid gets finer. Each listed position gets several boxes, which keeps the distribution
    of the molecules over the mirror.
    """
    changes: dict[str, Any] = {}
    for name, axis in (("x", cavity.x), ("y", cavity.y)):
        if axis:
            changes[name] = {"modes": axis.modes * modes, "spacing": axis.spacing.times(1 / modes)}
            if axis.boxes:
                changes[name]["boxes"] = axis.boxes * boxes
            if axis.positions:
                changes[name]["positions"] = np.repeat(axis.positions, boxes).tolist()
    if cavity.positions:
        changes["positions"] = np.repeat(cavity.positions, boxes**2, axis=0).tolist()
    if isinstance(cavity.lifetime, tuple):
        times = np.reshape([each.text for each in cavity.lifetime], cavity.numbering()[1::-1])
        times = times.repeat(modes, axis=1).repeat(modes if cavity.y else 1, axis=0)
        changes["lifetime"] = times.ravel().tolist()
    return changes


def _brightness(cavity: Cavity) -> float:
    """Sums the lowest mode's squared mode function over boxes and polarizations.

    This Σ f² is right up to a constant factor. The Rabi splitting goes as its square root.
    """
    x, y = np.pi * np.array(cavity.box_positions()).T
    total = float(np.sum(np.square(np.cos(x) * np.sin(y)) + np.square(np.sin(x) * np.cos(y))))
    if total < 1e-20:
        raise InputError("no box couples to the lowest mode, so there is no Rabi splitting to keep")
    return total
