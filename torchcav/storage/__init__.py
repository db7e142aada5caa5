"""Writes and reads the frames and checkpoints of a run, and exports them as CSV, XYZ or H5MD."""
