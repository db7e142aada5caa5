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
        atom_frames: it keeps the atoms of every frame whose number is a multiple of this.
    """

    def __init__(self, simulation: Simulation, first: int = 0, atom_frames: int = 0) -> None:
        self._simulation, self._number, self._atom_frames = simulation, first, atom_frames
        self._atoms: AtomFrames = {}
        self._heat: Tensor | float = 0.0

    def __enter__(self) -> Self:
        self._hook = self._simulation.thermostat.register_forward_hook(self._add_heat)
        return self

    def __exit__(self, *_: Any) -> None:
        self._hook.remove()

    def __call__(self, state: State) -> dict[str, Tensor]:
        heat, self._heat = self._heat + state.photon_p.new_zeros(state.photon_p.shape[:2]), 0.0
        if self._atom_frames and self._number % self._atom_frames == 0:
            index = self._number, self._number // self._atom_frames
            self._atoms[index] = state.positions, state.momenta
        self._number += 1
        return frame(self._simulation, state) | {"heat": heat}

    def take_atoms(self) -> AtomFrames:
        """Those kept since the last call."""
        atoms, self._atoms = self._atoms, {}
        return atoms

    def _add_heat(self, _: Any, inputs: tuple[Any, ...], after: State) -> None:
        before: State = inputs[0]
        twice = (after.photon_p.square() - before.photon_p.square()).sum((-2, -1))
        if after.momenta is not before.momenta:
            change = after.momenta.square().addcmul_(before.momenta, before.momenta, value=-1)
            inverse_masses = self._simulation.integrator.inverse_masses().flatten()
            twice += (change.flatten(-2) @ inverse_masses).sum(-1)
        self._heat = self._heat + twice / 2
