"""Compiles the entry points of the kernels, keeps them on disk, and says when it compiles."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()
_notices: dict[Any, str] = {}  # by entry point


class _Announcer(event.Listener):
    """Numba sends this event only for code that it did not find in its disk cache."""

    def on_start(self, compilation: Any) -> None:
        if notice := _notices.get(compilation.data["dispatcher"]):
            logging.getLogger("torchcav").warning(notice)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def cached_entry(define: Callable[[str], Callable[..., int]]) -> Any:
    """Compiles the function that `define` returns, which must hold its argument in its closure.

    Numba's disk cache watches only one file, but its key holds the closure. The argument is a
    digest of all kernels' sources, so a change to any of them recompiles.
    """
    entry = define(_DIGEST)
    try:
        compiled = numba.njit(entry, cache=True, nogil=True, no_cfunc_wrapper=True)
        ending = "Later runs will find it on disk."
    except RuntimeError:
        compiled = numba.njit(entry, nogil=True, no_cfunc_wrapper=True)
        ending = "To keep it for later runs, set NUMBA_CACHE_DIR to a folder that you can write."
    name = define.__module__.partition(".cpu.")[2].removesuffix(".kernel").replace("_", " ")
    _notices[compiled] = (
        f"torchcav is compiling a CPU kernel ({name}), which takes from seconds to three minutes. "
        + ending
    )
    return compiled
