"""Reads and writes the modes of a resonator as a NumPy archive, whose keys name their units."""

import io
import zipfile
import zlib
from typing import Any

import numpy as np
import torch

from torchcav.cavity.energy import Cavity, has_modes, lifetimes
from torchcav.cavity.resonator import Resonator
from torchcav.config.schema import check_format
from torchcav.errors import InputError, errors_at, suggestion
from torchcav.parameters import doubles
from torchcav.units import MICROMETRE, PICOSECOND, WAVENUMBER

RESONATOR_FORMAT = 1
_REQUIRED = "frequency_cm", "functions"
_OPTIONAL = "lifetime_ps", "places_um", "refractive_index", "format"

Arrays = dict[str, np.ndarray]


def parse_arrays(content: bytes, name: str) -> Arrays:
    """Returns the checked arrays that the bytes of an `.npz` file hold. Errors call it `name`."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in archive.files}
    except (OSError, ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{name} is not a whole archive of numeric arrays, as numpy.savez writes it"
        ) from None
    version = arrays.pop("format", np.array(RESONATOR_FORMAT))
    if version.shape or version.dtype.kind not in "iu" or version < 1:
        raise InputError(f"{name}: format must be a whole number from 1")
    check_format(int(version), RESONATOR_FORMAT, name)
    with errors_at(name):
        for key in arrays.keys() - {*_REQUIRED, *_OPTIONAL}:
            raise InputError(f"unknown array '{key}'. {suggestion(key, _REQUIRED + _OPTIONAL)}")
        for key in set(_REQUIRED) - arrays.keys():
            raise InputError(f"the array '{key}' is missing")
        for key in arrays.keys() - {"functions"}:
            if arrays[key].dtype.kind not in "iuf":
                raise InputError(f"{key} must hold real numbers")
            arrays[key] = arrays[key].astype(np.float64)
        resonator = resonator_of(arrays, 1.0, 0.0)
        if resonator.lifetime is not None and resonator.lifetime.dim() > 1:
            raise InputError("lifetime_ps must be one number, or one for each mode")
        lifetimes(resonator, 1, len(resonator.frequencies))
    return arrays


def resonator_of(
    arrays: Arrays, frequency: float, coupling: float, lifetime: Any = None, weights: Any = None
) -> Resonator:
    """Builds the `Resonator` of a file's arrays. The other arguments are keys of `[cavity]`."""
    if "lifetime_ps" in arrays:
        if lifetime is not None:
            raise InputError("cavity.lifetime is set, but the resonator has lifetimes of its own")
        lifetime = arrays["lifetime_ps"] * PICOSECOND
    places = arrays["places_um"] * MICROMETRE if "places_um" in arrays else None
    modes = arrays["frequency_cm"] * WAVENUMBER, arrays["functions"]
    index: Any = arrays.get("refractive_index", 1.0)
    with torch.device("cpu"), torch.inference_mode(False):
        return Resonator(frequency, coupling, *modes, lifetime, weights, places, index)


@torch.no_grad()
def arrays_of(cavity: Cavity) -> Arrays:
    """Returns the present modes of a cavity module, as the arrays of a resonator's file."""
    if not has_modes(cavity) or cavity.replicas():
        raise InputError(
            "cavity must be a torchcav.Cavity that keeps its energy and is the same for all "
            f"replicas, got a {type(cavity).__name__}"
        )
    _, modes = cavity.sizes()
    values = {
        "frequency_cm": cavity.mode_frequencies() / WAVENUMBER,
        "functions": cavity.mode_functions(),
        "refractive_index": doubles(cavity.refractive_index),
    }
    if (lifetime := lifetimes(cavity, 1, modes)) is not None:
        values["lifetime_ps"] = lifetime.reshape(-1).expand(modes) / PICOSECOND
    if (places := cavity.box_places()) is not None:
        values["places_um"] = places / MICROMETRE
    return {key: x.detach().cpu().numpy().copy() for key, x in values.items()}


def content_of(arrays: Arrays) -> bytes:
    """Returns the bytes of the `.npz` file that holds these arrays."""
    buffer, named = io.BytesIO(), dict[str, Any](arrays, format=RESONATOR_FORMAT)
    np.savez(buffer, **named)
    return buffer.getvalue()
