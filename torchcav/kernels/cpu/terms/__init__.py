"""The terms of the force field, written for SIMD vectors."""
