"""The rough shape of a molecule, with the bond lengths and angles of its force field.

Under i-PI, LAMMPS never uses the positions of its data file, so they are often placeholders.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import minimize

from torchcav.importing.coefficients import rest_value
from torchcav.importing.lammps_system import LammpsSystem

_FITTING = 0.8, 1.25  # a distance over the one that the force field asks for
_ATTEMPTS = 10

Terms = Sequence[tuple[str, int, tuple[int, ...]]]


def shape_of(system: LammpsSystem, terms: Terms, candidates: Iterable[np.ndarray]) -> np.ndarray:
    """[atom, 3]: the first candidate that fits the terms, or else the last one bent until it does.

    Args:
        terms: of one molecule, each as its kind, its type and its atoms.
        candidates: whole molecules, each [atom, 3] in the script's unit of length.
    """
    wanted = _distances(system, terms)
    first, second = np.array(list(wanted), int).reshape(-1, 2).T
    lengths = np.array(list(wanted.values()))

    def fits(shape: np.ndarray) -> bool:
        ratios = np.linalg.norm(shape[first] - shape[second], axis=1) / lengths
        apart = len(np.unique(shape.round(3), axis=0)) == len(shape)
        return apart and bool(((_FITTING[0] < ratios) & (ratios < _FITTING[1])).all())

    def strain(flat: np.ndarray) -> tuple[float, np.ndarray]:
        positions, slope = flat.reshape(-1, 3), np.zeros((len(flat) // 3, 3))
        arms = positions[first] - positions[second]
        now = np.linalg.norm(arms, axis=1)
        pulls = ((1 - lengths / now)[:, None]) * arms
        np.add.at(slope, first, pulls)
        np.add.at(slope, second, -pulls)
        return float(np.square(now - lengths).sum() / 2), slope.ravel()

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


def _distances(system: LammpsSystem, terms: Terms) -> dict[tuple[int, ...], float]:
    """At rest, between bonded atoms and between the ends of each angle."""
    bonds = {
        tuple(sorted(atoms)): rest_value(system, system.style_places[name], name, kind)
        for name, kind, atoms in terms
        if name == "bond"
    }
    across = {}
    for name, kind, atoms in terms:
        if name == "angle":
            a, b = (bonds.get(tuple(sorted(arm)), 0.0) for arm in (atoms[:2], atoms[1:]))
            cosine = math.cos(
                math.radians(rest_value(system, system.style_places[name], name, kind))
            )
            if a and b:
                across[tuple(sorted(atoms[::2]))] = math.sqrt(
                    max(a * a + b * b - 2 * a * b * cosine, 0)
                )
    return {pair: length for pair, length in (across | bonds).items() if length > 0}
