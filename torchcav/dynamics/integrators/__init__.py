"""Time steps: velocity Verlet in torch, and its fused and compiled forms."""
