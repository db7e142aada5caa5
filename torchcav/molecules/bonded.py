"""The table of bonded forms: bonds, angles, dihedrals and impropers.

One class defines a form completely: where it stands in a force-field file, the keys of each of its
styles, its parameters, and its energy in torch. To add a form, write such a class and mark it
with `@bonded_form`. It then runs in torch, beside the kernel of the other terms.
"""

from torchcav.molecules.bonded_term import BondedTerm
from torchcav.molecules.bonds_and_angles import (
    ANGLE_ROUNDING,
    Angles,
    Bonds,
    CosineAngles,
    GromosBonds,
    UreyBradley,
)
from torchcav.molecules.dihedrals import (
    Class2Dihedrals,
    Dihedrals,
    PeriodicDihedrals,
    PolynomialDihedrals,
    RyckaertBellemans,
)
from torchcav.molecules.impropers import (
    Class2Impropers,
    HarmonicImpropers,
    PeriodicImpropers,
    UnsignedImpropers,
)

__all__ = [
    "ANGLE_ROUNDING",
    "BONDED_FORMS",
    "Angles",
    "BondedTerm",
    "Bonds",
    "CosineAngles",
    "Dihedrals",
    "bonded_form",
]

BONDED_FORMS: dict[str, type[BondedTerm]] = {
    form.NAME: form
    for form in (
        *(Bonds, Angles, Dihedrals, GromosBonds, UreyBradley, CosineAngles),
        *(PeriodicDihedrals, PolynomialDihedrals, RyckaertBellemans, Class2Dihedrals),
        *(HarmonicImpropers, UnsignedImpropers, PeriodicImpropers, Class2Impropers),
    )
}


def bonded_form(form: type[BondedTerm]) -> type[BondedTerm]:
    """Enters a class into `BONDED_FORMS`, so that force-field files can use it."""
    BONDED_FORMS[form.NAME] = form
    return form
