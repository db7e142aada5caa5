"""Sums rows into groups, with torch-scatter if it is installed."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import torch
from torch import Tensor

_TILE = 16  # rows in one matrix product


@cache
def _scatter() -> Callable[..., Tensor] | None:
    """Returns the `scatter` of torch-scatter, or None if that package cannot be used."""
    if not find_spec("torch_scatter"):
        return None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
            # Not `segment_csr`, whose second derivatives are wrong.
            return import_module("torch_scatter").scatter
    except (ImportError, OSError, RuntimeError) as error:  # as when built for another torch
        warnings.warn(f"torch-scatter cannot be loaded, so it is not used: {error}", stacklevel=2)
        return None


def sum_by(rows: Tensor, group: Tensor, groups: int) -> Tensor:
    """Adds up the rows `[row, ...]` that have the same `group` `[row]`, giving `[group, ...]`."""
    zeros = rows.new_zeros(groups, *rows.shape[1:])
    if scatter := _scatter():  # without `out`, its result would lack the batch axis of `torch.vmap`
        return scatter(rows, group, dim=0, out=zeros, reduce="sum")
    return zeros.index_add(0, group, rows)


def outer_sum_by(first: Tensor, second: Tensor, group: Tensor, groups: int) -> Tensor:
    """Sums the outer products of rows `[row, m]` and `[row, n]` by group, giving `[group, m, n]`.

    Large groups are padded with zeros and cut into tiles of equal length. The sum over a tile is
    then one matrix product, which is three times as fast.
    """
    if len(group) < groups * _TILE // 4:
        return sum_by(first[:, :, None] * second[:, None], group, groups)
    sizes, order = sum_by(torch.ones_like(group), group, groups), group.int().argsort(stable=True)
    tiles, total = (sizes + _TILE - 1) // _TILE, None
    if not group.is_cpu:  # Reading the number of tiles would wait for the device, so take a bound.
        total = len(group) // _TILE + groups
        tiles[-1:] += total - tiles.sum()
    padding = _TILE * tiles - sizes
    rank = torch.empty_like(order).scatter(0, order, torch.arange(len(order), device=order.device))
    slot = rank + (padding.cumsum(0) - padding)[group]
    owner = torch.repeat_interleave(tiles, output_size=total)
    left, right = (
        sum_by(rows, slot, _TILE * len(owner)).unflatten(0, (-1, _TILE)) for rows in (first, second)
    )
    return sum_by(left.mT @ right, owner, groups)
