"""Starts Warp, and connects it to torch's devices and streams."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
import warp as wp


def quietly() -> Any:
    """Returns a context in which Warp prints only warnings. Its greeting would spoil our JSON."""
    return wp.ScopedLogLevel(max(wp.config.log_level, wp.LOG_WARNING))


@cache
def warp_device(device: torch.device) -> Any:
    """Returns Warp's object for a device of torch. A GPU with no number is the first."""
    with quietly():
        wp.init()
    return wp.get_device("cpu") if device.type == "cpu" else wp.get_cuda_device(device.index or 0)


def obstacle(device: torch.device) -> str | None:
    """Says why Warp cannot use this device and what to do about it, or returns None if it can."""
    if device.type not in ("cpu", "cuda"):
        return f"Warp has no kernels for {device.type}"
    warp_device(torch.device("cpu"))
    if device.type == "cpu":
        return None
    advice = "Install Warp's wheel for CUDA 12, whose version ends in +cu12, from its release page"
    if (device.index or 0) >= wp.get_cuda_device_count():
        return (
            f"torch sees {device}, but Warp does not. Warp's usual wheel needs an NVIDIA driver of "
            f"version 580 or newer. {advice}, or update the driver"
        )
    arch, oldest = warp_device(device).arch, min(wp.get_cuda_supported_archs(), default=0)
    if arch < oldest:
        return f"{device} is sm_{arch}, but this Warp needs sm_{oldest} or newer. {advice}"
    return None


@contextmanager
def torch_stream(device: torch.device) -> Iterator[Any]:
    """Yields the stream on which torch now works, or None for a CPU.

    Kernels on that stream are in order with torch's own operations, so neither waits for the other.
    """
    if device.type == "cpu":
        yield None
    else:
        with torch.cuda.device(device):
            yield _wrapped(torch.cuda.current_stream(device))


@cache
def capture_stream(device: torch.device) -> Any:
    """Returns the stream on which graphs are recorded, since CUDA forbids the default stream."""
    return None if device.type == "cpu" else _wrapped(torch.cuda.Stream(device))


@cache  # Warp forgets a stream as soon as any one of its wrappers is deleted.
def _wrapped(stream: Any) -> Any:
    return wp.stream_from_torch(stream)
