"""The few general bonded forms that the kernels of every device compute.

Each form of `torchcav.molecules.bonded` is a sum of some of these. A term has these constants:

- `bonds` and `angles`: the `PARAMETERS` of the classes `Bonds` and `Angles`.
- `cosine_angles`: cos θ0 and k, for k (cos θ − cos θ0)².
- `dihedrals`: c0, 0, c1, s1, c2, s2 and so on, for the Fourier series Σ c_n cos nφ + s_n sin nφ.
  The table is as wide as its longest series.
- `dihedral_couplings`: the cross terms of a class2 dihedral. Each of the three bond lengths, and
  then each of the two angles, has q0, a1, a2 and a3, for (q − q0) Σ a_n cos nφ. Then come m, r1 and
  r3 of `bond_bond_13`, and m, theta1 and theta2 of `angle_angle_torsion`.
- `harmonic_impropers`: k2, chi0, and 1 if the sign of φ is ignored or else 0.
- `class2_impropers`: the `PARAMETERS` of the class `Class2Impropers`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

# A square of a sine, or of a product of cross products in bohr, that is below this counts as zero.
# The atoms then lie on a line, to rounding, and an angle that needs their plane exerts no force.
STRAIGHT = 1e-20


def merged(tables: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Joins tables of atoms and constants, each [term, n], and keeps the molecules in order.

    Rows with fewer constants than others are filled up with zeros.
    """
    if len(tables) == 1:
        return tables[0]
    width = max(constants.shape[1] for _, constants in tables)
    atoms = torch.cat([atoms for atoms, _ in tables])
    constants = torch.cat([pad(x, (0, width - x.shape[1])) for _, x in tables])
    order = atoms[:, 0].argsort(stable=True)
    return atoms[order], constants[order]
