"""The kernel of learned surfaces, with one atom in each lane.

`torchcav.kernels.surface_interface` explains the density, its kinds and the program. Here, a centre
is an atom whose network is being evaluated. A slot holds one neighbour of each of WIDTH centres.

`copies` and `pairs` are a second method, for boxes with many copies of small molecules.
"""
