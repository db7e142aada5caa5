"""The real-space pair terms within molecules, and those between all molecules of a small box."""

from functools import cache
from typing import Any

import torch
import warp as wp
from torch import Tensor

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.pair_terms import pair_functions
from torchcav.kernels.gpu.terms.variant import Variant, parts_struct, sites_struct

# A GPU needs some 100,000 threads, which is far more than a cavity has sites. More parts than these
# would cost more in memory traffic than they gain.
_LEAST_PARTNERS, _MOST_PARTS = 7, 64


@cache
def _tasks(variant: Variant) -> tuple[Task, Task]:
    (real, _, vec3, vec4), tangent, by_type = variant.types(), variant.tangent, variant.by_type
    terms_struct, constants, one_image, all_images, added = pair_functions(variant)
    Parts, store = parts_struct(variant)

    @wp.struct
    class Pairs:
        terms: terms_struct
        sites: sites_struct(variant)
        molecules: wp.array[wp.vec3i]  # [site]: see `_molecules`
        partners: int  # of one part
        offsets: wp.array[vec3]
        shares: wp.array[vec4]  # `ForceFieldTables.within_molecules`
        parts: Parts

    @wp.func(inline=True)
    def relative_move(data: Pairs, own: int, other: int) -> vec3:
        if wp.static(tangent):
            return data.sites.moves[own] - data.sites.moves[other]
        else:
            return vec3()

    @task
    def between_molecules(data: Pairs, index: int) -> None:
        count, per_box = data.sites.placed.shape[0], data.sites.per_box
        own, first = index % count, index // count * data.partners
        site = own % per_box
        here, molecule, kind = data.sites.placed[own], data.molecules[site], data.terms.types[site]
        total = vec4()
        for partner in range(first, wp.min(first + data.partners, per_box)):
            if partner < molecule[0] or partner >= molecule[1]:
                other = own - site + partner
                there = data.sites.placed[other]
                arm = vec3(here[0] - there[0], here[1] - there[1], here[2] - there[2])
                partner_type = data.terms.types[partner]
                k = constants(data.terms, here[3] * there[3], kind, partner_type)
                pair = all_images(data.terms, k, arm, relative_move(data, own, other), False)
                total = added(total, pair, data.parts, index, partner_type)
        store(data.parts, index, total)

    @task
    def within_molecules(data: Pairs, own: int) -> None:
        site, total = own % data.sites.per_box, vec4()
        molecule, kind = data.molecules[site], data.terms.types[site]
        for partner in range(molecule[0], molecule[1]):
            if partner != site:
                other = own - site + partner
                low, high = wp.min(site, partner), wp.max(site, partner)
                share = data.shares[data.molecules[low][2] + high - low - 1]
                arm, move = data.offsets[own] - data.offsets[other], relative_move(data, own, other)
                product = data.sites.placed[own][3] * data.sites.placed[other][3]
                k = constants(data.terms, product, kind, data.terms.types[partner])
                pair = all_images(data.terms, k, arm, move, True)
                counted = wp.cw_mul(k, vec4(share[1], real(1.0), share[0], share[0]))
                counted += vec4(real(0.0), real(0.0), share[2], share[3])
                if wp.length_sq(arm) >= data.terms.cutoff_squared:
                    # Only the share that reciprocal space has counted too much remains.
                    excess = product * (share[1] - real(1.0))
                    counted = vec4(excess, real(0.0), real(0.0), real(0.0))
                direct = one_image(data.terms, counted, arm, move)
                if wp.static(by_type):  # A pair's own coefficients do not belong to its types.
                    direct[5] = wp.where(share[0] == real(0.0), real(0.0), direct[5])
                    direct[6] = wp.where(share[0] == real(0.0), real(0.0), direct[6])
                pair += direct
                total = added(total, pair, data.parts, own, data.terms.types[partner])
        store(data.parts, own, total)

    return between_molecules, within_molecules


def _molecules(batch: Batch) -> Tensor:
    """For each site: the first site of its molecule, the end of that, and its own first pair."""
    molecule = batch.tables.molecule
    starts, ends = (torch.searchsorted(molecule, molecule, right=x) for x in (False, True))
    later = ends - torch.arange(len(molecule), device="cpu") - 1
    return batch.table(torch.stack((starts, ends, later.cumsum(0) - later), 1))


class WithinMolecules:
    """A `Method` for the pairs within molecules, and for their images.

    Attributes:
        offsets: each site's position relative to its molecule, [box · site, 3]. The task that
            places the sites fills it.
    """

    parts = 1

    def __init__(self, batch: Batch, terms: Any) -> None:
        self._batch, self._terms, self.offsets = batch, terms, batch.reals(batch.count, 3)

    def stages(self, parts: Any) -> list[Stage]:
        batch = self._batch
        work = _tasks(batch.variant)[1].work(
            batch.count,
            terms=self._terms,
            sites=batch.sites,
            molecules=_molecules(batch),
            offsets=self.offsets,
            shares=batch.table(batch.tables.within_molecules()),
            parts=parts,
        )
        return [[], [work]]


class AllPairs:
    """A `Method` that visits all pairs of sites in different molecules, with all their images."""

    def __init__(self, batch: Batch, terms: Any) -> None:
        self._batch, self._terms = batch, terms
        self._partners = max(_LEAST_PARTNERS, -(-batch.per_box // _MOST_PARTS))
        self.parts = -(-batch.per_box // self._partners)

    def stages(self, parts: Any) -> list[Stage]:
        batch = self._batch
        work = _tasks(batch.variant)[0].work(
            self.parts * batch.count,
            terms=self._terms,
            sites=batch.sites,
            molecules=_molecules(batch),
            partners=self._partners,
            parts=parts,
        )
        return [[], [work]]
