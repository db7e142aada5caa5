"""Dipole and energy surfaces that neural networks have learned from quantum chemistry.

Only the module `network` imports e3nn, which is slow to load.
"""
