"""Estimates the time of the two force-field methods, so that a batch can get the faster one.

The formulas are fixed, so that a result never depends on the machine or on the number of threads.
Their unit is the time of one pair of sites with two images, in all lanes of the all-pairs method.
`benchmarks/box_sizes.py` shows how well they choose.
"""

import math

import numpy as np

from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.tables import Tables

_NEAREST_ONLY = 0.75  # a pair in a cell that is twice as wide as the cutoff
_FURTHER_IMAGE = 0.6  # one image of a pair, in the loop over all of them
_WAVE = 0.27  # a charge and a wave
_CLUSTER_PAIR = 0.7  # a site and a cluster
_SITE_IN_GROUP, _SITE_IN_CLUSTER = 10.0, 3.0  # the bonded terms, and moving the site into a lane
_CLUSTER_CALL = 800.0  # the further stages of a call


def _waves(tables: Tables) -> float:
    waves = tables.waves
    return _WAVE * len(waves.charged) * (len(waves.weights) + len(waves.columns) + 12)


def _acting(tables: Tables) -> tuple[int, int, int]:
    """Counts the sites that have a charge, that have a Lennard-Jones term, and that have both."""
    pairs = tables.pairs
    charged = pairs.charges != 0
    repelled = ((pairs.repulsion != 0) | (pairs.dispersion != 0)).any(1)[pairs.types]
    return int(charged.sum()), int(repelled.sum()), int((charged & repelled).sum())


def _images(tables: Tables) -> float:
    """Returns the mean number of a pair's images that lie within the cutoff."""
    return 4 / 3 * math.pi * tables.pairs.cutoff_squared**1.5 / math.prod(tables.waves.cell)


def all_pairs_time(tables: Tables) -> float:
    """Returns the time for WIDTH boxes with the all-pairs method."""
    pairs, sites = tables.pairs, len(tables.pairs.types)
    if len(pairs.shifts) == 1:
        charged, repelled, both = _acting(tables)
        real = _NEAREST_ONLY * (charged**2 + repelled**2 - both**2) / 2
    else:
        # A third image appears where two edges of the cell fit into a sphere of the cutoff.
        first, second, _ = sorted(tables.waves.cell)
        reach = 2 * pairs.cutoff_squared**0.5 / min(math.hypot(first, second), 2 * first)
        crowded = float(np.clip(8 * (reach - 1.01), 0, 1))
        real = sites**2 / 2 * (1 + crowded * _FURTHER_IMAGE * (len(pairs.shifts) + _images(tables)))
    return real + _waves(tables) + _SITE_IN_GROUP * sites


def clusters_time(tables: Tables, boxes: int) -> float:
    """Returns the time for this many boxes with clusters."""
    pairs, cutoff, volume = tables.pairs, tables.pairs.cutoff_squared**0.5, tables.waves.cell.prod()
    charged, repelled, both = _acting(tables)
    either = charged + repelled - both
    real = 0.0
    for sites in filter(None, (either,) if 2 * both > either else (charged, repelled)):
        # A site meets each cluster whose bounding box, taken as a cube, is within its cutoff.
        count = math.ceil(sites / WIDTH)
        edge = 0.9 * (volume / count) ** (1 / 3)
        near = edge**3 + 6 * edge**2 * cutoff + 3 * math.pi * edge * cutoff**2
        real += _CLUSTER_PAIR * sites * (count + 1) / 2 * (near / volume + _images(tables))
    # The pairs within molecules have a molecule in each lane, and so few molecules waste lanes.
    molecules = len(np.unique(pairs.molecule_end))
    within = len(pairs.weights) / molecules * math.ceil(molecules / WIDTH)
    within *= 1 + _FURTHER_IMAGE * len(pairs.shifts)
    each = real + within + 1.3 * _waves(tables) / WIDTH + _SITE_IN_CLUSTER * len(pairs.types)
    return _CLUSTER_CALL + boxes * each
