"""Computes the Gaussian random numbers of `torchcav.noise.normal`, to rounding, one to a thread."""

import math

import torch
import warp as wp
from torch import Tensor

from torchcav.kernels.gpu.launch import Launch, Program, filled, task
from torchcav.noise import SPLITMIX_CONSTANTS, Purpose, splitmix

_GOLDEN, _FIRST, _SECOND = (wp.uint64(value % 2**64) for value in SPLITMIX_CONSTANTS)
_UNIT, _ANGLE_UNIT, _QUARTER_TURN = 2.0**-32, math.tau * 2.0**-32, math.pi / 2
u64, f64 = wp.uint64, wp.float64


@wp.struct
class Noise:
    key: u64  # of the seed and the purpose
    origin: wp.vec2i  # the numbers of the first replica and of the first row
    replicas: int  # Further replicas repeat the noise of these.
    width: int  # the numbers in a row


def noise_for(
    seed: int, purpose: Purpose, origin: tuple[int, int], replicas: int, width: int
) -> Noise:
    """Returns the struct from which `gaussian` draws."""
    key = splitmix(splitmix(seed, 1), int(purpose)) % 2**64
    return filled(Noise, key=key, origin=origin, replicas=replicas, width=width)


@wp.func(inline=True)
def _splitmix(seed: u64, index: u64) -> u64:
    word = seed + index * _GOLDEN
    word = (word ^ (word >> u64(30))) * _FIRST
    word = (word ^ (word >> u64(27))) * _SECOND
    return word ^ (word >> u64(31))


@wp.func(inline=True)
def gaussian(noise: Noise, step: wp.int64, place: wp.vec4i) -> f64:
    """Returns the number at the index `place` of [replica, bead, row, column], by Box-Muller."""
    replica, row = u64(place[0] % noise.replicas + noise.origin[0]), u64(place[2] + noise.origin[1])
    index = (replica << u64(44)) | (u64(place[1]) << u64(32)) | row
    pairs = (noise.width + 1) // 2
    word = _splitmix(_splitmix(_splitmix(noise.key, u64(step)), index), u64(place[3] % pairs + 1))
    radius = wp.sqrt(f64(-2.0) * wp.log((f64(word >> u64(32)) + f64(0.5)) * f64(_UNIT)))
    angle = f64(wp.uint32(word)) * f64(_ANGLE_UNIT)
    return radius * wp.cos(wp.where(place[3] < pairs, angle, angle - f64(_QUARTER_TURN)))


@wp.func(inline=True)
def place_of(values: wp.array4d[f64], index: int, beads: int) -> wp.vec4i:
    """Turns a thread's index into one of [replica, bead, row, column], counting this many beads."""
    column, rest = index % values.shape[3], index // values.shape[3]
    row, group = rest % values.shape[2], rest // values.shape[2]
    return wp.vec4i(group // beads, group % beads, row, column)


@wp.struct
class Drawing:
    noise: Noise
    step: wp.int64
    result: wp.array4d[f64]


@task
def _draw(data: Drawing, index: int) -> None:
    at = place_of(data.result, index, data.result.shape[1])
    data.result[at[0], at[1], at[2], at[3]] = gaussian(data.noise, data.step, at)


def normal(
    device: torch.device,
    seed: int,
    purpose: Purpose,
    step: int,
    shape: tuple[int, ...],
    origin: tuple[int, int] = (0, 0),
) -> Tensor:
    """Returns the numbers that `torchcav.noise.normal` gives for the same arguments."""
    result, width = torch.empty(shape, dtype=torch.float64, device=device), math.prod(shape[3:])
    if result.numel():
        noise, rows = noise_for(seed, purpose, origin, shape[0], width), result.view(*shape[:3], -1)
        work = _draw.work(result.numel(), noise=noise, step=step, result=rows)
        Program([Launch([work], device)], device).run()
    return result
