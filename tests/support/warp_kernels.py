"""Watches the launches of the GPU kernels, and compiles their kernels for GPUs."""

import re
import subprocess
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import warp as wp

from torchcav.kernels.gpu import launch
from torchcav.kernels.gpu.runtime import quietly


@contextmanager
def launches_run(execute=True):
    """Gives a list of each launch that runs in the block, whether alone or within a graph.

    Unless `execute`, no kernel is compiled for the CPU and none runs.
    """
    seen, run = [], launch.Program.run

    def noting(program):
        seen.extend(x for x in program.commands if isinstance(x, launch.Launch))
        return run(program) if execute else None

    with (
        mock.patch.object(launch.Program, "run", noting),
        mock.patch.object(wp, "launch", wp.launch if execute else mock.Mock()),
    ):
        yield seen


def to_ptx(kernel, folder, arch=80):
    with quietly():
        (path,) = wp.compile_aot_module(kernel.module, arch=arch, module_dir=folder, use_ptx=True)
    return path


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int


def resources(ptx, arch, *options):
    """What NVIDIA's assembler says of a kernel. It comes from the wheel `nvidia-cuda-nvcc`."""
    places = find_spec("nvidia").submodule_search_locations
    ptxas = max(path for place in places for path in Path(place).glob("cu1*/bin/ptxas"))
    command = [ptxas, "-v", f"-arch=sm_{arch}", *options, ptx, "-o", f"{ptx}.{arch}.cubin"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", report)
    assert spills, report
    return Resources(int(re.search(r"Used (\d+) registers", report)[1]), sum(map(int, spills)))
