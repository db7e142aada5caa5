"""Spectra, photon energies, linear response, transport and their plots."""
