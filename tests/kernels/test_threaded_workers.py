"""Workers that run on torch's threads: their results, their disk cache and their failure."""

import ctypes
import os
import subprocess
import sys

import pytest

from torchcav.kernels.cpu import noise, threads
from torchcav.noise import Purpose

SQUARES = """
import numpy as np
from torchcav.kernels.cpu.simd.lanes import routine
from torchcav.kernels.cpu.threads import threaded

@routine
def worker(first, stop, job):
    for n in range(first, stop):
        job[0][n] = n * n

squares = np.zeros(4, np.int64)
threaded(worker)(len(squares), (squares,))
print(*squares)
"""


@pytest.mark.slow
def test_a_worker_is_compiled_by_the_first_process_only(tmp_path):
    command, environment = [sys.executable, "-c", SQUARES], {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        for _ in range(2)
    )
    assert first.stdout.split() == second.stdout.split() == ["0", "1", "4", "9"]
    assert "is compiling" in first.stderr
    assert "is compiling" not in second.stderr


def test_an_error_code_of_torch_is_raised(monkeypatch):
    arguments = 3 * [ctypes.c_int64] + 2 * [ctypes.c_void_p]
    failing = ctypes.CFUNCTYPE(ctypes.c_int32, *arguments)(lambda *_: 1)
    address = ctypes.cast(failing, ctypes.c_void_p).value
    monkeypatch.setattr(threads, "parallel_for_address", lambda: address)
    with pytest.raises(RuntimeError, match="could not run a CPU kernel"):
        noise.normal(0, Purpose.SITES, 0, (1, 1, 1, 4))
