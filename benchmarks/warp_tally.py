"""Counts the arithmetic and the memory traffic of the GPU kernels, by running them on the CPU.

Warp writes each operation of a kernel as one line of C++. Before that is compiled, a counter is
added to every line of floating-point arithmetic.
"""

import re
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import warp as wp
from warp._src import build, codegen

# The operations for each number of the result or, with a negative sign, of the first argument.
COSTS = {"add": 1, "sub": 1, "mul": 1, "cw_mul": 1, "outer": 1, "cross": 3, "dot": -2}
COSTS |= {"length_sq": -2, "length": -5, "div": 8, "sqrt": 8}
COSTS |= dict.fromkeys(("sin", "cos", "exp", "log", "atan2"), 30)
READ_AND_WRITTEN = "q", "p", "heat", "work"
COUNTS = np.zeros(2)  # in float32 and in float64

COUNTER = f"""
template <typename T> inline void tally(const T&, int) {{}}
inline void tally(const float&, int n) {{ ((volatile double*){COUNTS.ctypes.data}ull)[0] += n; }}
inline void tally(const double&, int n) {{ ((volatile double*){COUNTS.ctypes.data}ull)[1] += n; }}
template <unsigned N, typename T> inline void tally(const wp::vec_t<N, T>&, int n)
{{ tally(T(), N * n); }}
template <unsigned N, unsigned M, typename T> inline void tally(const wp::mat_t<N, M, T>&, int n)
{{ tally(T(), N * M * n); }}
"""


def counted(line):
    result, name, argument = line.groups()
    cost = COSTS[name]
    return f"{line[0]} tally({result if cost > 0 else argument}, {abs(cost)});"


@contextmanager
def counting(cache):
    """Kernels that are first used in the block add their operations to `COUNTS`."""
    compile_ = build.build_cpu

    def with_counters(output, cpp_path, **options):
        source = Path(cpp_path).read_text()
        pattern = rf"(?m)^ +(var_\d+) = wp::({'|'.join(COSTS)})\((var_\w+).*;$"
        source, found = re.subn(pattern, counted, source)
        assert found, "Warp no longer writes its C++ in the expected way"
        include = '#include "builtin.h"'
        Path(cpp_path).write_text(source.replace(include, include + COUNTER, 1))
        return compile_(output, cpp_path, **options)

    wp.config.kernel_cache_dir = str(cache)
    with mock.patch.object(build, "build_cpu", with_counters):
        yield


def arithmetic(launch):
    """Runs a launch, and returns its operations in float32 and in float64."""
    COUNTS[:] = 0
    launch.command.launch()
    return COUNTS.copy()


def traffic(launch):
    """The bytes of all arrays that a launch is given. Each passes through the cache once."""

    def arrays(data):
        for name in data._cls.vars:
            value = getattr(data, name)
            if isinstance(value, codegen.StructInstance):
                yield from arrays(value)
            elif isinstance(value, wp.array):
                tensor = value._tensor
                sizes = [n for n, step in zip(tensor.shape, tensor.stride(), strict=True) if step]
                size = np.prod(sizes) * tensor.element_size()
                yield (value.ptr, size), size * (1 + (name in READ_AND_WRITTEN))

    found = (x for work in launch.pieces if work.threads for x in arrays(work.data))
    return sum(dict(found).values())
