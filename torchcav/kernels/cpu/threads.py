"""Runs compiled code on torch's own threads.

Numba's `prange` would start a second pool that spins against torch's, and on its first use it
resets `torch.get_num_threads()`. `torch_parallel_for`, of torch's stable C interface, gives one
pool on every platform, and the kernels obey `torch.set_num_threads`.
"""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic


@cache
def parallel_for_address() -> int:
    """Where `torch_parallel_for` is. Kernels take it as an argument, so they can be cached."""
    folder = Path(torch.__file__).parent / "lib"
    for name in ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll"):
        if (folder / name).exists():
            function = ctypes.CDLL(str(folder / name)).torch_parallel_for
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    raise RuntimeError(
        f"torch's CPU library is not in {folder}, so the fused kernels cannot run. "
        'Set dynamics.backend = "torch".'
    )


def on_torch_threads(worker: Any) -> Any:
    """From `worker(first, stop, job)`, make `spread(address, count, job)` for compiled callers.

    `spread` shares range(count) among the threads and returns torch's error code. The worker
    must neither raise nor allocate.
    """

    @intrinsic
    def spread(typing: Any, address: Any, count: Any, job: Any) -> Any:
        worker_type = types.Dispatcher(worker)
        worker_signature: Any = worker_type.get_call_type(
            typing, (types.int64, types.int64, job), {}
        )

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            word, pointer = ir.IntType(64), cgutils.voidptr_t
            callback_type = ir.FunctionType(ir.VoidType(), [word, word, pointer])
            callback = ir.Function(builder.module, callback_type, builder.function.name + ".task")
            callback.linkage = "internal"
            inner = ir.IRBuilder(callback.append_basic_block())
            first, stop, shared = callback.args
            job_value = inner.load(inner.bitcast(shared, args[2].type.as_pointer()))
            compiled = worker.overloads[worker_signature.args]
            context.add_linking_libs([compiled.library])
            context.call_internal_no_propagate(
                inner, compiled.fndesc, worker_signature, [first, stop, job_value]
            )
            inner.ret_void()

            arguments = [word, word, word, callback_type.as_pointer(), pointer]
            function = ir.FunctionType(cgutils.int32_t, arguments).as_pointer()
            slot = builder.bitcast(cgutils.alloca_once_value(builder, args[2]), pointer)
            return builder.call(
                builder.inttoptr(args[0], function), [word(0), args[1], word(1), callback, slot]
            )

        return types.int32(types.int64, types.int64, job), emit

    return spread
