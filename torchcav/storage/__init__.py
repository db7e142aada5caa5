"""What a run stores: its frames and checkpoints, and their export as CSV, XYZ or H5MD."""
