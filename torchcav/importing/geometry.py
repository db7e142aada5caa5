"""Finds a rough shape for a molecule, with the bond lengths and angles of its force field.

When i-PI drives LAMMPS, the positions in the data file are never used, so they are often
placeholders.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import minimize

from torchcav.importing.typed_system import Term
from torchcav.units import ANGLE, LENGTH

_FITTING = 0.8, 1.25  # the allowed range of a distance, as a multiple of its rest length
_ATTEMPTS = 10


def shape_of(terms: Sequence[Term], candidates: Iterable[np.ndarray]) -> np.ndarray:
    """Returns the positions `[atom, 3]` of one molecule, with its first atom at the origin.

    The result is the first candidate that fits the rest lengths and angles. If none does, the last
    candidate is shaken at random and relaxed by L-BFGS.

    Args:
        terms: the molecule's terms, bonds first, with its atoms counted from 0.
        candidates: unwrapped molecules, each `[atom, 3]` in bohr.
    """
    wanted = _distances(terms)
    first, second = np.array(list(wanted), int).reshape(-1, 2).T
    lengths = np.array(list(wanted.values()))

    def fits(shape: np.ndarray) -> bool:
        ratios = np.linalg.norm(shape[first] - shape[second], axis=1) / lengths
        apart = len(np.unique(shape.round(3), axis=0)) == len(shape)
        return apart and bool(((_FITTING[0] < ratios) & (ratios < _FITTING[1])).all())

    def strain(flat: np.ndarray) -> tuple[float, np.ndarray]:
        positions = flat.reshape(-1, 3)
        arms, gradient = positions[first] - positions[second], np.zeros_like(positions)
        now = np.linalg.norm(arms, axis=1)
        pulls = (1 - lengths / now)[:, None] * arms
        np.add.at(gradient, first, pulls)
        np.add.at(gradient, second, -pulls)
        return float(np.square(now - lengths).sum() / 2), gradient.ravel()

    for shape in candidates:
        if fits(shape):
            return shape - shape[0]
    random, results = np.random.default_rng(0), []
    for attempt in range(_ATTEMPTS):  # a centre that is turned inside out needs a harder shake
        shaken = shape + random.normal(0, (0.05 + attempt / 2) * lengths.min(), shape.shape)
        results.append(minimize(strain, shaken.ravel(), jac=True, method="L-BFGS-B"))
        if fits(results[-1].x.reshape(-1, 3)):
            break
    best = min(results, key=lambda result: result.fun).x.reshape(-1, 3)
    return best - best[0]


def _distances(terms: Sequence[Term]) -> dict[tuple[int, ...], float]:
    """Returns the rest distances between bonded atoms, and between the ends of each angle."""
    bonds: dict[tuple[int, ...], float] = {}
    across = {}
    for term in terms:
        atoms = term.atoms
        if term.table == "bonds":
            bonds[tuple(sorted(atoms))] = term.constant("r0", LENGTH)
        if term.table != "angles":
            continue
        a, b = (bonds.get(tuple(sorted(arm)), 0.0) for arm in (atoms[:2], atoms[1:]))
        if a and b:
            cosine = math.cos(term.constant("theta0", ANGLE))
            square = a * a + b * b - 2 * a * b * cosine
            across[tuple(sorted(atoms[::2]))] = math.sqrt(max(square, 0))
    return {pair: length for pair, length in (across | bonds).items() if length > 0}
