"""A torch device for tests, which holds real values and is as strict as a GPU.

Its tensors are ordinary ones on torch's spare back end, PrivateUse1, and their memory is the
host's. Each operation runs the CPU's kernel on that memory. As on a GPU:

- an operation refuses tensors of mixed devices, and `.numpy()` is refused;
- the backward pass runs in a thread of its own;
- a copy to the host with `non_blocking` arrives only when an event after it is waited for;
- some operations make the host wait for the device. `synchronizations` counts these.

An error in a backward pass aborts the process, because torch cannot pass it on from this back end.
A back end cannot be removed again, so tests use it in a second process, through `on_the_device`.
"""

import importlib
import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils import backend_registration

import torchcav as tc

NAME = "testdevice"
aten = torch.ops.aten
_CPU = torch.device("cpu")
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_storage_at = torch._C._construct_storage_from_data_pointer
_PACKAGE = str(Path(tc.__file__).parent)
_INDEXING = "aten::index", "aten::_index_put_impl_"
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_ALSO_WAITING = "aten::_linalg_eigh", "aten::_linalg_svd", "aten::linalg_eig"
# An operation on this device takes a tenth of a millisecond, so every iteration is cut short.
_FEW_ITERATIONS = {
    "molecules.packing._ITERATIONS": 1,
    "molecules.packing._LARGEST_MOVE": 0.02,
    "dynamics.stiffness._ITERATIONS": 3,
    "analysis.hessian._RELAXATION": 1,
    "analysis.bands._LEAST_STEPS": 4,
    "analysis.bands._STEPS_PER_ATOM": 1,
    "runs.cost._SECONDS_TIMED": 1e-3,
    "runs.runner._LONGEST_BLOCK": 1e3,
}
_counters: list[Counter] = []
_unfinished_copies: list[tuple[torch.Tensor, torch.Tensor]] = []
_process: list[ProcessPoolExecutor] = []


@pytest.fixture(scope="module")
def device_process():
    """The process that has the device. The tests of one file share it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), install) as process:
        _process[:] = [process]
        yield


def on_the_device(test):
    """Runs a test in the process that has the device. Its arguments must be picklable."""

    @wraps(test)
    def sent(**arguments):
        _process[0].submit(_run_test, test.__module__, test.__name__, arguments).result()

    return pytest.mark.slow(pytest.mark.usefixtures("device_process")(sent))


def _run_test(module, name, arguments):
    with warnings.catch_warnings(), ExitStack() as patches:
        for constant, value in _FEW_ITERATIONS.items():
            patches.enter_context(mock.patch(f"torchcav.{constant}", value))
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tc.PerformanceWarning)
        getattr(importlib.import_module(module), name).__wrapped__(**arguments)


@contextmanager
def synchronizations():
    """Counts the times that the host would wait for a GPU, by "file:function" in torchcav.

    These are reads of a value, results whose shape depends on values, and blocking copies in
    either direction.
    """
    _counters.append(Counter())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


@contextmanager
def training_on_the_device():
    """Sends trainings for the CPU to the device. Gives a list of each step's `synchronizations`.

    A step in which frames are copied to the device counts as one that has waited.
    """
    import lightning
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    steps, counting, make = [], ExitStack(), lightning.Trainer

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            pass

    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            steps.append(counting.enter_context(synchronizations()))
            if any(frame.graph.vector.is_cpu for frame in module.train_frames):
                steps[-1]["frames on the host"] += 1

        def on_train_batch_end(self, *_):
            counting.close()

    def trainer(**settings):
        strategy = SingleDeviceStrategy(torch.device(NAME, 0))
        own = {"accelerator": Accelerator(), "strategy": strategy, "callbacks": Watch()}
        return make(**settings | own)

    with counting, mock.patch.object(lightning, "Trainer", trainer):
        yield steps


def _count_a_wait():
    frame = sys._getframe()
    while frame and (
        not frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_code.co_name == "all_true"
    ):
        frame = frame.f_back
    place = f"{Path(frame.f_code.co_filename).stem}:{frame.f_code.co_name}" if frame else "torch"
    for counter in _counters:
        counter[place] += 1


def _on_host(tensor):
    """Returns a CPU tensor on the memory of one on the device."""
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")
    host.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    torch._C._set_conj(host, tensor.is_conj())
    torch._C._set_neg(host, tensor.is_neg())
    return host


def _on_device(host, tensor=None):
    """Returns a tensor on the device, or changes the given one, to use a CPU tensor's memory."""
    host = host.clone() if host._is_zerotensor() else host.resolve_conj().resolve_neg()
    memory, device = host.untyped_storage(), torch.device(NAME, 0)
    storage = _storage_at(memory.data_ptr(), device, memory.nbytes())
    storage.host = memory
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype) if tensor is None else tensor
    layout = storage, host.storage_offset(), host.shape, host.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, *layout)


def _mapped(function, value):
    if isinstance(value, (list, tuple)):
        return type(value)(_mapped(function, item) for item in value)
    return function(value)


class _Operation:
    """Runs an operation with the CPU's kernel, after the checks that a GPU would make."""

    def __init__(self, op):
        self.op, self.name, arguments = op, op._schema.name, op._schema.arguments
        self.waits = self.name in _ALSO_WAITING or not _READING.isdisjoint(op.tags)
        self.in_place = bool(arguments and arguments[0].is_write)
        # Torch hands over its own wrapped numbers as Python's, but does not always take them back.
        takes_numbers = torch._C._should_allow_numbers_as_tensors(op.overloadpacket.__name__)
        tensors = [n for n, x in enumerate(arguments) if str(x.type) == "Tensor"]
        self.only_tensors = [] if takes_numbers else tensors

    def __call__(self, *args, **kwargs):
        given, waits = {}, self.waits and kwargs.get("output_size") is None
        indices = [x for x in args[1] if x is not None] if self.name in _INDEXING else ()
        if indices:
            waits = any(x.dtype == torch.bool or (x.is_cpu and x.dim()) for x in indices)
        if waits:
            _count_a_wait()

        def to_host(value):
            if not isinstance(value, torch.Tensor):
                return _CPU if isinstance(value, torch.device) else value
            if not value.is_cpu:
                host = _on_host(value)
                given[id(host)] = value, host
                return host
            is_written = value is kwargs.get("out") or (self.in_place and value is args[0])
            is_number = not (value.dim() or is_written or self.name == "aten::cat")
            if not (is_number or any(value is x for x in indices)):
                raise RuntimeError(f"{self.name} expected all tensors to be on the same device")
            return value

        def to_device(value):
            if id(value) not in given:
                return _on_device(value) if isinstance(value, torch.Tensor) else value
            tensor, host = given[id(value)]
            if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
                _on_device(host, tensor)
            return tensor

        inputs = _mapped(to_host, list(args))
        for n in self.only_tensors:
            if n < len(args) and isinstance(args[n], int | float | complex):
                like = next(x for x in args if isinstance(x, torch.Tensor))
                inputs[n] = torch.tensor(args[n], dtype=torch.result_type(like, args[n]))
        options = {key: _mapped(to_host, value) for key, value in kwargs.items()}
        return _mapped(to_device, self.op(*inputs, **options))


def _copy(source, target, non_blocking=False):
    if source.device != target.device and not non_blocking:
        _count_a_wait()
    late = non_blocking and target.is_cpu
    source, host = (x if x.is_cpu else _on_host(x) for x in (source, target))
    if late:
        _unfinished_copies.append((host.detach(), source.clone()))
        host.fill_(torch.nan if host.is_floating_point() else 1)
    else:
        host.copy_(source)
    return target


def _to_copy(source, *, dtype=None, device=None, non_blocking=False, memory_format=None, **_):
    """Replaces torch's own `_to_copy`, which would ask for pinned memory."""
    layout = memory_format or torch.preserve_format
    target = torch.empty_like(source, dtype=dtype, device=device, memory_format=layout)
    return _copy(source, target, non_blocking)


def _record_event():
    copies = _unfinished_copies.copy()
    _unfinished_copies.clear()
    return SimpleNamespace(synchronize=lambda: [host.copy_(values) for host, values in copies])


class _Module(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to a GPU."""

    def current_stream(self, device=None):
        return SimpleNamespace(record_event=_record_event)

    def set_device(self, device):
        assert device.type == NAME

    def synchronize(self, device=None):
        _count_a_wait()

    def get_amp_supported_dtype(self):
        return [torch.float16]


@cache
def install():
    """Adds the device to this process, for good. It must come before any backward pass."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    torch.__future__.set_swap_module_params_on_conversion(True)  # Shared parameters stay shared.
    # torch.save would copy a storage with an allocator, which only C++ can give to a device.
    torch.UntypedStorage.cpu = lambda storage: getattr(storage, "host", storage)
    library = torch.library.Library("aten", "IMPL")
    own = {"_copy_from": _copy, "_to_copy": _to_copy}
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        if space == "aten" and torch._C._dispatch_has_kernel_for_dispatch_key(full_name, "CPU"):
            packet, _, overload = name.partition(".")
            op = getattr(getattr(aten, packet), overload or "default")
            shares_memory = op.is_view or packet == "set_"
            kernel = partial(op.redispatch, _CPU_KERNEL) if shares_memory else _Operation(op)
            own.setdefault(name, kernel)
    for name, kernel in own.items():
        library.impl(name, kernel, "PrivateUse1")
    for key in ("Conjugate", "Negative"):  # Torch would resolve these by a copy, without end.
        library.impl("_copy_from", torch.library.fallthrough_kernel, key)
    return library
