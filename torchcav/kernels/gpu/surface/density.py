"""Expands the density of each centre's neighbours, and carries its gradient back to the atoms.

A thread takes one radial function for one kind of neighbour of one centre. The gradient by an
atom's position comes from its own density and from those of its neighbours. Its threads read both,
so that no thread adds to the sum of another.
"""

from functools import cache
from typing import Any

import warp as wp

from torchcav.kernels.gpu.launch import Task, task
from torchcav.kernels.gpu.surface.neighbours import (
    Neighbours,
    candidate,
    candidates,
    is_inside,
    nearest_image,
)
from torchcav.kernels.gpu.surface.numbers import arithmetic
from torchcav.kernels.gpu.terms.variant import Variant

f64 = wp.float64


@cache
def _angular(variant: Variant) -> tuple[Any, Any, Any, Any]:
    """Returns the types of 3 and of 16 numbers, the harmonics, and their weighted gradient."""
    real, _, paired, times, _ = arithmetic(variant)
    Three, Sixteen = (wp.types.matrix((n, 1 + variant.tangent), real) for n in (3, 16))

    @wp.func(inline=True)
    def harmonics(unit: Three, count: int) -> Sixteen:
        x, y, z, found = unit[0], unit[1], unit[2], Sixteen()
        xx, yy, zz = times(x, x), times(y, y), times(z, z)
        found[0] = paired(real(1.0), real(0.0))
        found[1] = x
        found[2] = y
        found[3] = z
        found[4] = times(x, z)
        found[5] = times(x, y)
        found[6] = real(2.0) * yy - xx - zz
        found[7] = times(y, z)
        found[8] = zz - xx
        if count > 9:
            found[9] = times(x, real(3.0) * zz - xx)
            found[10] = times(x, times(y, z))
            found[11] = times(x, real(4.0) * yy - xx - zz)
            found[12] = times(y, real(2.0) * yy - real(3.0) * (xx + zz))
            found[13] = times(z, real(4.0) * yy - xx - zz)
            found[14] = times(y, zz - xx)
            found[15] = times(z, zz - real(3.0) * xx)
        return found

    @wp.func(inline=True)
    def gradient(unit: Three, w: Sixteen, count: int) -> Three:
        x, y, z, two, three = unit[0], unit[1], unit[2], real(2.0), real(3.0)
        by_x = w[1] + times(w[4], z) + times(w[5], y) - two * times(w[6] + w[8], x)
        by_y = w[2] + times(w[5], x) + real(4.0) * times(w[6], y) + times(w[7], z)
        by_z = w[3] + times(w[4], x) + times(w[7], y) + two * times(w[8] - w[6], z)
        if count > 9:
            a, b, c, d, e, f, g = (
                three * w[9],
                w[10],
                w[11],
                three * w[12],
                w[13],
                w[14],
                three * w[15],
            )
            xx, yy, zz = times(x, x), real(4.0) * times(y, y), times(z, z)
            xy, yz, xz = times(x, y), times(y, z), times(x, z)
            by_x += times(a, zz - xx) + times(b, yz) + times(c, yy - three * xx - zz)
            by_x -= two * (times(d + f, xy) + times(e + g, xz))
            by_y += times(b, xz) + real(8.0) * (times(c, xy) + times(e, yz))
            by_y += times(d, real(0.5) * yy - xx - zz) + times(f, zz - xx)
            by_z += times(g, zz - xx) + times(b, xy) + times(e, yy - xx - three * zz)
            by_z += two * (times(a - c, xz) + times(f - d, yz))
        found = Three()
        found[0] = by_x
        found[1] = by_y
        found[2] = by_z
        return found

    return Three, Sixteen, harmonics, gradient


@cache
def density_task(variant: Variant, backward: bool) -> Task:
    """Returns the task that fills the density or, if `backward`, the parts of the gradient."""
    (real, number, paired, times, applied), tangent = arithmetic(variant), variant.tangent
    (Three, Sixteen, harmonics, gradient), vec3 = _angular(variant), variant.types()[2]

    @wp.struct
    class Density:
        neighbours: Neighbours
        moves: wp.array[wp.vec3d]  # [centre]: the direction of the tangent variant
        density: wp.array4d[number]  # [kind, harmonic, radial function, centre], or the gradient
        parts: wp.array[vec3]  # [kind · radial function · centre]
        cutoff_squared: f64
        softening: real
        rate: real  # the phase at an infinite distance

    @wp.func(inline=True)
    def over(x: number) -> number:
        inverse = real(1.0) / x[0]
        return applied(x, inverse, -inverse * inverse)

    @wp.func(inline=True)
    def radial(data: Density, order: int, length: number) -> tuple[number, number]:
        """Returns a radial function and its derivative."""
        one, soft = paired(real(1.0), real(0.0)), data.softening
        square, over_cutoff = times(length, length), real(1.0) / real(data.cutoff_squared)
        reach, damping = square * over_cutoff, over(one + square / (soft * soft))
        fade, over_longer = one - times(reach, reach), over(length + one * soft)
        common, rate = times(times(fade, fade), damping), data.rate * real(order)
        fall = reach * (real(12.0) * over_cutoff) + times(fade, damping) * (
            real(2.0) / (soft * soft)
        )
        phase, turn = (
            times(length, over_longer) * rate,
            times(over_longer, over_longer) * rate * soft,
        )
        cos, sin = wp.cos(phase[0]), wp.sin(phase[0])
        cosine, sine = applied(phase, cos, -sin), applied(phase, sin, cos)
        slope = times(times(sine, turn), fade) + times(times(cosine, length), fall)
        return times(common, times(cosine, fade)), -times(common, slope)

    @wp.func(inline=True)
    def term(data: Density, own: wp.vec3i, other: wp.vec2i, arm: wp.vec3d) -> Sixteen:
        """Returns what one neighbour adds. `own` and `other` are each a centre and a kind."""
        unit, square, count, move = Three(), number(), data.density.shape[1], wp.vec3d()
        if wp.static(tangent):
            move = data.moves[other[0]] - data.moves[own[0]]
        for axis in range(3):
            unit[axis] = paired(real(arm[axis]), real(move[axis]))
            square += times(unit[axis], unit[axis])
        root = wp.sqrt(square[0])
        length = applied(square, root, real(0.5) / root)
        inverse = over(length)
        for axis in range(3):
            unit[axis] = times(unit[axis], inverse)
        value, slope = radial(data, own[2], length)
        shapes, found = harmonics(unit, count), Sixteen()
        if wp.static(not backward):
            for n in range(16):
                found[n] = times(shapes[n], value)
        else:
            weights, outward = Sixteen(), number()
            for n in range(16):
                if n < count:  # Seen from the neighbour, a harmonic of odd degree changes its sign.
                    sign = real(wp.static(-1.0 if 1 <= n < 4 or n >= 9 else 1.0))
                    theirs = sign * data.density[other[1], n, own[2], other[0]]
                    weights[n] = data.density[own[1], n, own[2], own[0]] + theirs
                    outward += times(weights[n], shapes[n])
            turning, across = gradient(unit, weights, count), times(value, inverse)
            along = (
                times(unit[0], turning[0]) + times(unit[1], turning[1]) + times(unit[2], turning[2])
            )
            stretch = times(outward, slope) - times(along, across)
            for axis in range(3):
                found[axis] = -times(turning[axis], across) - times(unit[axis], stretch)
        return found

    @task
    def density(data: Density, index: int) -> None:
        centres, atoms = data.density.shape[3], data.neighbours.element.shape[0]
        centre, order = index % centres, index // centres % data.density.shape[2]
        kind, atom, total = index // centres // data.density.shape[2], centre % atoms, Sixteen()
        inside, own = is_inside(data.neighbours, kind), wp.vec3i(centre, kind, order)
        seen_as = int(data.neighbours.element[atom])
        if data.neighbours.environment:
            seen_as = 2 * seen_as + kind % 2
        for step in range(candidates(data.neighbours, centre, kind)):
            other = candidate(data.neighbours, centre, kind, step)
            direct = data.neighbours.placed[centre - atom + other] - data.neighbours.placed[centre]
            nearest = wp.where(inside, wp.vec3d(), nearest_image(data.neighbours, direct))
            together = data.neighbours.molecule[other] == data.neighbours.molecule[atom]
            for shift in range(wp.where(inside, 1, data.neighbours.near_shifts)):
                images = wp.where(inside, nearest, nearest + data.neighbours.shifts[shift])
                arm = direct + images * data.neighbours.cell
                counts = inside or not together or wp.length_sq(images) != f64(0.0)
                if counts and wp.length_sq(arm) < data.cutoff_squared:
                    total += term(data, own, wp.vec2i(centre - atom + other, seen_as), arm)
        if wp.static(backward):
            last = wp.static(int(tangent))
            data.parts[index] = vec3(total[0, last], total[1, last], total[2, last])
        else:
            for n in range(16):
                if n < data.density.shape[1]:
                    data.density[kind, n, order, centre] = total[n]
            if index < data.neighbours.stale.shape[0]:
                data.neighbours.stale[index] = 0

    return density
