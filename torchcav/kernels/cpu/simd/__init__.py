"""A Numba type for SIMD vectors of 16 numbers (lanes), and the arithmetic on it."""
