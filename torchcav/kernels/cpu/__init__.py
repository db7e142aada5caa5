"""The CPU kernels, which Numba compiles. The module `kernels` is their entry point."""
