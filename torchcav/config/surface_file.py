"""A trained surface on disk: safetensors, with its description as JSON in the header."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import safetensors.torch
import torch
from torch import Tensor

from torchcav.config.schema import check_format, validate
from torchcav.config.sources import SURFACE_SUFFIX, Source, shipped_surfaces
from torchcav.dynamics.backend import Backend
from torchcav.errors import InputError, suggestion
from torchcav.formats.files import read_bytes
from torchcav.learned.bonding import structure_of
from torchcav.learned.description import SURFACE_FORMAT, Description
from torchcav.learned.surface import LearnedSurface, Trained

if TYPE_CHECKING:
    from ase import Atoms

SURFACE_FILE = f"model{SURFACE_SUFFIX}"
_PICKLES = b"PK\x03\x04", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"


def pack(kind: str, header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    """The content of a file of this kind."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return safetensors.torch.save(tensors, {f"torchcav {kind}": json.dumps(header)})


def unpack(kind: str, content: bytes, origin: str, newest: int) -> tuple[dict, dict[str, Tensor]]:
    """The header and the tensors. Nothing in the file is ever executed."""
    try:
        with torch.device("cpu"):
            tensors = safetensors.torch.load(content)
        length = int.from_bytes(content[:8], "little")
        header = json.loads(json.loads(content[8 : 8 + length])["__metadata__"][f"torchcav {kind}"])
        version = header["format"]
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError):
        if content.startswith(_PICKLES):
            raise InputError(
                f"{origin} looks like a pickle, which could run any code and is never opened. "
                f"Give the {SURFACE_SUFFIX} file that torchcav train wrote."
            ) from None
        raise InputError(f"{origin} is not a torchcav {kind}, or it is damaged") from None
    check_format(version, newest, origin)
    if broken := [name for name, x in tensors.items() if not bool(x.isfinite().all())]:
        raise InputError(f"{origin} is damaged: {broken[0]} is not finite")
    return header, tensors


def read_surface(source: Source, *others: str) -> Trained:
    """A shipped surface by name, a file, or the folder that `train` wrote.

    Args:
        others: further names that the user may have meant.
    """
    shipped = shipped_surfaces()
    path = shipped.get(source) if isinstance(source, str) else None
    path = path or Path(source).expanduser()
    if not os.path.exists(path):  # noqa: PTH110  Path.exists raises on a name that is too long
        raise InputError(
            f"{str(source)!r} is neither a file nor a shipped surface. "
            + suggestion(path.stem, [*shipped, *others])
        )
    return parse_surface(read_bytes(path / SURFACE_FILE if path.is_dir() else path), str(source))


def surface_content(description: Description, weights: dict[str, Tensor], seen: Tensor) -> bytes:
    return pack("surface", description.model_dump(), weights | {"seen": seen})


def parse_surface(content: bytes, name: str) -> Trained:
    header, weights = unpack("surface", content, name, SURFACE_FORMAT)
    seen = weights.pop("seen", torch.zeros(0))
    return Trained(name, content, validate(Description, header, name), weights, seen)


def load_surface(
    model: Source, atoms: "Atoms", quantity: Literal["dipole", "energy"] | None = None
) -> LearnedSurface:
    """A trained surface as a torch module, for the elements, molecules and cell of `atoms`.

    It takes float64 positions [..., atom, 3] in bohr. An energy that corrects a force field
    gives the correction alone.

    Args:
        model: a shipped name, a file, or the folder that `train` wrote.
        quantity: needed only if the model has learned both.
    """
    trained = read_surface(model)
    outputs = trained.description.architecture.outputs
    if quantity is None and len(outputs) > 1:
        raise InputError(f'{model} has learned both, so give quantity="dipole" or "energy"')
    with torch.device("cpu"), torch.inference_mode(False):
        structure, positions = structure_of(atoms)
        surface = LearnedSurface(trained, quantity or outputs[0], structure, Backend())
    surface.warn_outside(positions)
    return surface
