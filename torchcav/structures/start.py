"""Stored boxes from which a simulation starts, in place of a packing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.learned.structure import Structure
from torchcav.sharding import Shard
from torchcav.state import State
from torchcav.units import ANGSTROM

_BOND_RATIOS = 0.6, 1.7  # a bond over its length in the force field's geometry
_CELL_TOLERANCE = 1e-4  # files round it


def element_of(label: str) -> str:
    """The element of a label such as "O", "o18" or "D"."""
    letters = re.sub(r"[^A-Za-z].*", "", label).capitalize()
    return "H" if letters in ("D", "T") else letters


def _shown(cell: Sequence[float]) -> str:
    bohr, angstrom = (" × ".join(f"{x / unit:.6g}" for x in cell) for unit in (1, ANGSTROM))
    return f"{bohr} bohr ({angstrom} angstrom)"


@dataclass(frozen=True, eq=False)
class Start:
    """As a `State`, but any part except the positions may be missing. In atomic units.

    Attributes:
        labels: of the atoms of one box.
        cell: its three edges, if known.
        masses: [atom] or [replica, bead, box, atom], those of the system that it comes from.
        temperature: kT of that system.
        photon_frequency, photon_rest: [replica, 1, mode, 2], the frequency of each photon there,
            and the coordinate at which it felt no force from these boxes. NaN stands for unknown.
        notes: what has been dropped since it was read.
    """

    labels: Sequence[str]
    cell: Sequence[float] | None
    positions: Tensor
    momenta: Tensor | None = None
    photon_q: Tensor | None = None
    photon_p: Tensor | None = None
    time: float = 0.0
    masses: Tensor | None = None
    temperature: float | None = None
    photon_frequency: Tensor | None = None
    photon_rest: Tensor | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, state: State, labels: Sequence[str], cell: Sequence[float]) -> "Start":
        q, p = state.photon_q, state.photon_p
        return cls(labels, cell, state.positions, state.momenta, q, p, state.time)

    def fitted(self, structure: Structure, geometry: Tensor, beads: int) -> "Start":
        """With whole molecules, whole rings and this many beads, if it holds boxes of `structure`.

        Args:
            geometry: [atom, 3], the molecules' rough shapes.
        """
        self._check_atoms(structure)
        parts = self.positions, self.momenta, self.photon_q, self.photon_p
        if not all(part is None or bool(part.isfinite().all()) for part in parts):
            raise InputError("a position or a momentum is not finite")
        if self.masses is not None and not (self.masses.isfinite() & (self.masses > 0)).all():
            raise InputError("a mass is not a positive number")
        edges = structure.cell.diagonal().cpu()
        if self.cell and (edges.new_tensor(self.cell) / edges - 1).abs().max() > _CELL_TOLERANCE:
            raise InputError(
                f"its cell is {_shown(self.cell)}, but that of [molecules] is "
                f"{_shown(edges.tolist())}"
            )
        whole = structure.whole(self.positions.flatten(0, 2).to(structure.cell.device)).cpu()
        if structure.bonds:
            i, j = torch.tensor(structure.bonds).T
            ratios = (whole[:, i] - whole[:, j]).norm(dim=-1) / (geometry[i] - geometry[j]).norm(
                dim=1
            )
            if len(odd := ((ratios < _BOND_RATIOS[0]) | (ratios > _BOND_RATIOS[1])).nonzero()):
                box, bond = odd[0].tolist()
                raise InputError(
                    f"the bond of atoms {i[bond] + 1} and {j[bond] + 1} has "
                    f"{ratios[box, bond]:.2f} times its usual length. Check the unit, the cell and "
                    "the order of the atoms."
                )
        # Each bead goes to the periodic image that is nearest to the bead before it.
        whole = whole.view_as(self.positions)
        jumps = (whole.diff(dim=1, prepend=whole[:, :1]) / edges).round()
        fitted = replace(self, positions=whole - jumps.cumsum(1) * edges)
        if (stored := self.positions.shape[1]) == beads:
            return fitted

        def spread(x: Tensor) -> Tensor:
            return x.mean(1, keepdim=True).repeat_interleave(beads, 1)

        note = (
            f"the start has another number of beads ({stored}, not {beads}), so all beads begin "
            "at its centroids, and the momenta are drawn at the temperature. The positions need "
            "dynamics.equilibrate to adapt."
        )
        return replace(
            self,
            positions=spread(fitted.positions),
            momenta=None,
            photon_q=None if self.photon_q is None else spread(self.photon_q),
            photon_p=None,
            masses=None,
            notes=(*self.notes, note) if stored > 1 or self.momenta is not None else self.notes,
        )

    def _check_atoms(self, structure: Structure) -> None:
        if len(self.labels) != len(structure.symbols):
            raise InputError(
                f"it has boxes of {len(self.labels)} atoms, but [molecules] gives "
                f"{len(structure.symbols)}"
            )
        for number, (label, wanted) in enumerate(zip(self.labels, structure.symbols, strict=True)):
            if wanted not in (element_of(label), "X"):
                raise InputError(
                    f"atom {number + 1} is {label}, where the force field has {wanted}. The atoms "
                    "must be in its order, molecule by molecule."
                )

    def repeats(self, replicas: int, boxes: int) -> bool:
        """Whether a stored box would be used more than once."""
        return replicas * boxes > self.positions.shape[0] * self.positions.shape[2]

    def filling(self, replicas: int, shard: Shard, modes: int) -> "Start":
        """The stored boxes, in turn, for the shard of a system with this many replicas and modes.

        Photons are kept only among as many boxes and modes as their own. Momenta are kept only if
        no box repeats, since copies with the same momenta would never part.
        """
        stored, _, own_boxes = self.positions.shape[:3]
        boxes, numbers = shard.boxes, shard.first_replica + torch.arange(replicas)
        chosen = (numbers[:, None] * boxes + torch.tensor(shard.own)).flatten() % (
            stored * own_boxes
        )

        def atoms(x: Tensor) -> Tensor:
            return (
                x.transpose(1, 2).flatten(0, 1)[chosen].unflatten(0, (replicas, -1)).transpose(1, 2)
            )

        def photons(x: Tensor | None) -> Tensor | None:
            fits = x is not None and (own_boxes, x.shape[2]) == (boxes, modes)
            return x[numbers % stored] if fits and x is not None else None

        moving = self.momenta is not None and not self.repeats(shard.replicas or replicas, boxes)
        return replace(
            self,
            positions=atoms(self.positions).contiguous(),
            momenta=atoms(self.momenta).contiguous()
            if moving and self.momenta is not None
            else None,
            photon_q=photons(self.photon_q),
            photon_p=photons(self.photon_p) if moving else None,
            masses=None,
            photon_frequency=photons(self.photon_frequency),
            photon_rest=photons(self.photon_rest),
        )
