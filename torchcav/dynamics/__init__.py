"""Molecular dynamics: forces, time steps, baths and drives, start states, and gradients."""
