"""Chooses what a benchmark validates and times, and carries it out."""

import shutil
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import torch

from torchcav.benchmark import machine, systems
from torchcav.benchmark.systems import CPU, Target
from torchcav.benchmark.timing import timed
from torchcav.benchmark.validation import validate
from torchcav.config.devices import chosen_device
from torchcav.errors import InputError, PerformanceWarning
from torchcav.kernels.registry import NO_WARP, warp_kernels

FORMAT = 1


def benchmark(device: str, announce: Callable[[str], None]) -> dict[str, Any]:
    """Validates a device and times it beside the CPU. Returns what `--json` prints.

    Args:
        device: the name of a torch device, or "auto" for a GPU if torch sees one.
        announce: is told of each stage as it begins.
    """
    targets, notes = _targets(device)
    main, checks, timings = targets[-1], list[dict[str, Any]](), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PerformanceWarning)  # The notes say it once.
        in_double = [target for target in targets if target.kernels == "warp"]
        for case in (*systems.SMALL_BOXES, *[systems.DOUBLE] * len(in_double), systems.LARGE_BOX):
            announce(f"Validating {case.name}")
            chosen = in_double if case is systems.DOUBLE else targets
            checks += validate(case, chosen, large=case is systems.LARGE_BOX)
        failed = {(row["device"], row["kernels"]) for row in checks if not row["passed"]}
        beside = main.device != "cpu" and not failed
        for case in () if (CPU.device, CPU.kernels) in failed else systems.TIMED:
            announce(f"Timing {case.name}")
            timings.append(timed(case, main if beside else None))
    if failed:
        notes.append(
            "what has failed was not timed, and its results cannot be trusted. Until that is "
            'fixed, use another device, or set dynamics.backend = "torch"'
        )
    return {
        "format": FORMAT,
        "device": main.device,
        "passed": not failed,
        "versions": machine.versions(),
        "hardware": machine.hardware(main),
        "validation": checks,
        "timings": timings,
        "notes": notes,
    }


def _targets(name: str) -> tuple[list[Target], list[str]]:
    """Returns what is to be validated, and notes on what cannot be."""
    if name == "auto" and not torch.cuda.is_available():
        notes = ["torch sees no GPU. With --device cpu, the GPU kernels are validated on the CPU"]
        if shutil.which("nvidia-smi") and torch.version.cuda is None:
            notes.append("an NVIDIA driver is installed, but this build of torch has no CUDA")
        return [CPU], notes + ([] if find_spec("warp") else [NO_WARP])
    try:
        device = chosen_device("cuda" if name == "auto" else name)
    except InputError as error:
        raise InputError(str(error).replace("dynamics.device:", "--device:", 1)) from None
    place, obstacle = str(device), warp_kernels(device)
    on_cpu = [CPU] if device.type == "cpu" else []
    if not isinstance(obstacle, str):
        return [*on_cpu, Target(place, "warp", "warp")], []
    return on_cpu or [Target(place, "torch", "torch")], [obstacle]
