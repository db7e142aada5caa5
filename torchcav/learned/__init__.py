"""Dipole and energy surfaces learned from quantum chemistry. Only `network` loads e3nn."""
