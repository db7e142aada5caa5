"""Writes frames and checkpoints to the disk while an accelerator goes on with the dynamics."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchcav.storage.checkpoint import Checkpoint
from torchcav.storage.run_file import Frames

Content = TypeVar("Content", Frames, Checkpoint)
_MOST_UNWRITTEN = 2  # such as a block's frames and its checkpoint


class Writer:
    """Carries out writes in the order in which they were asked for, and none after one has failed.

    A checkpoint therefore never gets ahead of its frames. For an accelerator, the tensors are
    copied to pinned host memory in the background, and a thread writes them. On the CPU, whose
    cores are busy with the dynamics anyway, each write happens at once.

    Leaving its `with` block waits for all writes, even after an error or Ctrl-C.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._module, self._failed = device, torch.get_device_module(device), False
        # The thread starts with the first write. Left to itself, it would use the first GPU.
        self._thread = ThreadPoolExecutor(1, "torchcav-writer", self._module.set_device, (device,))
        self._unwritten: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._thread.shutdown()

    def submit(self, write: Callable[[Content], None], content: Content) -> None:
        """Has `write` called on the content, once it is on the host. Raises an earlier failure.

        If the disk is slower than the dynamics, this waits, so that the memory stays bounded.
        """
        if self._device.type == "cpu":
            return write(content)
        self.wait(_MOST_UNWRITTEN - 1)
        on_host = content.map_tensors(_start_copy)
        copied = self._module.current_stream(self._device).record_event()
        self._unwritten.append(self._thread.submit(self._write, write, on_host, copied))

    def wait(self, unwritten: int = 0) -> None:
        """Waits until at most this many writes are left. Raises the error of any that failed."""
        while self._unwritten and (len(self._unwritten) > unwritten or self._unwritten[0].done()):
            self._unwritten.popleft().result()

    def _write(self, write: Callable[[Content], None], content: Content, copied: Any) -> None:
        if not self._failed:
            self._failed = True  # unless the next two lines succeed
            copied.synchronize()
            write(content)
            self._failed = False


def _start_copy(tensor: Tensor) -> Tensor:
    """Returns pinned host memory, which the device fills when it gets to this point of its work."""
    return tensor.to("cpu", non_blocking=True)
