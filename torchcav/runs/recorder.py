"""Observes the frames of a run, with the heat of the baths and the work of the drives."""

from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.rollout import rollout
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.run_file import AtomFrames

Notes = dict[str, Tensor]
_KINDS = "heat", "work"


class Recorder:
    """State → notes, which need no other rank. `frames` then completes many of them at once.

    In its own `rollout` it adds up heat and work, so that drift can be told.

    Args:
        first: the number of the first frame that it will see.
        atom_frames: it keeps the `atoms` of every frame whose number is a multiple of this.
    """

    def __init__(self, simulation: Simulation, first: int = 0, atom_frames: int = 0) -> None:
        self._system, self._number, self._atom_frames = system_of(simulation), first, atom_frames
        self._terms = self._system.energy_terms()
        self.atoms: AtomFrames = {}
        self._gains: Notes = {}

    def rollout(self, state: State, steps: int, stride: int, thermostat: bool) -> tuple[State, Any]:
        """Runs the dynamics with its drives, and returns the last state and the stacked notes."""
        options: dict[str, Any] = {"thermostat": thermostat, "drive": True, "listener": self._add}
        return rollout(self._system, state, steps, self, stride, **options)

    def __call__(self, state: State) -> Notes:
        """Each as [replica, bead, ...]. Those named "own" have only this rank's boxes."""
        if self._atom_frames and self._number % self._atom_frames == 0:
            index = self._number, self._number // self._atom_frames
            self.atoms[index] = state.positions, state.momenta
        self._number += 1
        gains, self._gains, shape = self._gains, {}, state.positions.shape
        notes = {
            "photon_q": state.photon_q,
            "photon_p": state.photon_p,
            "own_properties": self._terms.evaluator.properties(state.positions, state.photon_q),
            "own_energies": self._terms.by_box(state),
        }
        for kind in _KINDS:
            for name, size in ((f"photon_{kind}", shape[:2]), (f"own_{kind}", shape[:3])):
                notes[name] = gains[name] if name in gains else state.photon_q.new_zeros(size)
        if shape[1] > 1:
            notes["own_virial"], notes["photon_virial"] = self._terms.quantum_kinetic(state)
        return notes

    def frames(self, notes: Notes) -> dict[str, Tensor]:
        """Notes [time, ...] → the datasets of a run, each [time, replica, bead, ...]."""
        whole = self._system.shard.all_gather
        notes = notes | {
            name: whole(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            for name, x in notes.items()
            if name.startswith("own")
        }
        frames = {name: notes[name] for name in ("photon_q", "photon_p")}
        frames["dipole"] = notes["own_properties"][..., :3]
        # One by one, so that their rounding does not depend on the length of a block.
        inputs = (
            notes[name] for name in ("own_energies", "own_properties", "photon_q", "photon_p")
        )
        energies = list(map(self._terms.totals, *inputs))
        for name in energies[0]:
            frames[f"energy/{name}"] = torch.stack([each[name] for each in energies])
        if "own_virial" in notes:
            frames["quantum_kinetic/atoms"] = _over_last(notes["own_virial"])
            frames["quantum_kinetic/photons"] = notes["photon_virial"]
        frames["box_energy"] = _over_last(notes["own_energies"])
        for kind in _KINDS:
            frames[kind] = notes[f"photon_{kind}"] + _over_last(notes[f"own_{kind}"])
        return frames

    def example(self, state: State) -> dict[str, Tensor]:
        """The frame of one state, with no axis for the time."""
        frames = self.frames({name: x[None] for name, x in self(state).items()})
        return {name: x[0] for name, x in frames.items()}

    def _add(self, kind: str, before: State, after: State) -> None:
        gains = {}
        if after.photon_p is not before.photon_p:
            twice = (after.photon_p.square() - before.photon_p.square()).sum((-2, -1))
            gains[f"photon_{kind}"] = twice / 2
        if after.momenta is not before.momenta:
            kinetic = self._system.integrator.kinetic
            gains[f"own_{kind}"] = kinetic(after.momenta) - kinetic(before.momenta)
        self._gains |= {name: self._gains.get(name, 0) + gain for name, gain in gains.items()}


def _over_last(values: Tensor) -> Tensor:
    return torch.stack([frame.sum(-1) for frame in values])
