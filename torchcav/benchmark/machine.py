"""Describes the hardware and the software on which a benchmark runs."""

import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from torchcav.benchmark.systems import Target

_PACKAGES = "torchcav", "torch", "numba", "warp-lang"


def versions() -> dict[str, str | None]:
    """Returns the versions of Python, of the packages that compute, and of torch's CUDA."""
    found: dict[str, str | None] = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = None
    return found | {"cuda": torch.version.cuda}


def hardware(target: Target) -> dict[str, Any]:
    """Returns the system, the processor and any GPU. It holds no name of a user or a machine."""
    found = {
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        "cpu": _processor(),
        "instructions": torch.backends.cpu.get_cpu_capability(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpu": None,
    }
    if torch.device(target.device).type == "cuda":
        gpu = torch.cuda.get_device_properties(target.device)
        found["gpu"] = (
            f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.multi_processor_count} multiprocessors, "
            f"{gpu.total_memory / 2**30:.0f} GiB"
        )
        found["driver"] = _first_line("/proc/driver/nvidia/version", "NVRM version")
    return found


def _processor() -> str:
    return _first_line("/proc/cpuinfo", "model name") or platform.processor() or "unknown"


def _first_line(path: str, key: str) -> str | None:
    """Returns the value of the first line "key: value" in a file that only Linux has."""
    with suppress(OSError):
        for line in Path(path).read_text("utf-8", "replace").splitlines():
            if line.startswith(key):
                return " ".join(line.partition(":")[2].split())
    return None
