"""Computes the Gaussian random numbers of `torchcav.noise.normal`, to rounding, in one pass."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.simd.functions import cos_sin_of_turns, logarithm, sqrt
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import inline, load, routine, store
from torchcav.kernels.cpu.threads import threaded
from torchcav.noise import SPLITMIX_CONSTANTS, Purpose, stream_key

_GOLDEN, _FIRST, _SECOND = (np.uint64(value % 2**64) for value in SPLITMIX_CONSTANTS)
_LEAST_PER_TASK = 4096  # numbers; fewer are not worth waking a thread


@inline
def _splitmix(seed: Any, index: int) -> Any:
    """Returns output number `index` of the SplitMix64 generator that starts from `seed`."""
    word = seed + np.uint64(index) * _GOLDEN
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Fills each box's row of `result` from its own stream, by the Box-Muller transform."""
    key, origin, beads, rows, result, scratch = job
    count, width = result.shape
    pairs, own = (width + 1) // 2, scratch[first]
    for n in range(first * count // len(scratch), stop * count // len(scratch)):
        replica = origin[0] + n // (beads * rows)
        bead, row = n // rows % beads, origin[1] + n % rows
        stream = _splitmix(np.uint64(key), (replica << 44) | (bead << 32) | row)
        for start in range(0, pairs, WIDTH):
            for lane in range(WIDTH):
                word = _splitmix(stream, start + lane + 1)
                own[0, lane] = np.int64(word >> np.uint64(32))
                own[1, lane] = np.int64(word & np.uint64(2**32 - 1))
            # The angle is shifted by half a turn to lie around zero; the minus sign undoes that.
            radius = 0.0 - sqrt(-2.0 * logarithm((load(own, 0) + 0.5) * 2.0**-32))
            cos, sin = cos_sin_of_turns(load(own, 1) * 2.0**-32 - 0.5)
            store(own, 0, radius * cos)
            store(own, 1, radius * sin)
            for lane in range(min(WIDTH, pairs - start)):
                result[n, start + lane] = own[0, lane]
            for lane in range(min(WIDTH, width - pairs - start)):
                result[n, pairs + start + lane] = own[1, lane]


_run = threaded(_worker)


def normal(
    seed: int, purpose: Purpose, step: int, shape: tuple[int, ...], origin: tuple[int, int] = (0, 0)
) -> Tensor:
    """Returns the numbers that `torchcav.noise.normal` gives for the same arguments."""
    result = torch.empty(shape, dtype=torch.float64, device="cpu")
    tasks = max(1, min(torch.get_num_threads(), result.numel() // _LEAST_PER_TASK))
    rows = result.numpy().reshape(math.prod(shape[:3]), math.prod(shape[3:]))
    scratch = result.new_empty(tasks, 2, WIDTH).numpy()
    job = stream_key(seed, purpose, step), origin, shape[1], shape[2], rows, scratch
    _run(tasks, job)
    return result
