"""Compiles the entry points of the kernels, keeps them on disk, and says when it compiles."""

import hashlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_ROOT = Path(__file__).parents[3]
# Compiled code takes functions and constants from these modules of torchcav, and from no others.
_IMPORTS = re.compile(r"from (torchcav\.(?:kernels\.cpu\S*|noise)) import")
_TIME_STEP = "the time step and the thermostats"
_PURPOSES = {  # by module or package
    "small_box": "the force field",
    "large_box": "the force field of a large box",
    "surface": "a learned surface",
    "triatomic": "a learned surface",
    "step": _TIME_STEP,
    "noise": _TIME_STEP,
}
_notices: dict[Any, tuple[str, str]] = {}  # for each entry point: its purpose, and some advice
_announced: set[str] = set()


class _Announcer(event.Listener):
    """Tells the user when a kernel must be compiled because it is not in Numba's disk cache.

    Only the first notice gives details. The small kernels of the time step share one notice.
    """

    def on_start(self, compilation: Any) -> None:
        purpose, advice = _notices.get(compilation.data["dispatcher"], ("", ""))
        if purpose and not (purpose == _TIME_STEP and purpose in _announced):
            notice = f"torchcav is compiling its CPU code for {purpose}."
            details = f" Each piece of code takes from seconds to three minutes. {advice}"
            logging.getLogger("torchcav").warning(notice if _announced else notice + details)
            _announced.add(purpose)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def source_digest(module: str, root: Path = _ROOT) -> str:
    """Hashes a module's source, and that of all compiled code that it imports, directly or not."""
    names, digest = [module], hashlib.sha256()
    for name in names:
        if (path := root / f"{name.replace('.', '/')}.py").exists():
            digest.update(source := path.read_bytes())
            names += sorted({*_IMPORTS.findall(source.decode())} - {*names})
    return digest.hexdigest()


def cached_entry(define: Callable[[str], Callable[..., Any]], module: str = "") -> Any:
    """Makes an entry point, which is a compiled function that Python can call, cached on disk.

    Numba's disk cache watches only one source file, but its key includes a function's closure. So
    each entry point holds its `source_digest`, and an edit to any code that it uses recompiles it.

    Args:
        define: takes the digest, and returns a function that refers to it.
        module: the module that the kernel belongs to, if that is not the module of `define`.
    """
    entry = define(source_digest(module := module or define.__module__))
    try:
        compiled = numba.njit(entry, cache=True, nogil=True, no_cfunc_wrapper=True)
        advice = "Later runs will find it on disk."
    except RuntimeError:
        compiled = numba.njit(entry, nogil=True, no_cfunc_wrapper=True)
        advice = "To keep it for later runs, set NUMBA_CACHE_DIR to a folder that you can write."
    package = module.partition(".cpu.")[2].partition(".")[0]
    _notices[compiled] = _PURPOSES.get(package, "the simulation"), advice
    return compiled
