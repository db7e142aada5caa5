"""The force field as the CPU kernels read it: tuples of NumPy arrays, in atomic units."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcav.kernels.bonded_tables import merged
from torchcav.kernels.cpu.polynomials import SCREENING_TERMS, far_table
from torchcav.kernels.interface import ForceFieldTables
from torchcav.kernels.screening import screening_polynomials
from torchcav.kernels.switching import for_kernels
from torchcav.parameters import Doubles

Integers = NDArray[np.int64]
Reals = NDArray[np.floating]  # in the precision of the pair terms

# The forms of `torchcav.kernels.bonded_tables` that have two, three and four atoms.
_BY_ATOMS = {
    2: ("bonds",),
    3: ("angles", "cosine_angles"),
    4: ("dihedrals", "harmonic_impropers", "dihedral_couplings", "class2_impropers"),
}
BONDED_FORMS = tuple(form for forms in _BY_ATOMS.values() for form in forms)
COSINE_ANGLE, FOURIER_SERIES, HARMONIC_IMPROPER, CLASS2_IMPROPER = (
    BONDED_FORMS.index(form)
    for form in ("cosine_angles", "dihedrals", "harmonic_impropers", "class2_impropers")
)


class Wanted(NamedTuple):
    """Says which results a call must compute."""

    energy: bool
    gradient: bool
    pair_weight: float  # multiplies the gradient of the pair terms, but never their energy


class BondedTable(NamedTuple):
    """The atoms and the constants of every term of two, three and four atoms.

    A row of constants ends with the place of its form in `BONDED_FORMS`. Forms share a table, so
    that one compiled kernel serves every force field, and a form that is absent costs nothing.
    """

    bond_atoms: Integers  # [bond, 2]
    bond_constants: Doubles  # [bond, constant]
    angle_atoms: Integers  # [angle, 3], the vertex in the middle
    angle_constants: Doubles  # [angle, constant]
    dihedral_atoms: Integers  # [dihedral, 4], among which are the impropers
    dihedral_constants: Doubles  # [dihedral, constant]


class SiteTable(NamedTuple):
    """Gives each site's position as a weighted sum of the positions of atoms."""

    terms: Integers  # [term, 2]: a site and an atom
    weights: Doubles  # [term]


class PairTable(NamedTuple):
    """The constants of Lennard-Jones and of the real-space part of the Ewald sum.

    If a box is quartered, the table describes its first quarter. But `types` and `charges` go on
    through the next two quarters, where that quarter's partners are.

    Attributes:
        far: [type × type, FAR_COLUMNS], or no rows. A row starts with the charge product, power ×
            repulsion and 6 × dispersion. Then come (dE/dr)/r and E of the whole pair, as
            polynomials in cutoff² − r². These hold from half the shortest edge of the cell to the
            cutoff, and so for every periodic image but the nearest. A switch has no such fit.
    """

    cell: Reals  # [3]: the edge lengths
    cutoff_squared: float
    shifts: Reals  # [image, 3], added to the nearest image's |dx|, |dy|, |dz|
    molecule_end: Integers  # [site]: one past the last site of the same molecule
    types: Integers  # [site]
    charges: Reals  # [site]
    repulsion: Reals  # [type, type]: the coefficient of 1/r^power
    dispersion: Reals  # [type, type]: the coefficient of −1/r⁶
    power: int  # 12 or 9
    switch: int  # `Switch.number`, or 0 for none
    switch_constants: Reals  # `Switch.constants`
    weights: Reals  # [pair within a molecule, 4]: `ForceFieldTables.within_molecules`
    screening: Reals  # erf(αr)/r as a polynomial in 2r²/cutoff² − 1, lowest power first
    screening_derivative: Reals  # its (d/dr)/r, with an even number of terms that is two fewer
    far: Reals


class WaveTable(NamedTuple):
    """The charges and the wave vectors of the reciprocal part of the Ewald sum.

    A column is the waves that have the same wave numbers nx and ny.
    """

    cell: Doubles  # [3]: the edge lengths
    charged: Integers  # [charge]: the sites that carry a charge
    charges: Reals  # [charge]
    orders: int  # one more than the highest wave number along any axis
    columns: Integers  # [column, 3]: nx, ny, and the number of waves, which have nz = 0, 1, ...
    weights: Reals  # [wave]: `ForceFieldTables.wave_weights`, column by column


class Tables(NamedTuple):
    """All tables of one force field."""

    bonded: BondedTable
    sites: SiteTable
    pairs: PairTable
    waves: WaveTable
    constant: float  # the energy that does not depend on positions


def _bonded_arrays(tables: ForceFieldTables, atoms: int) -> tuple[Integers, Doubles]:
    """Returns the two arrays of `BondedTable` for the terms with this number of atoms."""
    own = {form: tables.bonded[form] for form in _BY_ATOMS[atoms] if form in tables.bonded}
    if not own:
        return np.empty((0, atoms), np.int64), np.empty((0, 1))
    width, marked = max(x.shape[1] for _, x in own.values()), []
    for form, (members, constants) in own.items():
        rows = torch.nn.functional.pad(constants, (0, width + 1 - constants.shape[1]))
        rows[:, -1] = BONDED_FORMS.index(form)
        marked.append((members, rows))
    members, rows = merged(marked)
    return members.numpy(), rows.numpy()


def arrays_of(tables: ForceFieldTables) -> Tables:
    """Turns the tensors of a force field into the arrays that the CPU kernels read."""

    def reals(values: Tensor) -> Reals:
        return values.to(tables.precision).contiguous().numpy()

    bonded: list[Any] = [array for atoms in _BY_ATOMS for array in _bonded_arrays(tables, atoms)]
    charges, exact = reals(tables.charges[tables.types]), tables.precision == torch.float64
    factors = torch.outer(tables.charges, tables.charges), tables.repulsion, tables.dispersion
    shape = tables.power, tables.alpha, float(tables.cell.min()) / 2, tables.cutoff
    far = far_table(torch.stack(factors, -1).flatten(0, 1).numpy(), *shape, exact)
    switch, switch_constants = for_kernels(tables.switch)
    screening, screening_derivative = screening_polynomials(
        tables.alpha, tables.cutoff, exact, SCREENING_TERMS
    )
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
            switch,
            np.array(switch_constants, charges.dtype),
            reals(tables.within_molecules()),
            screening.astype(charges.dtype),
            screening_derivative.astype(charges.dtype),
            far[: 0 if switch else None].astype(charges.dtype),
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
