"""The potential energy of the molecules in a box, as a sum of named terms."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.molecules.bonded import BondedTerm
from torchcav.molecules.chunks import in_chunks
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.state import check_positions

# The size of the largest temporary tensor, when plain torch computes pair terms for many boxes.
_CHUNK_ELEMENTS = {"cpu": 2**19}
_ACCELERATOR_CHUNK_ELEMENTS = 2**24


class SumOfTerms(nn.Module):
    """A potential energy that is the sum of named terms.

    Each term is a module that maps positions `[..., atom, 3]` in bohr to an energy `[...]` in
    hartree. It is kept as an attribute, under its name.

    Args:
        terms: the modules, by name.
    """

    def __init__(self, terms: Mapping[str, nn.Module]) -> None:
        super().__init__()
        self.term_names: list[str] = []
        for name, term in terms.items():
            self.add_term(name, term)

    def add_term(self, name: str, term: nn.Module) -> None:
        """Adds a term to the energy. It runs in torch, and the other terms keep their kernels.

        Args:
            name: the attribute under which the term is kept. It must be a new Python identifier.
            term: maps positions `[..., atom, 3]` in bohr to an energy `[...]` in hartree.
        """
        if not isinstance(term, nn.Module):
            raise InputError(f"a term must be a torch module, got {type(term).__name__}")
        if not (isinstance(name, str) and name.isidentifier()) or hasattr(self, name):
            raise InputError(f"a term needs a new name that is a Python identifier, got {name!r}")
        self.add_module(name, term)
        self.term_names.append(name)

    def terms(self) -> dict[str, Any]:
        """Returns the modules that are added up, by name."""
        return {name: getattr(self, name) for name in self.term_names}

    def forward(self, positions: Tensor) -> Tensor:
        return torch.stack([term(positions) for term in self.terms().values()]).sum(0)


class ForceField(SumOfTerms):
    """A classical force field: bonded terms, Lennard-Jones and Coulomb.

    It maps positions `[..., atom, 3]` in bohr to the energy `[...]` of each box in hartree. The
    molecules must be whole, not split by the walls of the periodic cell. The terms' torch code
    defines the energy, and the backend decides for each term whether a kernel computes it instead.

    Args:
        terms: the bonded forms and the pair terms, `lennard_jones` and `coulomb`, by name.
        pairs: computes the distances that the pair terms share.
        backend: a `torchcav.dynamics.backend.Backend`.
    """

    coulomb: Any

    def __init__(self, terms: Mapping[str, nn.Module], pairs: PeriodicPairs, backend: Any) -> None:
        super().__init__(terms)
        self.pairs, self.backend = pairs, backend
        for term in terms.values():
            if isinstance(term, BondedTerm):
                term.owners = (self,)

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, self.pairs.atoms)
        first, *others = (term.energy(positions) for term in self.backend.force_field_terms(self))
        return sum(others, first)

    def in_chunks(self, energy: Callable[[Tensor], Tensor], positions: Tensor) -> Tensor:
        """Evaluates pair terms for one chunk of boxes at a time, which bounds their memory."""
        check_positions(positions, self.pairs.atoms)
        budget = _CHUNK_ELEMENTS.get(positions.device.type, _ACCELERATOR_CHUNK_ELEMENTS)
        boxes, size = positions.reshape(-1, *positions.shape[-2:]), self.pairs.per_box + 1
        energies = in_chunks(self, energy, boxes, budget // size, recompute=True)
        return energies.view(positions.shape[:-2])
