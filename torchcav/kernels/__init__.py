"""Fused CPU kernels in Numba, and the autograd operator that stands them in for torch code.

Small boxes share one topology, so each SIMD lane holds one box. A large box fills the lanes with
its own sites. Either way, a box's result depends on neither the other boxes nor the threads.
"""
