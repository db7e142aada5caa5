"""Fills boxes with molecules and relaxes them. Every box of every replica is different."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.molecules.topology import Topology
from torchcav.noise import Purpose, normal
from torchcav.parameters import fixed_parameters
from torchcav.sharding import Shard

_ITERATIONS = 100
_LARGEST_MOVE = 0.2  # bohr
_LARGEST_FORCE = 0.1  # hartree/bohr, RMS over a relaxed box; a hot liquid has about 0.02


@dataclass(frozen=True)
class Packer:
    """Makes start positions: it puts molecules on a grid, and then relaxes them.

    Attributes:
        topology: the molecules of one box.
        cell: the three edge lengths of the box, in bohr.
        uncharged: the force field without its charges. It removes the overlaps first, since
            opposite charges that start too close would fall into each other.
    """

    topology: Topology
    cell: tuple[float, ...]
    uncharged: nn.Module

    def __call__(
        self, potential: nn.Module, replicas: int, shard: Shard, seed: int, device: torch.device
    ) -> Tensor:
        """Returns relaxed positions `[replica, 1, box, atom, 3]` in bohr, with whole molecules."""
        return self.relax(potential, self._scatter(replicas, shard, seed, device))

    def rough_box(self) -> Tensor:
        """Returns one box `[atom, 3]` on the CPU, which the uncharged force field has relaxed."""
        positions = self._scatter(1, Shard.of(1), 0, torch.device("cpu"))
        with fixed_parameters(anew=True):
            return _relax(self.uncharged, positions)[0][0, 0, 0]

    def relax(self, potential: nn.Module, positions: Tensor) -> Tensor:
        """Moves positions `[..., atom, 3]` out of any overlaps and towards an energy minimum."""
        positions, _ = _relax(self.uncharged.to(positions.device), positions)
        positions, gradient = _relax(potential, positions)
        if not positions.is_meta:
            force = float(gradient.square().sum(-1).mean(-1).sqrt().max())
            if not force < _LARGEST_FORCE:
                raise InputError(
                    f"the molecules could not be packed: an RMS force of {force:.2g} hartree/bohr "
                    "is left after relaxing. Check molecules.count, the cell or density, and that "
                    "the force field keeps opposite charges apart."
                )
        return positions

    def _scatter(self, replicas: int, shard: Shard, seed: int, device: torch.device) -> Tensor:
        """Puts randomly rotated molecules on randomly chosen points of a grid."""

        def draw(purpose: Purpose, step: int, *shape: int) -> Tensor:
            whole = replicas, 1, len(shard.own), *shape
            return normal(seed, purpose, step, whole, shard.origin, device=device)

        count = int(self.topology.molecule[-1]) + 1
        sides = [1, 1, 1]
        while math.prod(sides) < count:
            sides[max(range(3), key=lambda axis: self.cell[axis] / sides[axis])] += 1
        axes = (
            (torch.arange(side, dtype=torch.float64, device=device) + 0.5) * (edge / side)
            for side, edge in zip(sides, self.cell, strict=True)
        )
        sites = torch.cartesian_prod(*axes)
        order = draw(Purpose.SITES, 0, len(sites)).argsort(-1)
        molecule = self.topology.molecule.to(device)
        # Normalized Gaussian quaternions are uniform rotations.
        quaternion = draw(Purpose.ORIENTATIONS, 0, count, 4)
        quaternion = nn.functional.normalize(quaternion, dim=-1)[..., molecule, :]
        real, axis = quaternion[..., :1], quaternion[..., 1:]
        shape = self.topology.geometry.to(device).expand_as(axis)
        swing = 2 * torch.linalg.cross(axis, shape)
        # A grid with unequal spacings aligns the molecules for picoseconds. So each box permutes
        # the axes of equal length at random, which makes the boxes together isotropic.
        turns = [p for p in permutations(range(3)) if [self.cell[n] for n in p] == [*self.cell]]
        choice = draw(Purpose.SITES, 1, len(turns)).argmax(-1)
        places = sites[order[..., molecule]]
        turn = torch.tensor(turns, device=device)[choice, None].expand_as(places)
        return places.gather(-1, turn) + shape + real * swing + torch.linalg.cross(axis, swing)


def _relax(potential: Callable[[Tensor], Tensor], positions: Tensor) -> tuple[Tensor, Tensor]:
    """Minimizes the energy by Rprop, and returns the positions and the last gradient.

    Rprop (resilient backpropagation) uses only the signs of the gradient. So the enormous forces of
    an overlap do no harm, and no box affects another.
    """
    move = torch.full_like(positions, _LARGEST_MOVE / 4)
    previous = gradient = torch.zeros_like(positions)
    for _ in range(_ITERATIONS):
        with torch.enable_grad():
            trial = positions.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(potential(trial).sum(), trial)
        direction = gradient.sign()
        agreement = direction * previous
        move = torch.where(agreement < 0, move / 2, move * (1 + agreement / 5))
        move = move.clamp(max=_LARGEST_MOVE)
        previous = torch.where(agreement < 0, 0.0, direction)
        positions = positions - move * previous
    return positions, gradient
