"""The result of a finished design."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcav.design.estimator import Value
from torchcav.simulation import Simulation


@dataclass(frozen=True, eq=False)
class Design:
    """The result of `optimize`. The values of the variables are in atomic units.

    Attributes:
        names: the name of each variable.
        values: `[variable]`, the designed values.
        parameters: maps the name of each parameter that was free, or partly free, to its whole
            designed tensor.
        before: the objective at the start, with `mean` and `error`, from fresh samples.
        after: the objective at `values`, also from fresh samples.
        history: `[iteration, 2]`, the objective and its standard error in each iteration.
        path: `[iteration, variable]`, the values of the variables in each iteration.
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
        """Copies the designed parameters into a simulation.

        Args:
            simulation: the simulation to change, in place.
        """
        for name, value in self.parameters.items():
            simulation.get_parameter(name).copy_(value)
