"""Spectra, energies and plots, from arrays."""
