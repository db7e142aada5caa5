"""The command `torchcav benchmark`: validates a device against plain torch, and times it."""
