"""The force evaluator, which adds the terms of the potential to the light-matter coupling."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcav.dynamics.forces.coupling import Coupling
from torchcav.dynamics.forces.terms import Term
from torchcav.errors import InputError
from torchcav.parameters import is_transformed, leaves


class CachedValues(NamedTuple):
    """What was found on the way to some forces, and need not be computed again."""

    properties: Tensor | None  # of this rank's boxes
    energies: Sequence[Tensor | None]  # for each term
    # Momenta, their count of changes in place, and their kinetic energy in each box.
    kinetic: tuple[Tensor, int, Tensor] | None = None


class _Cache(NamedTuple):
    positions: Tensor
    photon_q: Tensor
    graph: bool
    values: CachedValues
    forces: dict[float, tuple[Tensor, Tensor]]  # by pair weight


class ForceEvaluator:
    """Computes energies and forces, for as long as the modules and their parameters stay the same.

    Positions are [replica, bead, box, atom, 3], for the boxes of this rank, and `photon_q` is
    [replica, bead, mode, 2]. The last forces are cached, because they are needed three times: they
    end one step, serve its observers, and start the next step.

    Args:
        modules: all modules behind the terms and the coupling.
        custom_terms, custom_coupling: the parts that run code of the user's. Such code may reach a
            tensor that needs a gradient and is no parameter of any module.

    Attributes:
        energy_was_needed: whether an observer has asked for the molecules' energy. A fused step
            then computes it together with the forces.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        coupling: Coupling,
        modules: Sequence[nn.Module] = (),
        custom_terms: Sequence[Term] = (),
        custom_coupling: bool = False,
    ) -> None:
        self.terms, self.coupling, self.shard = terms, coupling, coupling.shard
        self._custom_terms, self._custom_coupling = custom_terms, custom_coupling
        tensors = (x for module in modules for x in (*module.parameters(), *module.buffers()))
        self._parameters = [tensor for tensor in tensors if tensor.requires_grad]
        self._requires_grad: bool | None = None
        self._cache: _Cache | None = None
        self.energy_was_needed = False

    def molecular_energy(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """Returns the potential energy of each of this rank's boxes, [replica, bead, box]."""
        cache = self._cached(positions, photon_q)
        self.energy_was_needed |= cache is not None
        known = cache.values.energies if cache else [None] * len(self.terms)
        pairs = zip(self.terms, known, strict=True)
        first, *others = (term.energy(positions) if x is None else x for term, x in pairs)
        return sum(others, first)

    def properties(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """Returns the dipoles of this rank's boxes, followed by any other coupled properties."""
        cache = self._cached(positions, photon_q)
        known = cache.values.properties if cache else None
        return self.coupling.properties(positions) if known is None else known

    def known_kinetic(self, momenta: Tensor) -> Tensor | None:
        """Returns the kinetic energy of each box, if the last step found it for these momenta."""
        known = self._cache.values.kinetic if self._cache else None
        if known is None or known[0] is not momenta or momenta.requires_grad:
            return None
        return known[2] if known[1] == momenta._version else None

    def all_properties(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """Returns what `Coupling.energy` needs: the properties of all boxes of all ranks."""
        if self.coupling.cavity is None:
            return positions.new_zeros(0)
        return self.shard.all_gather(self.properties(positions, photon_q))

    def forces(
        self, positions: Tensor, photon_q: Tensor, pair_weight: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Returns the forces on atoms and photons. `pair_weight` multiplies the pair terms."""
        cache = self._cached(positions, photon_q)
        if cache is None or pair_weight not in cache.forces:
            graph = self.needs_graph(positions, photon_q)
            on_atoms, on_photons, values = self.evaluate(positions, photon_q, pair_weight, graph)
            cache = self._cache = cache or _Cache(positions, photon_q, graph, values, {})
            cache.forces[pair_weight] = on_atoms, on_photons
        return cache.forces[pair_weight]

    def evaluate(
        self, positions: Tensor, photon_q: Tensor, pair_weight: float, graph: bool
    ) -> tuple[Tensor, Tensor, CachedValues]:
        """Computes the forces, without the cache. With `graph`, they are differentiable."""
        on_atoms, on_photons, properties = self.coupling.forces(positions, photon_q, graph)
        energies = []
        for term in self.terms:
            on_atoms, energy = term.add_forces(positions, pair_weight, graph, on_atoms)
            energies.append(energy)
        on_atoms = torch.zeros_like(positions) if on_atoms is None else on_atoms
        return on_atoms, on_photons, CachedValues(properties, energies)

    def forces_in_field(self, positions: Tensor, photon_q: Tensor, field: Tensor) -> Tensor:
        """Returns the forces on this rank's atoms in an electric field [box, 3] at all boxes."""
        own = self.shard.scatter(field[None, None])
        graph = self.needs_graph(positions, photon_q, own)
        return self.coupling.dipole.gradient(positions, own, graph)[0]

    def remember(self, positions: Tensor, photon_q: Tensor, values: CachedValues) -> None:
        """Keeps what a fused or compiled step has found, for the observers of its state."""
        self._cache = _Cache(positions, photon_q, False, values, {})

    def needs_graph(self, positions: Tensor, photon_q: Tensor, *others: Tensor) -> bool:
        """Whether an input or a parameter needs a gradient, so that results must carry a graph."""
        if not torch.is_grad_enabled() or is_transformed():
            return False
        if self._requires_grad is None:
            self._requires_grad = self._probe(positions.detach(), photon_q.detach())
        return self._requires_grad or any(x.requires_grad for x in (positions, photon_q, *others))

    def _probe(self, positions: Tensor, photon_q: Tensor) -> bool:
        """Runs the user's code once, to see whether it reaches a tensor that needs a gradient."""
        if self._parameters and not self.shard.split:
            return True
        results = [term.energy(positions) for term in self._custom_terms]
        results += [self.coupling.properties(positions)] if self._custom_coupling else []
        if self.shard.split and leaves(*results, beyond=self._parameters):
            raise InputError(  # The gradient would hold only this rank's share.
                "with sharded boxes, a force field or dipole must hold each tensor that needs a "
                "gradient as its parameter or buffer"
            )
        if self._custom_coupling:
            everywhere = results[-1][:, :, :1].repeat(1, 1, self.shard.boxes, 1)
            results.append(self.coupling.energy(everywhere, photon_q))
        return bool(self._parameters) or any(x.requires_grad for x in results)

    def _cached(self, positions: Tensor, photon_q: Tensor) -> _Cache | None:
        cache = self._cache
        if cache and cache.positions is positions and cache.photon_q is photon_q:
            return cache if cache.graph == self.needs_graph(positions, photon_q) else None
        return None
