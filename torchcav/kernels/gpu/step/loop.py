"""The fused steps of the GPU, which run from one observation to the next as a single graph.

A step is one stage that moves atoms and photons, and then the stages of the force field, side by
side with those of the cavity. The stages of learned surfaces follow. The clock is on the device, so
a graph serves any stretch of steps.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcav.kernels.device_interface import LoopInputs, Stretch
from torchcav.kernels.gpu.force_field import Evaluation
from torchcav.kernels.gpu.launch import Command, Program, Stage, Work, commands_of, side_by_side
from torchcav.kernels.gpu.step.cavity import Coupling
from torchcav.kernels.gpu.step.mover import tick
from torchcav.kernels.gpu.step.particles import Particles
from torchcav.kernels.gpu.step.surfaces import Surfaces
from torchcav.kernels.interface import ByProducts
from torchcav.state import State

_MOST_GRAPHS = 16


class LoopKernel:
    """Implements `torchcav.kernels.device_interface.LoopKernel`."""

    def __init__(self, inputs: LoopInputs, state: State) -> None:
        self._system, self._device, self._step = inputs.system, state.positions.device, 0
        self._clock = torch.zeros(2, dtype=torch.int64, device=self._device)
        self._kinds = atoms, photons = tuple(
            Particles(inputs, like, self._clock) for like in (state.positions, state.photon_q)
        )
        self._evaluation = self._coupling = self._energy = None
        force_field: Any = inputs.system.force_field
        if force_field:
            positions, forces = atoms.q.flatten(0, 2), atoms.forces.flatten(0, 2)
            self._evaluation = Evaluation(force_field.tables, positions, forces, None)
            self._energy = self._evaluation.energy.view(atoms.q.shape[:3])
        if inputs.system.cavity is not None:
            self._coupling = Coupling(inputs.system, atoms, photons)
        self._surfaces = Surfaces(inputs.system, atoms, self._coupling)
        sources = self._surfaces.sources + bool(inputs.system.other_forces)
        self._more_forces = atoms.q.new_zeros(sources, *atoms.q.shape)
        atoms.fields["more_forces"] = self._more_forces.flatten(0, 1).flatten(-2)
        self._learned_stages = self._surfaces.stages(self._more_forces)
        self._driving = self._surfaces.driving()
        if self._coupling and inputs.system.learned_dipole is None:
            atoms.fields["field"] = self._coupling.field
        self._energy_stages = self._evaluation.energy_stages() if self._evaluation else []
        self._commands: dict[tuple[Any, ...], list[Command]] = {}
        self._programs: dict[tuple[float, ...], Program] = {}

    def start(self, state: State, step: int, pair_weight: float) -> None:
        for buffer, values in zip(self._state(), state.tensors(), strict=True):
            buffer.copy_(values.detach())
        self._step = step
        self._clock.fill_(step - 1)  # The stages of the forces move it on.
        Program(self._prepared(self._forces, pair_weight, False), self._device).run()

    def advance(self, pair_weights: tuple[float, ...], signals: Sequence[Tensor | None]) -> Stretch:
        for kind, values in zip(self._kinds, signals, strict=True):
            if kind.signals is not None and values is not None:
                kind.signals[: len(values)] = values.detach()
                self._clock[1:].fill_(self._step)
        self.program(pair_weights).run()
        self._step += len(pair_weights)
        (atoms, photons), energy = self._kinds, self._energy if pair_weights[-1] else None
        dipoles = self._coupling.dipoles if self._coupling else None
        gains = atoms.heat, photons.heat, atoms.work, photons.work
        found = _copies([*self._state(), energy, self._surfaces.energy, dipoles, *gains])
        heat, work = (found[7], found[8]), (found[9], found[10])
        return Stretch(found[:4], ByProducts(*found[4:7]), heat, work)

    def program(self, pair_weights: tuple[float, ...]) -> Program:
        """Returns the program that makes one step for each of these pair weights."""
        if pair_weights not in self._programs:
            commands, last = [], len(pair_weights) - 1
            for number, weight in enumerate(pair_weights):
                commands += self._prepared(self._moves, number > 0, True)
                commands += self._prepared(self._forces, weight, number == last and weight != 0)
            commands += self._prepared(self._moves, True, False)
            if len(self._programs) == _MOST_GRAPHS:
                del self._programs[next(iter(self._programs))]
            self._programs[pair_weights] = Program(commands, self._device)
        return self._programs[pair_weights]

    def _state(self) -> list[Tensor]:
        return [buffer for kind in self._kinds for buffer in (kind.q, kind.p)]

    def _prepared(self, stages: Any, *arguments: Any) -> list[Command]:
        """Returns the commands for the result of the method `stages`, and keeps them."""
        key = stages.__name__, *arguments
        if key not in self._commands:
            self._commands[key] = commands_of(stages(*arguments), self._device)
        return self._commands[key]

    def _moves(self, closes: bool, opens: bool) -> list[Stage]:
        """Returns the stage that moves all particles and, at the end of a stretch, all sums."""
        moves: Stage = [kind.moving(closes, opens) for kind in self._kinds]
        if not opens:
            gains = ([[], *kind.sums()] for kind in self._kinds)
            return self._driving + side_by_side([moves], self._energy_stages, *gains)
        # The sum of the energy stays in, with no threads, so that one kernel makes all moves.
        sums = (x for stage in self._energy_stages[:1] for x in stage if isinstance(x, Work))
        return [*self._driving, [*moves, *(work._replace(threads=0) for work in sums)]]

    def _forces(self, pair_weight: float, with_energy: bool) -> list[Stage]:
        sequences: list[list[Stage]] = [[[tick.work(1, clock=self._clock)]]]
        if self._coupling and self._system.learned_dipole is None:
            sequences.append(self._coupling.stages)
        sequences += [self._evaluation.stages(pair_weight, with_energy)] if self._evaluation else []
        if self._system.other_forces:
            into = self._more_forces[-1]
            add = partial(
                _other_forces, self._system.other_forces, self._kinds[0].q, into, pair_weight
            )
            sequences.append([[add]])
        return side_by_side(*sequences) + self._learned_stages


def _other_forces(function: Any, positions: Tensor, into: Tensor, pair_weight: float) -> None:
    # A user's module gets a copy, since it may keep what it is given.
    forces = function(positions.clone(), pair_weight)
    into.zero_() if forces is None else into.view(positions.shape).copy_(forces)


def _copies(tensors: Sequence[Tensor | None]) -> list[Any]:
    """Copies all tensors in one launch of torch. A product with 1 changes no number."""
    copies = iter(torch._foreach_mul([x for x in tensors if x is not None], 1.0))
    return [None if x is None else next(copies) for x in tensors]
