"""Observes the frames of a run, with the heat that the baths gave between them."""

from typing import Any, Self

from torch import Tensor

from torchcav.io.run_file import frame
from torchcav.simulation import Simulation
from torchcav.state import State


class Recorder:
    """State → frame. Within its `with` block it adds up the heat, so that drift can be told."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._heat: Tensor | float = 0.0

    def __enter__(self) -> Self:
        self._hook = self._simulation.thermostat.register_forward_hook(self._add_heat)
        return self

    def __exit__(self, *_: Any) -> None:
        self._hook.remove()

    def __call__(self, state: State) -> dict[str, Tensor]:
        heat, self._heat = self._heat + state.photon_p.new_zeros(state.photon_p.shape[:2]), 0.0
        return frame(self._simulation, state) | {"heat": heat}

    def _add_heat(self, _: Any, inputs: tuple[Any, ...], after: State) -> None:
        before: State = inputs[0]
        twice = (after.photon_p.square() - before.photon_p.square()).sum((-2, -1))
        if after.momenta is not before.momenta:
            change = after.momenta.square().addcmul_(before.momenta, before.momenta, value=-1)
            inverse_masses = self._simulation.integrator.inverse_masses().flatten()
            twice += (change.flatten(-2) @ inverse_masses).sum(-1)
        self._heat = self._heat + twice / 2
