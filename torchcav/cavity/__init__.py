"""Photon modes and their coupling to the boxes' dipoles."""
