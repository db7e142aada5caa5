"""Stored start states, and the bridge to ASE's atoms and calculators. ASE is imported on use."""
