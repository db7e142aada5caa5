"""Allows for the rounding of the charges and the weights in a force-field file."""

from collections.abc import Sequence

import numpy as np

EXACT = 1e-8  # Smaller differences are put down to floating-point arithmetic.
WEIGHT_ROUNDING = 2e-3  # The sum of a virtual site's weights may miss 1 by this much.


def charge_rounding(sites: int) -> float:
    """Returns the net charge in e that rounding may leave on a molecule with this many sites."""
    return min(max(1e-3 * sites, 5e-3), 2e-2) + EXACT


def meant_charge(net: float, sites: int) -> float:
    """Returns an ion's charge in e without its rounding error.

    That is a whole number, or else has two decimals, as in a force field with scaled charges.
    """
    return (round(net) if abs(net - round(net)) <= charge_rounding(sites) else round(net, 2)) or net


def neutralized(charges: Sequence[float], members: np.ndarray) -> np.ndarray:
    """Removes the net charge that rounding leaves on neutral molecules, by least squares.

    Within one species, every charged site changes by the same amount. Ions keep their net charge.
    Where species share so many types that no small change does it, the charges stay as given.

    Args:
        charges: the charge of each type, `[type]`, in e.
        members: the number of sites of each type in one molecule, `[species, type]`.
    """
    given, limits = np.array(charges), np.array([charge_rounding(n) for n in members.sum(1)])
    net = members @ given
    excess = np.where((np.abs(net) > EXACT) & (np.abs(net) <= limits), net, 0.0)
    if not excess.any():
        return given
    scale = (given != 0) / np.sqrt(members.sum(0).clip(min=1))
    change = scale * np.linalg.lstsq(members * scale, -excess, rcond=None)[0]
    solved = np.abs(members @ change + excess).max() < EXACT
    return given + change if solved and np.abs(change).max() <= limits.max() else given
