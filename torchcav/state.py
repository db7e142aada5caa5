"""The dynamical state of atoms and photons."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcav.errors import InputError

TENSOR_FIELDS = ("positions", "momenta", "photon_q", "photon_p")
FARTHEST = 1e8  # bohr; a coordinate beyond this has blown up


@dataclass(frozen=True, eq=False)
class State:
    """The coordinates and momenta of atoms and photons at one instant.

    A state never changes; `replace` and `map` return copies. Its tensors are float64, in atomic
    units.

    Attributes:
        positions: `[replica, bead, box, atom, 3]` in bohr. They are not wrapped into the cell, and
            every molecule is whole.
        momenta: `[replica, bead, box, atom, 3]`.
        photon_q: the photon coordinates, `[replica, bead, mode, 2]`. The last axis is the x and the
            y polarization.
        photon_p: the photon momenta, `[replica, bead, mode, 2]`. Photons have unit mass.
        time: the clock, which also selects the thermostat's noise.
        onset: the time at which the drives were switched on, or None while they are off.

    Example:
        ```python
        state = tc.load("cavity0").initial_state()
        at_rest = state.replace(momenta=0 * state.momenta)
        two_replicas = state.map(lambda x: torch.cat((x, x)))
        ```
    """

    positions: Tensor
    momenta: Tensor
    photon_q: Tensor
    photon_p: Tensor
    time: float = 0.0
    onset: float | None = None

    @classmethod
    def of(cls, tensors: Iterable[Tensor], time: float) -> "State":
        """Makes a state from the four tensors that `tensors` returns.

        Args:
            tensors: the positions, the momenta, `photon_q` and `photon_p`.
            time: the clock, in atomic units.
        """
        positions, momenta, photon_q, photon_p = tensors
        return cls(positions, momenta, photon_q, photon_p, time)

    def replace(self, **changes: Any) -> "State":
        """Returns a copy in which some fields are changed.

        Args:
            **changes: the new values, by the name of the field.
        """
        return dataclasses.replace(self, **changes)

    def tensors(self) -> tuple[Tensor, ...]:
        """Returns the positions, the momenta, `photon_q` and `photon_p`."""
        return self.positions, self.momenta, self.photon_q, self.photon_p

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """Returns a copy with a function applied to each of the four tensors.

        Args:
            function: takes a tensor and returns one, as `torch.detach` does.
        """
        return self.replace(**{name: function(getattr(self, name)) for name in TENSOR_FIELDS})


def check_positions(positions: Tensor, atoms: int) -> None:
    """Refuses positions that a force field of this many atoms would misread."""
    if positions.shape[-2:] != (atoms, 3) or positions.dtype != torch.float64:
        raise InputError(
            f"positions must be float64 of shape [..., {atoms}, 3], "
            f"got {positions.dtype} of shape {list(positions.shape)}"
        )


def check_state(state: State, boxes: int, atoms: int, modes: int, device: torch.device) -> None:
    """Refuses a state that does not fit a system of this size. Torch might broadcast it."""
    if not isinstance(state, State):
        raise InputError(f"expected a torchcav.State, got {type(state).__name__}")
    for name, tensor in zip(TENSOR_FIELDS, state.tensors(), strict=True):
        if not isinstance(tensor, Tensor):
            raise InputError(f"state.{name} must be a torch tensor, got {type(tensor).__name__}")
        tail = (modes, 2) if name.startswith("photon") else (boxes, atoms, 3)
        lead = state.positions.shape[:2] if state.positions.dim() == 5 else ("replica", "bead")
        if tuple(tensor.shape) != (*lead, *tail) or 0 in lead:
            axes = "mode, 2" if name.startswith("photon") else "box, atom, 3"
            raise InputError(
                f"state.{name} must have shape [replica, bead, {axes}] = "
                f"[{', '.join(map(str, (*lead, *tail)))}], got {list(tensor.shape)}"
            )
        if tensor.dtype != torch.float64:
            raise InputError(
                f"state.{name} must be float64, got {tensor.dtype}: "
                "unwrapped positions outgrow float32, so the state is double at every precision"
            )
        if tensor.device != device:
            raise InputError(f"state.{name} is on {tensor.device}, the simulation on {device}")
