"""The potential energy that the clients of a socket compute, as a torch module."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.errors import BlowUpError, InputError, Notice
from torchcav.external.ipi_protocol import Answer
from torchcav.external.server import Pool, SocketServer
from torchcav.external.vetting import Vetting
from torchcav.learned.structure import Structure
from torchcav.parameters import is_transformed
from torchcav.state import check_positions

_NO_GRADIENT = (
    "the clients of a socket give forces but no second derivatives, so there is no gradient "
    "through a run with them, and no linear response. Freeze the parameters, or use "
    "torch.no_grad()."
)
_BROKEN = 1.7  # the length of a broken bond, over that in the force field's geometry


class Served(nn.Module):
    """Maps positions `[..., atom, 3]` to the energy `[...]` that the clients of a socket give.

    Args:
        server: the user's server, or a function that opens one when forces are first needed.
        structure: the molecules and the cell.
        geometry: the rough shapes of the molecules, `[atom, 3]`.
        order: for each of our atoms, its place in the clients' order, counted from 0.
        periodic: whether the clients take the box as periodic, so that molecules may be wrapped.
        validate: whether clients must give plausible forces, and agree with each other.

    Attributes:
        vetting: the test of new clients. It is made from the first box that is evaluated.
    """

    def __init__(
        self,
        server: SocketServer | Callable[[], SocketServer],
        structure: Structure,
        geometry: Tensor,
        order: Sequence[int],
        periodic: bool,
        validate: bool,
    ) -> None:
        super().__init__()
        self._source, self._own = server, list[SocketServer]()
        self._cell, self._molecule = structure.cell.numpy(), structure.molecule.numpy()
        self._order, self._inverse = np.array(order), np.argsort(order)
        self._first_atoms = np.array([atoms[0] for atoms in structure.members])[self._molecule]
        self._bonds = np.array(structure.bonds, int).reshape(-1, 2).T
        self._lengths = self._bond_lengths(geometry.numpy())
        self._periodic, self._validate, self._has_warned = periodic, validate, False
        self.vetting: Vetting | None = None

    def summary(self) -> str:
        """Returns a sentence that says what computes the potential."""
        return "the clients of a socket compute the potential"

    def pool(self) -> Pool:
        """Returns the clients. Unless the user gave a server, the first call opens the socket."""
        if isinstance(self._source, SocketServer):
            return self._source._pool
        self._own = self._own or [self._source()]
        return self._own[0]._pool

    def close(self) -> None:
        """Closes the server, unless it is the user's."""
        while self._own:
            self._own.pop().close()

    def expect(self, positions: np.ndarray, answer: Answer) -> None:
        """Holds all clients to the answer that a stored run had for a box, in their own order."""
        self.vetting = Vetting(self._cell, positions, self._validate, answer)

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, len(self._order))
        if is_transformed():
            raise InputError(_NO_GRADIENT)
        return _Energy.apply(positions, self._evaluate)

    def _evaluate(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the energies `[...]` and the forces `[..., atom, 3]`."""
        boxes = positions.numpy(force=True).astype(np.float64).reshape(-1, len(self._order), 3)
        if not np.isfinite(boxes).all():
            raise BlowUpError("a position is not finite, so the clients cannot be asked")
        if not len(boxes):
            return positions.new_zeros(positions.shape[:-2]), torch.zeros_like(positions)
        boxes = (self._wrapped(boxes) if self._periodic else boxes)[:, self._inverse]
        self.vetting = self.vetting or Vetting.near(self._cell, boxes[0], self._validate)
        energies, forces = map(
            np.array, zip(*self.pool().compute(boxes, self.vetting), strict=True)
        )
        return (
            positions.new_tensor(energies).view(positions.shape[:-2]),
            positions.new_tensor(forces[:, self._order]).reshape(positions.shape),
        )

    def _wrapped(self, boxes: np.ndarray) -> np.ndarray:
        """Moves whole molecules into the cell around the origin, where `fix ipi` has its box.

        LAMMPS loses an atom that lies more than one edge outside. So an atom that has strayed so
        far from its molecule, as it can after a reaction, is moved on its own.
        """
        edges = self._cell.diagonal()
        boxes = boxes - edges * (boxes[:, self._first_atoms] / edges).round()
        return boxes - edges * (boxes / edges).round() * (np.abs(boxes) > 1.4 * edges)

    def _bond_lengths(self, positions: np.ndarray) -> np.ndarray:
        first, second = self._bonds
        return np.linalg.norm(positions[..., first, :] - positions[..., second, :], axis=-1)

    def warn_of_broken_bonds(self, positions: Tensor, notify: Callable[[Notice], None]) -> None:
        """Warns, once, if the clients' forces have torn a molecule of the config apart."""
        if self._has_warned:
            return
        stretch = self._bond_lengths(positions.mean(1).numpy(force=True)) / self._lengths
        if len(broken := np.argwhere(stretch > _BROKEN)):
            self._has_warned, (first, second) = True, self._bonds[:, broken[0, -1]] + 1
            text = (
                f"the bond of atoms {first} and {second} has broken. Either the liquid reacts, or "
                "the clients have the atoms in another order. The dipole still treats the "
                "molecules as they were, with each atom's own fixed charge or learned surface."
            )
            notify(Notice(text))


class _Energy(torch.autograd.Function):
    """The clients' energy for autograd, with their forces as its gradient."""

    @staticmethod
    def forward(ctx: Any, positions: Tensor, evaluate: Any) -> Tensor:
        energies, ctx.forces = evaluate(positions)
        return energies

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise InputError(_NO_GRADIENT)
        return -weight[..., None, None] * ctx.forces, None


class NoEnergy(nn.Module):
    """Takes the place of the clients, where only the size of a run matters."""

    def forward(self, positions: Tensor) -> Tensor:
        return 0 * positions.sum((-2, -1))


def expect_no_clients(potential: nn.Module) -> None:
    """Refuses a potential that has no second derivatives, before any client is waited for."""
    if served_in(potential):
        raise InputError(_NO_GRADIENT)


def served_in(potential: nn.Module) -> Served | None:
    """Returns the part of a potential that the clients of a socket compute, if there is one."""
    return next((module for module in potential.modules() if isinstance(module, Served)), None)
