"""Observes the frames of a run, with the heat of the baths and the work of the drives."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcav.cavity.polarizable import PolarizableCoupling
from torchcav.dynamics.rollout import rollout
from torchcav.errors import BlowUpError
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.run_file import AtomFrames

Observations = dict[str, Tensor]
_KINDS = "heat", "work"
_BOX_TERMS = "own_molecules", "own_kinetic", "own_springs"
_LARGEST_BATCH = 64  # frames
_COORDINATES_IN_BATCH = 2**24  # A large system has smaller batches, to bound their memory.


class Recorder:
    """Records the frames of a run in two stages.

    Calling it on a state keeps the observations that need no other rank. `frames` then completes
    many of these at once. Its `rollout` also adds up the heat from the baths and the work of the
    drives, so that they can be told from a drift of the energy.

    A tensor operation costs microseconds however small it is, so both stages work on batches of
    frames. Observations whose names begin with "own" hold only this rank's boxes.

    Args:
        simulation: the simulation that is observed.
        first: the number of the first frame that it will see.
        atom_frames: it keeps the positions and momenta, in `atoms`, of every frame whose number is
            a multiple of this. With 0, it keeps none.
    """

    def __init__(self, simulation: Simulation, first: int = 0, atom_frames: int = 0) -> None:
        self._system, self._first, self._atom_frames = system_of(simulation), first, atom_frames
        self._terms = self._system.energy_terms()
        self.atoms: AtomFrames = {}
        self._gains: Observations = {}
        self._no_gains: Observations = {}
        self._waiting: list[Observations] = []  # single frames
        self._stacked: list[Observations] = []  # batches of them
        self._count, self._batch = 0, 1

    def rollout(
        self, state: State, steps: int, stride: int, thermostat: bool
    ) -> tuple[State, Observations]:
        """Runs the dynamics with its drives, and returns the last state and the observations.

        They are `[time, replica, bead, ...]`, and begin with any that were made before. After a
        blow-up, the error's `seen` holds those of the sound states.
        """
        options: dict[str, Any] = {"thermostat": thermostat, "drive": True}
        earlier, system = self._count, self._system
        try:
            end, _ = rollout(system, state, steps, self, stride, listener=self._add_gain, **options)
        except BlowUpError as error:
            sound = round(((error.state or state).time - state.time) / system.integrator.timestep)
            error.seen = self._take(earlier + sound // stride)
            raise
        return end, self._take(self._count)

    def __call__(self, state: State) -> tuple[()]:
        """Keeps the observations of one state. It leaves the rollout nothing to collect."""
        number = self._first + self._count
        if self._atom_frames and number % self._atom_frames == 0:
            self.atoms[number, number // self._atom_frames] = state.positions, state.momenta
        if not self._count:
            self._prepare(state)
        observed = {
            "photon_q": state.photon_q,
            "photon_p": state.photon_p,
            "own_properties": self._terms.evaluator.properties(state.positions, state.photon_q),
            **dict(zip(_BOX_TERMS, self._terms.box_terms(state), strict=False)),
            **(self._no_gains | self._gains),
        }
        if state.positions.shape[1] > 1:
            observed["own_virial"], observed["photon_virial"] = self._terms.quantum_kinetic(state)
        self._waiting.append(observed)
        self._count, self._gains = self._count + 1, {}
        if len(self._waiting) == self._batch:
            self._stack()
        return ()

    def frames(self, observed: Observations) -> dict[str, Tensor]:
        """Turns observations into the datasets of a run, each `[time, replica, bead, ...]`."""
        all_gather = self._system.shard.all_gather
        by_box = torch.stack([observed[name] for name in _BOX_TERMS if name in observed], -1)
        observed = {name: x for name, x in observed.items() if name not in _BOX_TERMS}
        for name, x in (observed | {"own_energies": by_box}).items():
            split = name.startswith("own") and self._system.shard.split
            observed[name] = all_gather(x.flatten(0, 1)).unflatten(0, x.shape[:2]) if split else x
        frames = {name: observed[name] for name in ("photon_q", "photon_p")}
        frames["dipole"] = observed["own_properties"][..., :3]
        if isinstance(self._system.light_matter, PolarizableCoupling):
            frames["polarizability"] = observed["own_properties"][..., 3:].unflatten(-1, (3, 3))
        inputs = "own_energies", "own_properties", "photon_q", "photon_p"
        size = self._batch if self._terms.evaluator.coupling.takes_any_replicas() else 1
        energies = self._in_batches(self._terms.totals, size, [observed[name] for name in inputs])
        frames |= {f"energy/{name}": x for name, x in energies.items()}
        if "own_virial" in observed:
            frames["quantum_kinetic/atoms"] = self._sum(observed["own_virial"])
            frames["quantum_kinetic/photons"] = observed["photon_virial"]
        frames["box_energy"] = self._sum(observed["own_energies"])
        for kind in _KINDS:
            frames[kind] = observed[f"photon_{kind}"] + self._sum(observed[f"own_{kind}"])
        return frames

    def example(self, state: State) -> dict[str, Tensor]:
        """Returns the frame of one state, with no axis for the time."""
        self(state)
        self._batch = 1
        return {name: x[0] for name, x in self.frames(self._take(1)).items()}

    def _prepare(self, state: State) -> None:
        """Chooses the size of a batch, and makes the zeros for a frame with no heat or work."""
        coordinates = state.positions.numel() + state.photon_q.numel()
        self._batch = max(1, min(_LARGEST_BATCH, _COORDINATES_IN_BATCH // coordinates))
        for owner, axes in (("photon", 2), ("own", 3)):
            zeros = state.photon_q.new_zeros(state.positions.shape[:axes])
            self._no_gains |= {f"{owner}_{kind}": zeros for kind in _KINDS}

    def _add_gain(self, kind: str, atoms: Tensor | None, photons: Tensor | None) -> None:
        """Adds the kinetic energy that a bath or a drive has just given to the "heat" or "work"."""
        for name, gain in ((f"own_{kind}", atoms), (f"photon_{kind}", photons)):
            if gain is not None:
                self._gains[name] = self._gains[name] + gain if name in self._gains else gain

    def _stack(self) -> None:
        """Joins the waiting frames, since many small tensors would fragment the heap."""
        if self._waiting:
            self._stacked.append(_joined(torch.stack, self._waiting))
            self._waiting = []

    def _take(self, count: int) -> Observations:
        """Returns the first `count` observations, and forgets all of them."""
        self._stack()
        batches, self._stacked, self._count = self._stacked, [], 0
        if not count:
            return {}
        return {name: x[:count] for name, x in _joined(torch.cat, batches).items()}

    def _sum(self, values: Tensor) -> Tensor:
        """Sums values `[time, replica, ...]` over their last axis."""
        return self._in_batches(lambda x: {"sum": x.sum(-1)}, self._batch, [values])["sum"]

    def _in_batches(
        self, function: Callable[..., Observations], size: int, inputs: Sequence[Tensor]
    ) -> Observations:
        """Applies a function of `[replica, ...]` to `[time, replica, ...]`, `size` frames at once.

        The rounding of a sum can depend on the shape of a tensor and on the place in it. So every
        batch is padded to the full size, and a frame's number alone gives its place. A frame is
        then rounded alike wherever the run was cut into blocks.
        """
        (count, replicas), lead = inputs[0].shape[:2], self._first % size
        stop, device = count + -(lead + count) % size, inputs[0].device
        rows = torch.arange(-lead * replicas, stop * replicas, device=device) % (count * replicas)
        flat = [x.flatten(0, 1) for x in inputs]
        batches = rows.split(size * replicas)
        parts = [function(*(x.index_select(0, batch) for x in flat)) for batch in batches]
        whole = _joined(torch.cat, parts).items()
        return {name: x.unflatten(0, (-1, replicas))[lead : lead + count] for name, x in whole}


def _joined(join: Callable[[list[Tensor]], Tensor], parts: list[Observations]) -> Observations:
    return {name: join([part[name] for part in parts]) for name in parts[0]}
