"""Observes the frames of a run, with the heat that the baths gave between them."""

from typing import Any, Self

from torch import Tensor

from torchcav.io.run_file import AtomFrames, frame
from torchcav.simulation import Simulation
from torchcav.state import State


class Recorder:
    """State → frame. Within its `with` block it adds up the heat, so that drift can be told.

    Args:
        first: the number of the first frame that it will see.
        atom_frames: it keeps the `atoms` of every frame whose number is a multiple of this.
    """

    def __init__(self, simulation: Simulation, first: int = 0, atom_frames: int = 0) -> None:
        self._simulation, self._number, self._atom_frames = simulation, first, atom_frames
        self.atoms: AtomFrames = {}
        self._to_photons: Tensor | float = 0.0
        self._to_boxes: Tensor | None = None

    def __enter__(self) -> Self:
        self._hook = self._simulation.thermostat.register_forward_hook(self._add_heat)
        return self

    def __exit__(self, *_: Any) -> None:
        self._hook.remove()

    def __call__(self, state: State) -> dict[str, Tensor]:
        heat = self._to_photons + state.photon_p.new_zeros(state.photon_p.shape[:2])
        if self._to_boxes is not None:
            heat += self._simulation.shard.whole(self._to_boxes).sum(-1)
        self._to_photons, self._to_boxes = 0.0, None
        if self._atom_frames and self._number % self._atom_frames == 0:
            index = self._number, self._number // self._atom_frames
            self.atoms[index] = state.positions, state.momenta
        self._number += 1
        return frame(self._simulation, state) | {"heat": heat}

    def _add_heat(self, _: Any, inputs: tuple[Any, ...], after: State) -> None:
        before: State = inputs[0]
        twice = (after.photon_p.square() - before.photon_p.square()).sum((-2, -1))
        self._to_photons = self._to_photons + twice / 2
        if after.momenta is not before.momenta:
            kinetic = self._simulation.integrator.kinetic
            gain = kinetic(after.momenta) - kinetic(before.momenta)
            self._to_boxes = gain if self._to_boxes is None else self._to_boxes + gain
