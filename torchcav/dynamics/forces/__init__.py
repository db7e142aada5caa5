"""Energies and forces: the terms of the potential, and the light-matter coupling."""
