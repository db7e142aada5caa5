"""The variants in which the force field's tasks are compiled, and the data that they all share."""

from functools import cache
from typing import Any, NamedTuple

import torch
import warp as wp


class Variant(NamedTuple):
    """What the tasks compute, and in which precision."""

    precision: torch.dtype  # the type of the pair terms
    tangent: bool  # whether they give Hessian-vector products in place of gradients
    by_type: bool = False  # whether they also add up each site's pair terms by its partners' types
    switch: int = 0  # `Switch.number` of the Lennard-Jones term, or 0 for none

    def types(self) -> tuple[Any, Any, Any, Any]:
        """Returns Warp's type for a number of the pair terms, and for 2, 3 and 4 of them."""
        if self.precision == torch.float64:
            return wp.float64, wp.vec2d, wp.vec3d, wp.vec4d
        return wp.float32, wp.vec2f, wp.vec3f, wp.vec4f


@cache
def sites_struct(variant: Variant) -> Any:
    """Returns the struct for the sites of all boxes, which are numbered through the batch."""
    _, _, vec3, vec4 = variant.types()

    @wp.struct
    class Sites:
        placed: wp.array[vec4]  # the position, folded into the cell, and the charge
        moves: wp.array[vec3]  # the vector of a Hessian-vector product
        per_box: int

    return Sites


@cache
def parts_struct(variant: Variant) -> tuple[Any, Any]:
    """Returns the struct for some parts of all sites, and the function that stores one part."""
    real, _, vec3, vec4 = variant.types()

    @wp.struct
    class Parts:
        gradients: wp.array[vec3]  # [part · box · site]
        energies: wp.array[real]  # the same, or empty if no energy is wanted
        terms: wp.array2d[
            vec3
        ]  # [part · box · site, type]: see `pair_terms`; empty unless `by_type`

    # The energy is computed whether or not it is stored. If the loops came in two forms, the
    # compiler could round their forces differently, and observing a run would change it.
    @wp.func(inline=True)
    def store(parts: Parts, index: int, total: vec4) -> None:
        parts.gradients[index] = vec3(total[0], total[1], total[2])
        if parts.energies.shape[0] > 0:
            parts.energies[index] = real(0.5) * total[3]  # Each pair is seen from both its sites.

    return Parts, store
