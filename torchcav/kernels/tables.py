"""What the kernels know of a force field: plain arrays, in atomic units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Doubles = NDArray[np.float64]
Reals = NDArray[np.floating]  # in the precision of the pair terms

SCREENING_TERMS = 10  # the usual length of PairTable.screening_slope, which runs fastest


class Wanted(NamedTuple):
    energy: bool
    gradient: bool
    pair_weight: float  # on the gradient of Lennard-Jones and Coulomb; the energy is never weighted


class BondedTable(NamedTuple):
    bond_atoms: Integers  # [bond, 2]
    bond_constants: Doubles  # [bond, name], as `Bonds` names them
    angle_atoms: Integers  # [angle, 3], the vertex in the middle
    angle_constants: Doubles  # [angle, name], as `Angles` names them
    dihedral_atoms: Integers  # [dihedral, 4]
    dihedral_constants: Doubles  # [dihedral, n]: the factor on cos(nφ)


class SiteTable(NamedTuple):
    """Each site is a weighted sum of atoms. The pair and wave tables are about sites."""

    terms: Integers  # [term, 2]: a site and an atom
    weights: Doubles  # [term]


class PairTable(NamedTuple):
    cell: Reals  # [3]
    cutoff_squared: float
    shifts: Reals  # [image, 3], added to the nearest image's |dx|, |dy|, |dz|
    molecule_end: Integers  # [site]: one past the last site of the same molecule
    types: Integers  # [site]
    charges: Reals  # [site]
    repulsion: Reals  # [type, type]: the factor on 1/r^power
    dispersion: Reals  # [type, type]: the factor on −1/r⁶
    power: int  # 12 or 9
    weights: Reals  # [pair within a molecule, 2]: its share of Lennard-Jones and of Coulomb
    screening: Reals  # erf(αr)/r as a polynomial in 2r²/cutoff² − 1, lowest power first
    screening_slope: Reals  # its derivative by r, over r; of even length, two terms shorter


class WaveTable(NamedTuple):
    cell: Doubles  # [3]
    charged: Integers  # [charge]: the sites that carry one
    charges: Reals  # [charge]
    orders: int  # one more than the highest wave number along any axis
    columns: Integers  # [column, 3]: nx, ny, and the count of nz = 0, 1, ... that follow
    weights: Reals  # [wave], column by column, summed over the signs of the wave vector


class Tables(NamedTuple):
    bonded: BondedTable
    sites: SiteTable
    pairs: PairTable
    waves: WaveTable
    constant: float  # the energy that does not depend on positions
