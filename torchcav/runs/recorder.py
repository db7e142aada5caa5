"""Observes the frames of a run, with the heat of the baths and the work of the drives."""

from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.rollout import rollout
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.run_file import AtomFrames

Observations = dict[str, Tensor]
_KINDS = "heat", "work"


class Recorder:
    """Records the frames of a run in two stages.

    Calling it on a state gives the observations that need no other rank. `frames` then completes
    many of these at once. Its `rollout` also adds up the heat from the baths and the work of the
    drives, so that they can be told from a drift of the energy.

    Args:
        simulation: the simulation that is observed.
        first: the number of the first frame that it will see.
        atom_frames: it keeps the positions and momenta, in `atoms`, of every frame whose number is
            a multiple of this. With 0, it keeps none.
    """

    def __init__(self, simulation: Simulation, first: int = 0, atom_frames: int = 0) -> None:
        self._system, self._number, self._atom_frames = system_of(simulation), first, atom_frames
        self._terms = self._system.energy_terms()
        self.atoms: AtomFrames = {}
        self._gains: Observations = {}

    def rollout(self, state: State, steps: int, stride: int, thermostat: bool) -> tuple[State, Any]:
        """Runs the dynamics with its drives, and returns the last state and the observations."""
        options: dict[str, Any] = {"thermostat": thermostat, "drive": True}
        return rollout(self._system, state, steps, self, stride, listener=self._add_gain, **options)

    def __call__(self, state: State) -> Observations:
        """Returns the observations of one state, each `[replica, bead, ...]`.

        Those whose names begin with "own" hold only this rank's boxes.
        """
        if self._atom_frames and self._number % self._atom_frames == 0:
            index = self._number, self._number // self._atom_frames
            self.atoms[index] = state.positions, state.momenta
        self._number += 1
        gains, self._gains, shape = self._gains, {}, state.positions.shape
        observed = {
            "photon_q": state.photon_q,
            "photon_p": state.photon_p,
            "own_properties": self._terms.evaluator.properties(state.positions, state.photon_q),
            "own_energies": self._terms.by_box(state),
        }
        for kind in _KINDS:
            for name, size in ((f"photon_{kind}", shape[:2]), (f"own_{kind}", shape[:3])):
                observed[name] = gains[name] if name in gains else state.photon_q.new_zeros(size)
        if shape[1] > 1:
            observed["own_virial"], observed["photon_virial"] = self._terms.quantum_kinetic(state)
        return observed

    def frames(self, observed: Observations) -> dict[str, Tensor]:
        """Turns stacked observations into the datasets of a run, each `[time, replica, bead, ...]`.

        Energies are summed frame by frame, so that rounding does not depend on a block's length.
        """
        all_gather = self._system.shard.all_gather
        observed = observed | {
            name: all_gather(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            for name, x in observed.items()
            if name.startswith("own")
        }
        frames = {name: observed[name] for name in ("photon_q", "photon_p")}
        frames["dipole"] = observed["own_properties"][..., :3]
        inputs = "own_energies", "own_properties", "photon_q", "photon_p"
        energies = list(map(self._terms.totals, *(observed[name] for name in inputs)))
        for name in energies[0]:
            frames[f"energy/{name}"] = torch.stack([each[name] for each in energies])
        if "own_virial" in observed:
            frames["quantum_kinetic/atoms"] = _sum_by_frame(observed["own_virial"])
            frames["quantum_kinetic/photons"] = observed["photon_virial"]
        frames["box_energy"] = _sum_by_frame(observed["own_energies"])
        for kind in _KINDS:
            frames[kind] = observed[f"photon_{kind}"] + _sum_by_frame(observed[f"own_{kind}"])
        return frames

    def example(self, state: State) -> dict[str, Tensor]:
        """Returns the frame of one state, with no axis for the time."""
        frames = self.frames({name: x[None] for name, x in self(state).items()})
        return {name: x[0] for name, x in frames.items()}

    def _add_gain(self, kind: str, atoms: Tensor | None, photons: Tensor | None) -> None:
        """Adds the kinetic energy that a bath or a drive has just given to the "heat" or "work"."""
        for name, gain in ((f"own_{kind}", atoms), (f"photon_{kind}", photons)):
            if gain is not None:
                self._gains[name] = self._gains[name] + gain if name in self._gains else gain


def _sum_by_frame(values: Tensor) -> Tensor:
    """Sums over the last axis one frame at a time, so that all frames are rounded alike."""
    return torch.stack([frame.sum(-1) for frame in values])
