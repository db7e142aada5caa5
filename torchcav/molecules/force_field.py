"""The sum of the force-field terms, on the fused kernels or in plain torch."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.kernels.autograd import Operator
from torchcav.kernels.interface import Kernel
from torchcav.kernels.tables import BondedTable, PairTable, SiteTable, Tables, WaveTable
from torchcav.molecules.bonded import Angles, Bonds, Dihedrals
from torchcav.molecules.chunks import in_chunks
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.ewald_accuracy import screening_polynomials
from torchcav.molecules.far_images import far_table
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.sites import VirtualSites
from torchcav.parameters import Slots, derived, is_stock, is_transformed
from torchcav.state import check_positions

LEAST_FOR_CLUSTERS = 300  # sites in a box, from which on it fills the kernel's lanes by itself
_MOST_INTERNAL = 0.05  # of all pairs: more mean a few large molecules, which cannot fill lanes

# Elements in the largest temporary of one chunk of boxes on the plain path.
_CHUNK_ELEMENTS = {"cpu": 2**19}
_ACCELERATOR_CHUNK_ELEMENTS = 2**24
_BONDED = "bonds.", "angles.", "dihedrals."


class ForceField(nn.Module):
    """Positions [..., atom, 3] of whole molecules, in bohr → energy [...], in hartree.

    Plain torch defines the energy. While `fused` is true, the kernels stand in for it on a CPU,
    unless a term has been replaced by another kind of module, or the energy is to be
    differentiated by a parameter.
    """

    def __init__(
        self,
        bonds: Bonds,
        angles: Angles,
        dihedrals: Dihedrals,
        lennard_jones: LennardJones,
        coulomb: Ewald,
    ) -> None:
        super().__init__()
        self.bonds, self.angles, self.dihedrals = bonds, angles, dihedrals
        self.lennard_jones, self.coulomb = lennard_jones, coulomb
        self.pairs = coulomb.pairs
        self.fused = True

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, self.pairs.atoms)
        operator, tracked = self.operator(), torch.is_grad_enabled()
        if operator is None or (tracked and any(p.requires_grad for p in operator.parameters)):
            return self._in_chunks(positions)
        if tracked and positions.requires_grad:
            return operator.energy(positions)
        return operator.kernel.energy(positions)

    def weighted(self, positions: Tensor, pair_weight: float) -> Tensor:
        """The plain energy, with a factor on Lennard-Jones and Coulomb."""
        return self._in_chunks(positions, pair_weight) if pair_weight else self._bonded(positions)

    def _terms_holding(
        self,
        slots: Slots,
        pair_weight: float,
        positions: Tensor,
        values: Sequence[Tensor],
        matter: Sequence[bool],
    ) -> Tensor:
        """The plain energy with other parameters, or just that of the bonded terms if they do."""
        names = [name for name, _ in self.named_parameters()]
        bonded = all(n.startswith(_BONDED) for n in compress(names, matter))
        return slots.call(self._plain, positions, 0.0 if bonded else pair_weight, values=values)

    def _bonded(self, positions: Tensor) -> Tensor:
        return self.bonds(positions) + self.angles(positions) + self.dihedrals(positions)

    def _plain(self, positions: Tensor, pair_weight: float = 1.0) -> Tensor:
        energy = self._bonded(positions)
        if pair_weight:
            distances = self.pairs(positions)
            for term in (self.lennard_jones, self.coulomb):
                shares = is_stock(term, LennardJones, Ewald)
                part = term(positions, distances) if shares else term(positions)
                energy = energy + pair_weight * part
        return energy

    def _in_chunks(self, positions: Tensor, pair_weight: float = 1.0) -> Tensor:
        """The plain energy, with the graph of one chunk of boxes alive at a time."""
        per_box = self.pairs.per_box + 1
        budget = _CHUNK_ELEMENTS.get(positions.device.type, _ACCELERATOR_CHUNK_ELEMENTS)
        boxes = positions.reshape(-1, *positions.shape[-2:])
        plain = partial(self._plain, pair_weight=pair_weight)
        energies = in_chunks(self, plain, boxes, budget // per_box, again=True)
        return energies.reshape(positions.shape[:-2])

    def kernel(self) -> Kernel | None:
        """The kernel for the present parameters, if it computes just what `forward` does."""
        return None if is_transformed() else self._kernel()

    def operator(self, pair_weight: float = 1.0) -> Operator | None:
        """The kernel behind autograd."""
        kernel = self.kernel()
        return None if kernel is None else self._operator(kernel, pair_weight)

    @derived
    def _operator(self, kernel: Kernel, pair_weight: float) -> Operator:
        slots = Slots(self, buffers=False)
        plain = partial(self._terms_holding, slots, pair_weight)
        return Operator(kernel, plain, slots.tensors, pair_weight)

    @derived
    def _kernel(self) -> Kernel | None:
        parts = self, self.bonds, self.angles, self.dihedrals, self.lennard_jones, self.coulomb
        classes = ForceField, Bonds, Angles, Dihedrals, LennardJones, Ewald
        if not (self.fused and self.pairs.cell.is_cpu and all(map(is_stock, parts, classes))):
            return None
        if self.pairs.sites and not is_stock(self.pairs.sites, VirtualSites):
            return None
        # Numba loads only when a kernel is needed.
        from torchcav.kernels.fused import FusedKernel
        from torchcav.kernels.large_box import LargeBoxKernel
        from torchcav.kernels.large_tables import large_tables

        with torch.no_grad():
            tables = self._tables()
        sites, mesh = len(self.pairs.molecule), self.coulomb.mesh
        spread_out = self.pairs.internal <= _MOST_INTERNAL * sites**2 / 2
        if mesh or (sites >= LEAST_FOR_CLUSTERS and spread_out):
            large = large_tables(tables, (mesh.order, mesh.influence.numpy()) if mesh else None)
            if large:
                return LargeBoxKernel(large)
        return None if mesh else FusedKernel(tables)

    def _tables(self) -> Tables:
        pairs, coulomb = self.pairs, self.coulomb

        def reals(values: Tensor) -> np.ndarray:
            return values.to(pairs.precision).contiguous().numpy()

        charges = reals(coulomb.charges[coulomb.types])
        exact = pairs.precision == torch.float64
        screening, screening_slope = screening_polynomials(coulomb.alpha, pairs.cutoff, exact)
        repulsion, dispersion = self.lennard_jones.coefficients()
        factors = torch.outer(coulomb.charges, coulomb.charges), repulsion, dispersion
        form = self.lennard_jones.power, coulomb.alpha, pairs.shortest_edge / 2, pairs.cutoff
        far = far_table(torch.stack(factors, -1).flatten(0, 1).numpy(), *form, exact)
        # The kernel's columns all start at nz = 0, so the zero wave is there, with no weight.
        waves = np.vstack(([0, 0, 0], coulomb.waves.numpy()))
        columns, heights = np.unique(waves[:, :2], axis=0, return_counts=True)
        weights = coulomb.weights(coulomb.waves) * 2 ** coulomb.waves.count_nonzero(dim=1)
        sites = SiteTable(np.indices((len(charges), 2))[0], np.ones(len(charges)))
        if pairs.sites:
            sites = SiteTable(pairs.sites.terms[:, :2].numpy().copy(), pairs.sites.shares().numpy())
        charged = np.flatnonzero(charges)
        return Tables(
            BondedTable(
                self.bonds.atoms.numpy(),
                self.bonds.constants().numpy(),
                self.angles.atoms.numpy(),
                self.angles.constants().numpy(),
                self.dihedrals.atoms.numpy(),
                self.dihedrals.constants().numpy(),
            ),
            sites,
            PairTable(
                reals(pairs.cell),
                pairs.cutoff**2,
                reals(pairs.shifts),
                torch.searchsorted(pairs.molecule, pairs.molecule, right=True).numpy(),
                coulomb.types.numpy(),
                charges,
                reals(repulsion),
                reals(dispersion),
                self.lennard_jones.power,
                reals(pairs.weights),
                screening.astype(charges.dtype),
                screening_slope.astype(charges.dtype),
                far.astype(charges.dtype),
            ),
            WaveTable(
                pairs.cell.numpy(),
                charged,
                charges[charged],
                int(waves.max()) + 1,
                np.column_stack((columns, heights)),
                reals(torch.cat((weights.new_zeros(1), weights))),
            ),
            float(coulomb.constant() + self.lennard_jones.constant()),
        )
