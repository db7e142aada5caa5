"""A cavity of any shape, given by its modes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import frozen


class Resonator(Cavity):
    """Modes from arrays, in atomic units. All but the last two become parameters.

    Args:
        frequency, coupling, lifetime, weights: as for `Cavity`.
        frequencies: [mode].
        functions: real, as `Cavity.mode_functions` returns them.
        places: [box, 2], x and y of the boxes. Only spots and transport need them.
        refractive_index: for the wave vector of a spot.
    """

    places: Tensor | None

    def __init__(
        self,
        frequency: float,
        coupling: float,
        frequencies: Any,
        functions: Any,
        lifetime: Any = None,
        weights: Any = None,
        places: Any = None,
        refractive_index: float = 1.0,
    ) -> None:
        super().__init__(frequency, coupling, lifetime, weights)
        self.frequencies: nn.Parameter = frozen(_real("frequencies", frequencies))
        self.functions: nn.Parameter = frozen(_real("functions", functions))
        self.register_buffer("places", None if places is None else _real("places", places))
        index = _real("refractive_index", refractive_index)
        if index.dim() or index <= 0:
            raise InputError("refractive_index must be one positive number")
        self.refractive_index = float(index)
        boxes, _ = self.sizes()
        if self.places is not None and self.places.shape != (boxes, 2):
            raise InputError(f"places must have shape [{boxes}, 2], got {list(self.places.shape)}")

    def mode_frequencies(self) -> Tensor:
        return self.frequencies

    def mode_functions(self) -> Tensor:
        return self.functions

    def box_places(self) -> Tensor | None:
        return self.places


def _real(name: str, values: Any) -> Tensor:
    try:
        array = np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)
    except (ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind == "c":
        raise InputError(
            f"{name} must be real. A travelling wave f stands for two standing ones: give "
            "√2 Re f and √2 Im f as two modes of the same frequency."
        )
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be an array of finite numbers")
    return torch.from_numpy(array.astype(np.float64, order="C"))
