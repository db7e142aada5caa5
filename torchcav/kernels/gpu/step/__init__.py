"""The tasks of the fused step, and the loop that launches them."""
