"""Checks a config, and carries it out as a stored run with checkpoints and a log."""
