"""A cavity of any shape, given by its modes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import frozen


class Resonator(Cavity):
    """A cavity of any shape, whose modes are given as arrays, for example by a Maxwell solver.

    The energy is that of `Cavity`. Everything is in atomic units. All arguments except `places` and
    `refractive_index` become parameters of the same names.

    Args:
        frequency: the reference frequency in hartree, at which `coupling` holds.
        coupling: the coupling strength ε of a mode with the reference frequency.
        frequencies: the frequency of each mode in hartree, `[mode]`.
        functions: the real, dimensionless mode functions at the boxes, `[mode, box, 3]`, or
            `[mode, 2, box, 3]` for two polarizations.
        lifetime: the time in which the energy of a mode of the empty cavity falls to 1/e, as one
            number or `[mode]`. None means no loss.
        weights: how much liquid each box stands for, `[box]`. None means 1 for all.
        places: x and y of each box in bohr, `[box, 2]`. Only spots and transport need them.
        refractive_index: converts the in-plane frequency of a spot to its wave vector.

    Example:
        ```python
        frequency = 2320 * tc.units.WAVENUMBER
        functions = [[[0, 0, 1.0], [0, 0, 0.5]]]  # one mode along z, at two boxes
        sim = tc.load("cavity0", cavity=tc.Resonator(frequency, 3e-4, [frequency], functions))
        ```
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
    """Returns the values as a float64 tensor, if they are real and finite."""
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
