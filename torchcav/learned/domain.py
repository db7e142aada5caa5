"""Measures the range of geometries in structures, and compares it with a training range."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcav.learned.description import Architecture, Domain
from torchcav.learned.graph import Graph
from torchcav.learned.structure import Structure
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

    def arm(terms: Tensor, end: int) -> Tensor:
        return positions[:, terms[:, end]] - positions[:, terms[:, 1]]

    def angle(terms: Tensor) -> Tensor:
        cosine = torch.cosine_similarity(arm(terms, 0), arm(terms, 2), dim=-1)
        return cosine.clamp(-1, 1).acos().rad2deg()

    def ranges(terms: Sequence[Sequence[int]], size: Callable[[Tensor], Tensor]) -> Any:
        groups = defaultdict(list)
        for term in terms:
            groups[name_of([structure.symbols[atom] for atom in term])].append(term)
        device = positions.device
        return {k: _range(size(torch.tensor(v, device=device))) for k, v in groups.items()}

    bonds = ranges(structure.bonds, lambda terms: arm(terms, 0).norm(dim=-1))
    angles = ranges(structure.angles, angle)
    parts = [Domain(molecules=structure.formulas(), bonds=bonds, angles=angles)]
    if shape.size == "environment":
        element = structure.elements(shape.elements)
        parts += [_contacts(structure.graph(box[None], element, shape), shape) for box in positions]
    return merged(parts)


def _contacts(graph: Graph, shape: Architecture) -> Domain:
    """Measures the distances between different molecules in the graph of one structure."""
    element, kinds, outside = graph.element, len(shape.elements), ~graph.inside
    lengths = graph.vector[outside].norm(dim=-1)
    pair = (kinds * element[graph.centre] + element[graph.neighbour])[outside]
    contacts = {
        name_of([shape.elements[e] for e in divmod(n, kinds)]): _range(lengths[pair == n])
        for n in pair.unique().tolist()
    }
    return Domain(contacts=contacts, neighbours=[len(lengths) / len(element)] * 2)


def _range(values: Tensor) -> list[float]:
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
