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
    """Coordinates and momenta at one instant, as float64 tensors in atomic units.

    Attributes:
        positions: [replica, bead, box, atom, 3], unwrapped, with every molecule whole.
        momenta: [replica, bead, box, atom, 3].
        photon_q: [replica, bead, mode, 2]; the last axis is the x and y polarization.
        photon_p: [replica, bead, mode, 2]; photons have unit mass.
        time: the clock, which also selects the thermostat's noise.
        onset: the time at which the drives were switched on, or None while they are off.
    """

    positions: Tensor
    momenta: Tensor
    photon_q: Tensor
    photon_p: Tensor
    time: float = 0.0
    onset: float | None = None

    @classmethod
    def of(cls, tensors: Iterable[Tensor], time: float) -> "State":
        """The inverse of `tensors`."""
        positions, momenta, photon_q, photon_p = tensors
        return cls(positions, momenta, photon_q, photon_p, time)

    def replace(self, **changes: Any) -> "State":
        """A copy with the named fields changed."""
        return dataclasses.replace(self, **changes)

    def tensors(self) -> tuple[Tensor, ...]:
        """Positions, momenta, photon_q and photon_p."""
        return self.positions, self.momenta, self.photon_q, self.photon_p

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """A copy with `function` applied to each tensor, as in `state.map(torch.detach)`."""
        return self.replace(**{name: function(getattr(self, name)) for name in TENSOR_FIELDS})


def check_positions(positions: Tensor, atoms: int) -> None:
    """Refuse positions that a force field of this many atoms would misread."""
    if positions.shape[-2:] != (atoms, 3) or positions.dtype != torch.float64:
        raise InputError(
            f"positions must be float64 of shape [..., {atoms}, 3], "
            f"got {positions.dtype} of shape {list(positions.shape)}"
        )


def check_state(state: State, boxes: int, atoms: int, modes: int, device: torch.device) -> None:
    """Refuse a state that does not fit a system of this size, where torch would broadcast."""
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
