"""Reads and writes trained surfaces, as safetensors files with a JSON description in the header."""

import json
from typing import TYPE_CHECKING, Any

import safetensors.torch
import torch
from torch import Tensor

from torchcav.config.schema import check_format, validate
from torchcav.config.sources import MODELS, SURFACE_SUFFIX, Source, locate, shipped
from torchcav.dynamics.backend import Backend
from torchcav.errors import InputError
from torchcav.formats.files import read_bytes
from torchcav.learned.bonding import structure_of
from torchcav.learned.description import SURFACE_FORMAT, Description, Output
from torchcav.learned.surface import LearnedSurface, Trained

if TYPE_CHECKING:
    from ase import Atoms

SURFACE_FILE = f"model{SURFACE_SUFFIX}"
_PICKLES = b"PK\x03\x04", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"


def pack(kind: str, header: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
    """Returns the bytes of a safetensors file, with `header` stored under its `kind`."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return safetensors.torch.save(tensors, {f"torchcav {kind}": json.dumps(header)})


def unpack(kind: str, content: bytes, origin: str, newest: int) -> tuple[dict, dict[str, Tensor]]:
    """Returns the header and the tensors that `pack` stored. Nothing in the file is ever executed.

    Errors name the `origin`. A format above `newest` is refused.
    """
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
    """Reads a surface, given as a shipped name, a file, or the folder that `train` wrote.

    If there is no such surface, the error may also suggest one of the names in `others`.
    """
    path = locate(source, shipped(MODELS, SURFACE_SUFFIX), "a shipped surface", *others)
    return parse_surface(read_bytes(path / SURFACE_FILE if path.is_dir() else path), str(source))


def surface_content(description: Description, weights: dict[str, Tensor], seen: Tensor) -> bytes:
    """Returns the bytes of a surface's file. `seen` records the range of its training data."""
    header = description.model_dump(
        exclude=None if description.has_local_field else {"has_local_field"}
    )
    return pack("surface", header, weights | {"seen": seen})


def parse_surface(content: bytes, name: str) -> Trained:
    """Returns the surface that the bytes of a file hold. Errors call it by `name`."""
    header, weights = unpack("surface", content, name, SURFACE_FORMAT)
    seen = weights.pop("seen", torch.zeros(0))
    return Trained(name, content, validate(Description, header, name), weights, seen)


def load_surface(model: Source, atoms: "Atoms", quantity: Output | None = None) -> LearnedSurface:
    """Loads a trained dipole, energy or polarizability as a torch module, for one structure.

    The module is made for the elements, the molecules and the cell of `atoms`. An `AccuracyWarning`
    says so if their geometry lies outside the range of the training data. To use a surface in a
    simulation, set `molecules.dipole`, `molecules.energy` or `molecules.polarizability` in its
    config instead.

    Args:
        model: a shipped name such as "co2-dipole", a `.safetensors` file, or the folder that
            `train` wrote.
        atoms: the structure, as an `ase.Atoms`.
        quantity: "dipole", "energy" or "polarizability". It is needed only if the model has
            learned several.

    Returns:
        A module on the CPU. It maps float64 positions `[..., atom, 3]` in bohr to a dipole `[...,
            3]` in e·bohr, to an energy `[...]` in hartree, or to a polarizability `[..., 3, 3]` in
            bohr³. An energy that was trained to correct a force field gives the correction alone.

    Example:
        ```python
        from ase import Atoms

        co2 = Atoms("CO2", [(0, 0, 0), (1.19, 0, 0), (-1.14, 0.05, 0)])
        dipole = tc.load_surface("co2-dipole", co2)
        print(dipole(torch.tensor(co2.positions) * tc.units.ANGSTROM))
        ```
    """
    trained = read_surface(model)
    outputs = trained.description.architecture.outputs
    if quantity is None and len(outputs) > 1:
        how_many, names = "both" if len(outputs) == 2 else "all", map(json.dumps, outputs)
        raise InputError(f"{model} has learned {how_many}, so give quantity={' or '.join(names)}")
    with torch.device("cpu"), torch.inference_mode(False):
        structure, positions = structure_of(atoms)
        surface = LearnedSurface(trained, quantity or outputs[0], structure, Backend())
    surface.warn_outside(positions)
    return surface
