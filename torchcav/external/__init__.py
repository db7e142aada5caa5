"""Torch models from other packages, as the potential energy or the dipole of a simulation."""
