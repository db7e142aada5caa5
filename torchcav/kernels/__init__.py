"""Fused CPU kernels in Numba, and the autograd operator that stands them in for torch code.

All boxes share one topology, so each SIMD lane holds one box: no gathers, no neighbour lists,
no horizontal sums. A box's result depends on neither its lane nor its thread.
"""
