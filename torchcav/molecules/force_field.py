"""The potential energy of the molecules in a box, as a sum of named terms."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.kernels.autograd import DifferentiableKernel
from torchcav.kernels.interface import ForceFieldTables, Kernels
from torchcav.molecules.chunks import in_chunks
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.parameters import Slots
from torchcav.state import check_positions

PAIR_TERMS = "lennard_jones", "coulomb"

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

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, self.pairs.atoms)
        first, *others = (term.energy(positions) for term in self.backend.force_field_terms(self))
        return sum(others, first)

    def pair_energy(self, names: Collection[str], positions: Tensor) -> Tensor:
        """Returns the energy `[...]` of the named built-in pair terms, computed in plain torch."""
        terms = {name: getattr(self, name) for name in names}
        return self.in_chunks(partial(_plain_energy, self.pairs, terms), positions)

    def in_chunks(self, energy: Callable[[Tensor], Tensor], positions: Tensor) -> Tensor:
        """Evaluates pair terms for one chunk of boxes at a time, which bounds their memory."""
        check_positions(positions, self.pairs.atoms)
        budget = _CHUNK_ELEMENTS.get(positions.device.type, _ACCELERATOR_CHUNK_ELEMENTS)
        boxes, size = positions.reshape(-1, *positions.shape[-2:]), self.pairs.per_box + 1
        energies = in_chunks(self, energy, boxes, budget // size, recompute=True)
        return energies.view(positions.shape[:-2])

    def kernel_for(self, names: Sequence[str], kernels: Kernels) -> DifferentiableKernel | None:
        """Builds one kernel for these built-in terms, of which at least one is a pair term.

        Returns None if the device's kernels have no method that fits this box.
        """
        with torch.no_grad():
            kernel = kernels.force_field(self._tables(names))
        pairs, terms = self.pairs, {name: getattr(self, name) for name in names}
        slots = Slots(nn.ModuleDict(terms), buffers=False)
        held = {name: {*map(id, term.parameters())} for name, term in terms.items()}

        def plain(
            positions: Tensor, pair_weight: float, values: Sequence[Tensor], flags: Sequence[bool]
        ) -> Tensor:
            flagged = {id(x) for x, flag in zip(slots.tensors, flags, strict=True) if flag}
            needed = {name: term for name, term in terms.items() if held[name] & flagged}
            return slots.call(_plain_energy, pairs, needed, positions, pair_weight, values=values)

        return None if kernel is None else DifferentiableKernel(kernel, plain, slots.tensors)

    def _tables(self, names: Sequence[str]) -> ForceFieldTables:
        """Describes the named terms to a kernel. An absent pair term gets coefficients of zero."""
        pairs, terms = self.pairs, {name: getattr(self, name) for name in names}
        lennard_jones, coulomb = (terms.pop(name, None) for name in PAIR_TERMS)
        types, zeros = (coulomb or lennard_jones).types, pairs.cell.new_zeros
        count = len(coulomb.charges if coulomb else lennard_jones.kinds)
        sites = torch.arange(len(types), device=types.device)[:, None].repeat(1, 2)
        waves = coulomb.waves if coulomb else types.new_zeros(0, 3)
        signs = 2 ** waves.count_nonzero(1)  # how many wave vectors each wave stands for
        both = lennard_jones.coefficients() if lennard_jones else zeros(2, count, count)
        return ForceFieldTables(
            bonded={name: (term.atoms, term.constants()) for name, term in terms.items()},
            site_terms=pairs.sites.terms[:, :2] if pairs.sites else sites,
            site_weights=pairs.sites.shares() if pairs.sites else 1 + zeros(len(types)),
            molecule=pairs.molecule,
            types=types,
            cell=pairs.cell,
            cutoff=pairs.cutoff,
            precision=pairs.precision,
            shifts=pairs.shifts,
            pair_shares=pairs.weights,
            needs_neighbour_search=pairs.large,
            repulsion=both[0],
            dispersion=both[1],
            power=lennard_jones.power if lennard_jones else 12,
            charges=coulomb.charges if coulomb else zeros(count),
            alpha=coulomb.alpha if coulomb else 2 / pairs.cutoff,
            waves=waves,
            wave_weights=coulomb.weights(waves) * signs if coulomb else zeros(0),
            mesh=(coulomb.mesh.order, coulomb.mesh.influence) if coulomb and coulomb.mesh else None,
            constant=sum(float(term.constant()) for term in (coulomb, lennard_jones) if term),
        )


def _plain_energy(
    pairs: PeriodicPairs, terms: Mapping[str, Any], positions: Tensor, pair_weight: float = 1.0
) -> Tensor:
    """Adds up built-in terms in plain torch. The pair terms share one set of distances."""
    distances = pairs(positions) if pair_weight and terms.keys() & {*PAIR_TERMS} else None
    energy = (0 * positions[..., 0, 0]).square()  # An empty sum still has second derivatives.
    for name, term in terms.items():
        if name not in PAIR_TERMS:
            energy = energy + term(positions)
        elif pair_weight:
            energy = energy + pair_weight * term(positions, distances)
    return energy
