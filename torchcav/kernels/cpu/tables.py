"""What the kernels know of a force field: plain arrays, in atomic units."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcav.kernels.cpu.polynomials import far_table, screening_polynomials
from torchcav.kernels.interface import ForceFieldTables
from torchcav.parameters import Doubles

Integers = NDArray[np.int64]
Reals = NDArray[np.floating]  # in the precision of the pair terms

BONDED_FORMS = "bonds", "angles", "dihedrals"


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
    # [type × type, FAR_COLUMNS], or no rows: the charge product, power × repulsion and
    # 6 × dispersion; then (dE/dr)/r and E of the whole pair, as polynomials in cutoff² − r². These
    # hold from half the shortest edge to the cutoff, and so for every image but the nearest.
    far: Reals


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


class MoleculeTable(NamedTuple):
    """A large box has tables for just one molecule of each run of identical ones."""

    # [run + 1, 6]: where its bonds, angles, dihedrals, site terms, sites and internal pairs start
    starts: Integers
    groups: Integers  # [group, 4]: the run, the first atom, up to 16 molecules, the atoms of each


class ClusterTable(NamedTuple):
    """Two sets of sites, each of which interacts only with itself. The first has the charges."""

    cell: Doubles  # [3]
    sets: Integers  # [set, 4]: its sites, the rows of a cluster, and the two numbers of its `Form`
    members: Integers  # [set, member]: the sites
    first_term: Integers  # [site + 1]: where each starts in the next two
    term_atoms: Integers  # [term]
    term_weights: Doubles  # [term]
    charges: Reals  # [site]
    molecules: Reals  # [site]: a number that only the sites of one molecule share
    kinds: Integers  # [site]: among the types that have Lennard-Jones terms
    coefficients: Reals  # [kind × kind × 2]: repulsion and dispersion
    wave_parts: Integers  # [part + 1, 2]: the first column and the first wave of each part


class MeshTable(NamedTuple):
    """Matrices are flattened into rows [row, 16]. An order of 0 stands for no mesh."""

    order: int  # of the splines
    sizes: Integers  # [3]
    along_x: Reals  # the Hartley transform, which is its own inverse but for a factor
    along_y: Reals
    from_z: Reals  # from the overlapping blocks of a line along z to its waves
    to_z: Reals  # and back
    influence: Reals  # [x, y, z wave]: the energy for a unit |structure factor|²


def arrays_of(tables: ForceFieldTables) -> Tables:
    """Turns the tensors of a force field into the arrays that the CPU kernels read."""

    def reals(values: Tensor) -> Reals:
        return values.to(tables.precision).contiguous().numpy()

    bonded = []
    for atoms, form in enumerate(BONDED_FORMS, 2):
        absent = tables.types.new_empty(0, atoms), tables.cell.new_empty(0, 1)
        bonded += [x.numpy() for x in tables.bonded.get(form, absent)]
    charges, exact = reals(tables.charges[tables.types]), tables.precision == torch.float64
    factors = torch.outer(tables.charges, tables.charges), tables.repulsion, tables.dispersion
    shape = tables.power, tables.alpha, float(tables.cell.min()) / 2, tables.cutoff
    far = far_table(torch.stack(factors, -1).flatten(0, 1).numpy(), *shape, exact)
    screening, screening_slope = screening_polynomials(tables.alpha, tables.cutoff, exact)
    # The kernel's columns all start at nz = 0, so the zero wave is there, with no weight.
    waves = np.vstack(([0, 0, 0], tables.waves.numpy()))
    columns, heights = np.unique(waves[:, :2], axis=0, return_counts=True)
    charged = np.flatnonzero(charges)
    return Tables(
        BondedTable(*bonded),
        SiteTable(tables.site_terms.contiguous().numpy(), tables.site_weights.numpy()),
        PairTable(
            reals(tables.cell),
            tables.cutoff**2,
            reals(tables.shifts),
            torch.searchsorted(tables.molecule, tables.molecule, right=True).numpy(),
            tables.types.numpy(),
            charges,
            reals(tables.repulsion),
            reals(tables.dispersion),
            tables.power,
            reals(tables.pair_shares),
            screening.astype(charges.dtype),
            screening_slope.astype(charges.dtype),
            far.astype(charges.dtype),
        ),
        WaveTable(
            tables.cell.numpy(),
            charged,
            charges[charged],
            int(waves.max()) + 1,
            np.column_stack((columns, heights)),
            reals(torch.nn.functional.pad(tables.wave_weights, (1, 0))),
        ),
        tables.constant,
    )
