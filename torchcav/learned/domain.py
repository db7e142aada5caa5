"""Measures the range of geometries in structures, and compares it with a training range."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.learned.description import Architecture, Domain
from torchcav.learned.structure import Structure
from torchcav.molecules.neighbours import close_pairs
from torchcav.units import ANGSTROM

# A network is trusted this far beyond the extremes of its training data.
BOND_MARGIN, ANGLE_MARGIN = 0.03, 3.0  # bohr, degrees
_CONTACT_MARGIN, _DENSITY_MARGIN = 0.05, 0.1  # fractions


def name_of(symbols: Sequence[str]) -> str:
    """Names a bond, contact or angle by its elements, such as "C-O", in either direction alike."""
    return "-".join(min(tuple(symbols), tuple(symbols)[::-1]))


@torch.no_grad()
def measure(structure: Structure, positions: Tensor, shape: Architecture) -> Domain:
    """Measures the range of geometries in finite positions `[box, atom, 3]`, in bohr."""
    positions = structure.whole(positions.detach())
    by_atom = positions.permute(1, 2, 0).contiguous()  # Torch is slow along a last axis of three.

    def arm(terms: Tensor, end: int) -> Tensor:
        return by_atom.index_select(0, terms[:, end]) - by_atom.index_select(0, terms[:, 1])

    def length(arms: Tensor) -> Tensor:
        return arms.square().sum(1).sqrt()

    def angle(terms: Tensor) -> Tensor:
        first, second = arm(terms, 0), arm(terms, 2)
        cosine = (first * second).sum(1) / (length(first) * length(second)).clamp(min=1e-16)
        return torch.stack(cosine.aminmax()).clamp(-1, 1).acos().rad2deg()

    def ranges(groups: dict[str, np.ndarray], size: Callable[[Tensor], Tensor]) -> Any:
        return {
            k: _range(size(torch.tensor(v, device=positions.device))) for k, v in groups.items()
        }

    formulas, bonds, angles = _inventory(structure)
    lengths = ranges(bonds, lambda terms: length(arm(terms, 0)))
    parts = [Domain(molecules=formulas, bonds=lengths, angles=ranges(angles, angle))]
    if shape.size == "environment":
        parts += [_contacts(structure, box, shape) for box in positions.cpu().numpy()]
    return merged(parts)


@lru_cache(maxsize=4)  # A rollout measures the same structure again and again.
def _inventory(structure: Structure) -> tuple[Any, ...]:
    """Returns the formulas that occur, and the atoms of the bonds and of the angles by name."""

    def by_name(terms: Sequence[Sequence[int]]) -> dict[str, np.ndarray]:
        groups = defaultdict(list)
        for term in terms:
            groups[name_of([structure.symbols[atom] for atom in term])].append(term)
        return {name: np.array(group) for name, group in groups.items()}

    return sorted({*structure.formulas()}), by_name(structure.bonds), by_name(structure.angles)


def _contacts(structure: Structure, positions: np.ndarray, shape: Architecture) -> Domain:
    """Measures the distances between different molecules, given whole ones `[atom, 3]`."""
    tensors = structure.elements(shape.elements), structure.molecule, structure.cell
    element, molecule, cell = (x.cpu().numpy() for x in tensors)
    pairs = close_pairs(positions, cell, structure.periodic.tolist(), shape.cutoff, full=False)
    first, second, a, b, c = np.ascontiguousarray(pairs.T)
    outside = (molecule[first] != molecule[second]) | (a | b | c != 0)
    arms = positions.take(second, 0) - positions.take(first, 0) + pairs[:, 2:].astype(float) @ cell
    lengths, kinds = np.sqrt(np.einsum("pa,pa->p", arms, arms))[outside], len(shape.elements)
    ends = element[first], element[second]
    pair = (kinds * np.minimum(*ends) + np.maximum(*ends))[outside]
    contacts = {
        name_of([shape.elements[e] for e in divmod(n, kinds)]): _range(lengths[pair == n])
        for n in np.flatnonzero(np.bincount(pair))
    }
    return Domain(contacts=contacts, neighbours=[2 * len(lengths) / len(element)] * 2)


def _range(values: Tensor | np.ndarray) -> list[float]:
    return [float(values.min()), float(values.max())]


def merged(domains: Iterable[Domain]) -> Domain:
    """Returns the smallest domain that contains all the given ones."""

    def hull(ranges: Iterable[list[float] | None]) -> list[float] | None:
        ends = [end for each in ranges for end in each or ()]
        return [min(ends), max(ends)] if ends else None

    parts = list(domains)
    found: dict[str, Any] = {"neighbours": hull(part.neighbours for part in parts)}
    for field in ("bonds", "angles", "contacts"):
        tables = [getattr(part, field) for part in parts]
        found[field] = {k: hull(t.get(k) for t in tables) for k in sorted(set().union(*tables))}
    return Domain(molecules=sorted({name for part in parts for name in part.molecules}), **found)


def excursions(found: Domain, trained: Domain) -> dict[str, str]:
    """Describes each way in which the geometries `found` leave the training range `trained`.

    The result maps a subject, such as "C-O bond", to a phrase for the user. The subjects contain no
    numbers, so a caller can use them to report each excursion only once.
    """
    if unseen := sorted(set(found.molecules) - set(trained.molecules)):
        listed = ", ".join(trained.molecules[:8]) + ", ..." * (len(trained.molecules) > 8)
        return {"molecules": f"it saw no molecule {', '.join(unseen[:8])}, only {listed}"}
    phrases = {}
    for field, noun, margin, unit, scale in (
        ("bonds", "bond", BOND_MARGIN, "angstrom", ANGSTROM),
        ("angles", "angle", ANGLE_MARGIN, "degrees", 1.0),
        ("contacts", "contact between molecules", 0.0, "angstrom", ANGSTROM),
    ):
        for name, (low, high) in getattr(found, field).items():
            key, trained_range = f"{name} {noun}", getattr(trained, field).get(name)
            if trained_range is None:
                phrases[key] = f"it saw no {key}"
                continue
            least, most = trained_range
            short = low < (least * (1 - _CONTACT_MARGIN) if field == "contacts" else least - margin)
            if short or (field != "contacts" and high > most + margin):
                phrases[key] = (
                    f"one {key} is {(low if short else high) / scale:.4g} {unit}, "
                    f"and it saw {least / scale:.4g} to {most / scale:.4g}"
                )
    if found.neighbours and trained.neighbours:
        (low, high), (least, most) = found.neighbours, trained.neighbours
        if (sparse := low < least * (1 - _DENSITY_MARGIN)) or high > most * (1 + _DENSITY_MARGIN):
            phrases["density"] = (
                f"an atom has on average {low if sparse else high:.1f} atoms of other molecules "
                f"within the cutoff, and it saw {least:.1f} to {most:.1f}"
            )
    return phrases
