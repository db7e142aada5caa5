"""Runs compiled code on torch's own threads.

Numba's `prange` would start a second pool that spins against torch's, and on its first use it
resets `torch.get_num_threads()`. `torch_parallel_for`, of torch's stable C interface, gives one
pool on every platform, and the kernels obey `torch.set_num_threads`.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.cache import cached_entry

_FAILURE = "torch could not run a CPU kernel on its threads"
_workers: dict[str, Any] = {}


@cache
def parallel_for_address() -> int:
    """Returns the address of `torch_parallel_for`.

    Kernels take it as an argument. It differs between processes, so cached code cannot contain it.
    """
    folder = Path(torch.__file__).parent / "lib"
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"):
        if (folder / name).exists():
            function = ctypes.CDLL(str(folder / name)).torch_parallel_for
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    raise RuntimeError(
        f"torch's CPU library is not in {folder}, so the fused kernels cannot run. "
        'Set dynamics.backend = "torch".'
    )


def register_worker(worker: Any) -> str:
    """Returns the name under which `parallel_for` finds the compiled function `worker`.

    `worker(first, stop, job)` does the tasks in range(first, stop). It must neither raise nor
    allocate. It goes by name because Numba cannot cache code that holds a function as a value.
    """
    name = f"{worker.__module__}.{worker.__name__}"
    _workers[name] = worker
    return name


@intrinsic(prefer_literal=True)
def parallel_for(typing: Any, name: Any, address: Any, tasks: Any, job: Any) -> Any:
    """In compiled code, shares range(tasks) among torch's threads and runs a worker on each.

    `name` is a constant from `register_worker`, and `address` comes from `parallel_for_address`.
    """
    worker, worker_arguments = _workers[name.literal_value], (types.int64, types.int64, job)
    worker_signature: Any = types.Dispatcher(worker).get_call_type(typing, worker_arguments, {})

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        word, pointer = ir.IntType(64), cgutils.voidptr_t
        callback_type = ir.FunctionType(ir.VoidType(), [word, word, pointer])
        callback = ir.Function(builder.module, callback_type, builder.function.name + ".task")
        callback.linkage = "internal"
        inner = ir.IRBuilder(callback.append_basic_block())
        first, stop, shared = callback.args
        values = [first, stop, inner.load(inner.bitcast(shared, args[3].type.as_pointer()))]
        compiled = worker.overloads[worker_signature.args]
        context.add_linking_libs([compiled.library])
        context.call_internal_no_propagate(inner, compiled.fndesc, worker_signature, values)
        inner.ret_void()

        arguments = [word, word, word, callback_type.as_pointer(), pointer]
        function_type = ir.FunctionType(cgutils.int32_t, arguments)
        function = builder.inttoptr(args[1], function_type.as_pointer())
        job_pointer = builder.bitcast(cgutils.alloca_once_value(builder, args[3]), pointer)
        error = builder.call(function, [word(0), args[2], word(1), callback, job_pointer])
        with builder.if_then(cgutils.is_not_null(builder, error), likely=False):
            context.call_conv.return_user_exc(builder, RuntimeError, (_FAILURE,))
        return context.get_dummy_value()

    return types.void(name, types.int64, types.int64, job), emit


def threaded(worker: Any) -> Callable[[int, Any], None]:
    """Returns `run(tasks, job)`, with which Python code runs `worker` on torch's threads."""
    name = register_worker(worker)

    def define(digest: str) -> Callable[..., None]:
        def entry(address: int, tasks: int, job: Any) -> None:
            _ = digest
            parallel_for(name, address, tasks, job)

        entry.__qualname__ = name  # Numba names the cache files after this.
        return entry

    compiled = cached_entry(define, worker.__module__)
    return lambda tasks, job: compiled(parallel_for_address(), tasks, job)
