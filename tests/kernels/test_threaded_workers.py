"""Workers that run on torch's threads: their results, their disk cache and their failure."""

import ast
import ctypes
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchcav as tc
from torchcav.kernels.cpu import cache, noise, threads
from torchcav.kernels.cpu.cache import source_digest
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


def test_the_notice_of_each_kernel_names_its_purpose():
    importlib.import_module("torchcav.kernels.cpu.kernels")
    notices = cache._notices.items()
    purposes = {text for entry, (text, _) in notices if entry.__module__.startswith("torchcav")}
    assert "a learned surface" in purposes and "the simulation" not in purposes


def test_an_error_code_of_torch_is_raised(monkeypatch):
    arguments = 3 * [ctypes.c_int64] + 2 * [ctypes.c_void_p]
    failing = ctypes.CFUNCTYPE(ctypes.c_int32, *arguments)(lambda *_: 1)
    address = ctypes.cast(failing, ctypes.c_void_p).value
    monkeypatch.setattr(threads, "parallel_for_address", lambda: address)
    with pytest.raises(RuntimeError, match="could not run a CPU kernel"):
        noise.normal(0, Purpose.SITES, 0, (1, 1, 1, 4))


def test_a_kernel_is_compiled_again_after_an_edit_to_any_code_that_it_uses(tmp_path):
    shutil.copytree(
        Path(tc.__file__).parent, tmp_path / "torchcav", ignore=shutil.ignore_patterns("*.nb?")
    )
    module, cpu = "torchcav.kernels.cpu.small_box", tmp_path / "torchcav/kernels/cpu"
    assert (before := source_digest(module, tmp_path)) == source_digest(module)
    (cpu / "step/atoms.py").write_text("")
    assert source_digest(module, tmp_path) == before
    for used in ("small_box", "terms/images", "terms/bonded", "simd/lane_types", "polynomials"):
        with (cpu / f"{used}.py").open("a") as file:
            file.write("# edited\n")
        assert before != (before := source_digest(module, tmp_path)), used


def test_the_kernels_import_only_in_the_way_that_their_digest_follows():
    package = Path(tc.__file__).parent
    for path in (package / "kernels/cpu").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("torchcav") for name in node.names), path
            elif isinstance(node, ast.ImportFrom) and (node.level or "torchcav" in node.module):
                assert not node.level, path
                assert (package.parent / f"{node.module.replace('.', '/')}.py").exists(), path
