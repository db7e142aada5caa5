"""The GPU kernels, which Warp compiles."""
