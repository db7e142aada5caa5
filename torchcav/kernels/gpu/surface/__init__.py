"""The tasks that compute a learned surface.

`torchcav.kernels.surface_interface` explains the density, its kinds and the program. Here, a centre
is an atom whose network is being evaluated, and the centres are numbered through all boxes. The
memory of the program is [row, centre], so that neighbouring threads read neighbouring numbers.
"""
