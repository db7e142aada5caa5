"""What a finished design has found."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcav.design.estimator import Value
from torchcav.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Design:
    """The end of a design. Values are in atomic units.

    Attributes:
        names, values: [variable].
        parameters: the whole of each parameter that was free, by name.
        before, after: the objective at the start and at `values`, from samples of their own.
        history: [iteration, 2], the objective and its error.
        path: [iteration, variable], the values at which those were found.
    """

    names: list[str]
    values: Tensor
    parameters: dict[str, Tensor]
    before: Value
    after: Value
    history: np.ndarray
    path: np.ndarray

    @torch.no_grad()
    def apply(self, simulation: Simulation) -> None:
        """Gives a simulation the designed parameters."""
        for name, value in self.parameters.items():
            simulation.get_parameter(name).copy_(value)
