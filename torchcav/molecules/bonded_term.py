"""The base class of all bonded forms."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchcav.parameters import frozen


class BondedTerm(nn.Module):
    """Maps positions `[..., atom, 3]` in bohr to the energy `[...]` of one bonded form, in hartree.

    A form is a formula, such as that of the bonds. A term is one use of it, such as one bond of one
    molecule. An entry is a set of constants in the force-field file, which many terms may share.

    Args:
        terms: `[term, ATOMS + 1]`, the atoms of each term, and then the number of its entry.
        entries: the keys of each entry of the file, in atomic units.

    Attributes:
        NAME: the attribute of the force field that holds this module.
        TABLE: the table of the force-field file that lists its entries, and the key of a species
            that lists its atoms. Several forms may share a table.
        ATOMS: the number of atoms in one term.
        STYLES: for each style, the type of each of its keys. A key whose type is a dict is an
            optional table with those keys, and a list of one dict is a list of such tables.
        PARAMETERS: the names of the module's parameters, each of shape `[entry]` in atomic units.
        REVERSIBLE: whether an entry also matches its types backward.
        KERNEL_FORMS: the forms of `torchcav.kernels.bonded_tables` that add up to this one. If
            there are none, it runs in torch.
    """

    NAME: ClassVar[str]
    TABLE: ClassVar[str]
    ATOMS: ClassVar[int]
    STYLES: ClassVar[dict[str, dict[str, Any]]]
    PARAMETERS: ClassVar[tuple[str, ...]]
    REVERSIBLE: ClassVar[bool] = True
    KERNEL_FORMS: ClassVar[tuple[str, ...]] = ()
    atoms: Tensor
    kinds: Tensor
    owners: tuple[Any, ...] = ()  # its force field, in a tuple so that it is not a submodule

    def __init__(self, terms: Tensor, entries: Sequence[Mapping[str, Any]]) -> None:
        super().__init__()
        self.register_buffer("atoms", terms[:, :-1].contiguous())
        self.register_buffer("kinds", terms[:, -1].contiguous())
        values = [self.parameters_of(entry) for entry in entries]
        for name in self.PARAMETERS:
            self.register_parameter(name, frozen([each.get(name, 0.0) for each in values]))

    def forward(self, positions: Tensor) -> Tensor:
        """Computes `energy`, on a kernel if there is one. So a hook on this module costs little."""
        for field in self.owners:
            fits = positions.shape[-2] == field.pairs.atoms and positions.dtype == torch.float64
            if fits and (kernel := field.backend.bonded_kernel(self, field.pairs)):
                return kernel.energy(positions)
        return self.energy(positions)

    def energy(self, positions: Tensor) -> Tensor:
        """Returns the sum over all terms, in plain torch. Each form defines this."""
        raise NotImplementedError

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        """Turns the keys of one entry into parameters. Those that it leaves out are zero."""
        return keys

    def constants(self) -> Tensor:
        """Returns the parameters of every term, `[term, parameter]`."""
        return torch.stack([getattr(self, name) for name in self.PARAMETERS], dim=1)[self.kinds]

    def kernel_constants(self) -> tuple[Tensor, ...]:
        """Returns the constants of every term for each of `KERNEL_FORMS`, `[term, constant]`."""
        return (self.constants(),)

    def arm(self, positions: Tensor, head: int, tail: int) -> Tensor:
        """Returns the vector from atom `tail` to atom `head` of every term, `[..., term, 3]`."""
        return positions[..., self.atoms[:, head], :] - positions[..., self.atoms[:, tail], :]
