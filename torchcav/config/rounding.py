"""How far the numbers of a force field may miss an exact value because they were rounded."""

from collections.abc import Sequence

import numpy as np

EXACT = 1e-8  # what the arithmetic itself may miss by
WEIGHT_ROUNDING = 2e-3  # of the sum of a virtual site's weights


def charge_rounding(sites: int) -> float:
    """The net charge in e that rounding may leave on a molecule with this many sites."""
    return min(max(1e-3 * sites, 5e-3), 2e-2) + EXACT


def meant_charge(net: float, sites: int) -> float:
    """An ion's charge without its rounding: whole, or with two decimals if charges are scaled."""
    return (round(net) if abs(net - round(net)) <= charge_rounding(sites) else round(net, 2)) or net


def neutralized(charges: Sequence[float], members: np.ndarray) -> np.ndarray:
    """The nearest charges [type] with which each species that is meant to be neutral is so.

    Within one species, every charged site changes by the same amount. Ions keep their net charge.
    Where species share so many types that no small change does it, the charges stay as given.

    Args:
        members: [species, type], the number of sites of each type in one molecule.
    """
    given, limits = np.array(charges), np.array([charge_rounding(n) for n in members.sum(1)])
    net = members @ given
    excess = np.where((np.abs(net) > EXACT) & (np.abs(net) <= limits), net, 0.0)
    if not excess.any():
        return given
    ease = (given != 0) / np.sqrt(members.sum(0).clip(min=1))
    change = ease * np.linalg.lstsq(members * ease, -excess, rcond=None)[0]
    solved = np.abs(members @ change + excess).max() < EXACT
    return given + change if solved and np.abs(change).max() <= limits.max() else given
