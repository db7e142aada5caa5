"""The fused velocity Verlet step for atoms and photons."""
