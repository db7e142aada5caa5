"""Random numbers without a state: each is a hash of the seed and of where and when it is used.

So noise can be replayed, needs no place in a checkpoint, is the same on every device, and
does not depend on how many replicas or boxes share a batch. The generator is SplitMix64
(Steele, Lea and Flood, OOPSLA 2014), with one stream for each row of the result.
"""

import math
from enum import IntEnum
from typing import TypeVar

import torch
from torch import Tensor

Word = TypeVar("Word", int, Tensor)

SPLITMIX_CONSTANTS = _GOLDEN, _FIRST, _SECOND = tuple(
    bits - 2**64 for bits in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


class Purpose(IntEnum):
    """What the noise is for. The numbers enter the hash: changing one changes every result."""

    SITES = 1
    ORIENTATIONS = 2
    ATOM_MOMENTA = 3
    PHOTON_MOMENTA = 4
    PHOTON_COORDINATES = 5
    ATOM_BATH = 6
    PHOTON_BATH = 7
    PROBE = 8
    EDGE_BATH = 9


def _wrap(word: Word) -> Word:
    """Turns a Python integer into the int64 with the same low bits. Tensors do so themselves."""
    return (word + 2**63) % 2**64 - 2**63 if isinstance(word, int) else word


def _high_bits(word: Word, dropped: int) -> Word:
    return (word >> dropped) & (2 ** (64 - dropped) - 1)


def splitmix(seed: Word, index: Word) -> Word:
    """Returns output `index`, counted from 1, of the SplitMix64 stream that starts at `seed`."""
    word = _wrap(seed + index * _GOLDEN)
    word = _wrap((word ^ _high_bits(word, 30)) * _FIRST)
    word = _wrap((word ^ _high_bits(word, 27)) * _SECOND)
    return word ^ _high_bits(word, 31)


def stream_key(seed: int, purpose: Purpose, step: int) -> int:
    """Returns the key from which all numbers for this purpose and this step are derived."""
    return splitmix(splitmix(splitmix(seed, 1), int(purpose)), step)


def normal(
    seed: int,
    purpose: Purpose,
    step: int,
    shape: tuple[int, ...],
    origin: tuple[int, int] = (0, 0),
    *,
    device: torch.device,
) -> Tensor:
    """Returns standard normal float64 numbers, of `shape` = [replica, bead, box or mode, ...].

    Args:
        origin: the numbers of the first replica and of the first box. A rank that holds a part of
            the system so gets the same noise for it as a single process would.
    """
    key = stream_key(seed, purpose, step)
    replica, bead, row = (
        torch.arange(first, first + size, device=device)
        for first, size in zip((origin[0], 0, origin[1]), shape, strict=False)
    )
    rows = (replica[:, None, None] << 44) | (bead[:, None] << 32) | row
    streams = splitmix(torch.full((), key, device=device), rows)
    width = math.prod(shape[3:])
    words = splitmix(streams[..., None], torch.arange(1, (width + 1) // 2 + 1, device=device))
    # Box-Muller on the two halves of each word.
    radius = ((_high_bits(words, 32).double() + 0.5) * 2.0**-32).log_().mul_(-2).sqrt_()
    angle = (words & (2**32 - 1)).double() * (2 * math.pi * 2.0**-32)
    pairs = torch.cat((radius * angle.cos(), radius * angle.sin()), dim=-1)
    return pairs[..., :width].reshape(shape)
