"""Compiles the entry points of the kernels, and keeps them on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def cached_entry(define: Callable[[str], Callable[..., int]]) -> Any:
    """Compiles the function that `define` returns, which must hold its argument in its closure.

    Numba's disk cache watches only one file, but its key holds the closure. The argument is a
    digest of all kernels' sources, so a change to any of them recompiles.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    entry = define(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest())
    try:
        return numba.njit(entry, cache=True, nogil=True, no_cfunc_wrapper=True)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(entry, nogil=True, no_cfunc_wrapper=True)
