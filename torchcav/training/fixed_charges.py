"""Linear baselines: one fixed charge, one energy and one polarizability for each element.

The fixed charges also reveal where the dipole of a periodic frame has jumped to another branch.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcav.learned.graph import centred
from torchcav.training.frames import Frame, compositions, elements_of, joined_labels

_SUSPECT, _CONVINCING = 0.3, 0.1  # errors of a fit, in polarization quanta
_STARTS, _ROUNDS = 200, 8


def unit_charges(frame: Frame, elements: Sequence[str]) -> Tensor:
    """Returns the atoms' charges `[atom, element]` if one element at a time has the charge 1.

    The mean charge of each molecule is subtracted, so that it stays neutral.
    """
    structure = frame.structure
    chosen = torch.eye(len(elements), dtype=torch.float64)[structure.elements(elements)]
    return centred(chosen, structure.molecule, len(structure.members))


def _design_matrix(frame: Frame, label: str, elements: Sequence[str]) -> Tensor:
    """Returns the derivative of a label by each element's fixed value, on a last axis."""
    if label in ("energy", "isotropic"):
        return compositions([frame], elements)
    charges = unit_charges(frame, elements)
    if label == "dipole":
        return (frame.positions.T @ charges)[None]
    return torch.eye(3, dtype=torch.float64)[:, :, None] * charges[:, None, None]


def linear_fit(frames: Sequence[Frame], label: str, elements: list[str]) -> tuple[Tensor, Tensor]:
    """Fits one charge for each element to "dipole" or "born" labels, by least squares.

    To "energy" it fits one energy, and to "isotropic" one polarizability, for each element.
    It returns these values, `[element]`, and what they predict for the labels of all frames.
    """
    matrix = torch.cat([_design_matrix(frame, label, elements) for frame in frames])
    values = _least_squares(matrix.flatten(0, -2), joined_labels(frames, label).flatten())
    return values, matrix @ values


def _least_squares(matrix: Tensor, values: Tensor) -> Tensor:
    """Solves a linear least-squares problem. Of several solutions, it returns the shortest."""
    return torch.linalg.pinv(matrix, atol=1e-9, rtol=1e-9) @ values


def without_jumps(frames: Sequence[Frame]) -> tuple[list[Frame], int]:
    """Moves all dipoles to the branch of whole molecules. It also returns how many have moved.

    A periodic code gives the dipole only up to a polarization quantum, which is e times a lattice
    vector. Jumps are sought if a fit of fixed charges misses a label by `_SUSPECT` quanta. From
    many random charges, the search then alternates between rounding the errors to whole quanta and
    fitting again. The best jumps are accepted if they leave an RMS error below `_CONVINCING`, and
    below a third of that of the first fit. No trained model is involved.
    """
    chosen = [f for f in frames if "dipole" in f.labels and f.structure.periodic.any()]
    if not chosen:
        return list(frames), 0
    elements = elements_of(chosen)
    reciprocal = torch.stack([frame.structure.reciprocal for frame in chosen])
    matrix = reciprocal.mT @ torch.cat([_design_matrix(f, "dipole", elements) for f in chosen])
    labels = joined_labels(chosen, "dipole")[:, None] @ reciprocal
    matrix, labels = matrix.flatten(0, 1), labels.reshape(-1, 1)
    errors = labels - matrix @ _least_squares(matrix, labels)
    if errors.abs().max() < _SUSPECT:
        return list(frames), 0
    starts = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (len(elements), _STARTS)))
    charges = torch.cat((_least_squares(matrix, labels), starts), 1)
    for _ in range(_ROUNDS):
        jumps = (labels - matrix @ charges).round()
        charges = _least_squares(matrix, labels - jumps)
    residual = (labels - jumps - matrix @ charges).square().mean(0).sqrt()
    best = int((residual + (charges.abs().amax(0) > 1.5)).argmin())
    if residual[best] > min(_CONVINCING, float(errors.square().mean().sqrt()) / 3):
        return list(frames), 0
    moved = {}
    for frame, quanta in zip(chosen, jumps[:, best].view(-1, 3), strict=True):
        if quanta.any():
            dipole = frame.labels["dipole"] - quanta @ frame.structure.cell
            moved[frame] = replace(frame, labels=frame.labels | {"dipole": dipole})
    return [moved.get(frame, frame) for frame in frames], len(moved)
