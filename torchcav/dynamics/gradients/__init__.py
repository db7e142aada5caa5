"""Gradients through long trajectories, in bounded memory."""
