"""The best fixed charges for some labels, and the jumps of periodic dipoles that they reveal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcav.learned.graph import centred
from torchcav.training.frames import Frame, elements_of, joined_labels

# Errors of a fit, in polarization quanta. Jumps are sought if one exceeds the first, and are
# believed if removing them leaves an RMS error below the second.
_SUSPECT, _CONVINCING = 0.3, 0.1
_STARTS, _ROUNDS = 200, 8


def unit_charges(frame: Frame, elements: Sequence[str]) -> Tensor:
    """[atom, element]: the charges if one element has 1, less their mean in each molecule."""
    structure = frame.structure
    chosen = torch.eye(len(elements), dtype=torch.float64)[structure.elements(elements)]
    return centred(chosen, structure.molecule, len(structure.members))


def response(frame: Frame, label: str, elements: Sequence[str]) -> Tensor:
    """The dipole or the Born charges of `unit_charges`, with the element as a last axis."""
    charges = unit_charges(frame, elements)
    if label == "dipole":
        return (frame.positions.T @ charges)[None]
    return torch.eye(3, dtype=torch.float64)[:, :, None] * charges[:, None, None]


def best_charges(
    frames: Sequence[Frame], label: str, elements: Sequence[str]
) -> tuple[Tensor, Tensor]:
    """One charge for each element, and what they give for `label` in all frames, joined."""
    matrix = torch.cat([response(frame, label, elements) for frame in frames])
    labels = joined_labels(frames, label)
    charges = least_squares(matrix.flatten(0, -2), labels.flatten())
    return charges, matrix @ charges


def least_squares(matrix: Tensor, values: Tensor) -> Tensor:
    """The smallest solution."""
    return torch.linalg.pinv(matrix, atol=1e-9, rtol=1e-9) @ values


def without_jumps(frames: Sequence[Frame]) -> tuple[list[Frame], int]:
    """The frames with all dipoles on the branch of whole molecules, and how many were moved.

    A periodic code gives the dipole only up to e times a lattice vector. The branch is that of
    the fixed charges which fit best modulo this quantum. No trained model has a say.
    """
    chosen = [f for f in frames if "dipole" in f.labels and f.structure.periodic.any()]
    if not chosen:
        return list(frames), 0
    elements = elements_of(chosen)
    reciprocal = torch.stack([frame.structure.reciprocal for frame in chosen])
    matrix = reciprocal.mT @ torch.cat([response(f, "dipole", elements) for f in chosen])
    labels = joined_labels(chosen, "dipole")[:, None] @ reciprocal
    matrix, labels = matrix.flatten(0, 1), labels.reshape(-1, 1)
    errors = labels - matrix @ least_squares(matrix, labels)
    if errors.abs().max() < _SUSPECT:
        return list(frames), 0
    starts = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (len(elements), _STARTS)))
    charges = torch.cat((least_squares(matrix, labels), starts), 1)
    for _ in range(_ROUNDS):
        jumps = (labels - matrix @ charges).round()
        charges = least_squares(matrix, labels - jumps)
    left = (labels - jumps - matrix @ charges).square().mean(0).sqrt()
    best = int((left + (charges.abs().amax(0) > 1.5)).argmin())
    if left[best] > min(_CONVINCING, float(errors.square().mean().sqrt()) / 3):
        return list(frames), 0
    moved = {
        frame: replace(
            frame,
            labels=frame.labels | {"dipole": frame.labels["dipole"] - n @ frame.structure.cell},
        )
        for frame, n in zip(chosen, jumps[:, best].view(-1, 3), strict=True)
        if n.any()
    }
    return [moved.get(frame, frame) for frame in frames], len(moved)
