"""The protocol of a stored run: equilibration, trajectories and checkpoints."""
