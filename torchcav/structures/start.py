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

_BOND_RATIOS = 0.6, 1.7  # the allowed lengths of a bond, over that in the force field's geometry
_CELL_TOLERANCE = 1e-4  # Files round the cell.


def element_of(label: str) -> str:
    """Returns the chemical element of an atom's label, such as "O", "o18" or "D"."""
    letters = re.sub(r"[^A-Za-z].*", "", label).capitalize()
    return "H" if letters in ("D", "T") else letters


def _shown(cell: Sequence[float]) -> str:
    bohr, angstrom = (" × ".join(f"{x / unit:.6g}" for x in cell) for unit in (1, ANGSTROM))
    return f"{bohr} bohr ({angstrom} angstrom)"


@dataclass(frozen=True, eq=False)
class Start:
    """A stored state, of which any part except the positions may be missing.

    The fields that a `State` has too have the same shapes. Everything is in atomic units.

    Attributes:
        labels: the labels of the atoms of one box.
        cell: the lengths of the three edges of a box.
        masses: the masses in the system that the state comes from, `[atom]` or
            `[replica, bead, box, atom]`.
        temperature: kT in that system.
        photon_frequency: the frequency of each photon in that system, `[replica, 1, mode, 2]`. NaN
            stands for an unknown value.
        photon_rest: the coordinate at which each photon felt no force from these boxes, in the same
            form.
        notes: sentences for the user on what has been dropped since the state was read.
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
        """Returns the start that holds all of a `State`."""
        q, p = state.photon_q, state.photon_p
        return cls(labels, cell, state.positions, state.momenta, q, p, state.time)

    def fitted(self, structure: Structure, geometry: Tensor, beads: int) -> "Start":
        """Checks that the boxes match `structure`, and returns them unwrapped, with `beads` beads.

        Molecules that cross the cell's boundary are made whole, and each bead goes to the periodic
        image nearest to the bead before it. If the number of beads differs, all begin at the
        centroid, and the momenta are dropped.

        Args:
            structure: the atoms, bonds and cell that a box must have.
            geometry: the rough shapes of the molecules, `[atom, 3]`, which give the bond lengths.
            beads: the number of beads in each ring polymer.
        """
        self.check_atoms(structure)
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
            lengths = (whole[:, i] - whole[:, j]).norm(dim=-1)
            ratios = lengths / (geometry[i] - geometry[j]).norm(dim=1)
            if len(odd := ((ratios < _BOND_RATIOS[0]) | (ratios > _BOND_RATIOS[1])).nonzero()):
                box, bond = odd[0].tolist()
                raise InputError(
                    f"the bond of atoms {i[bond] + 1} and {j[bond] + 1} has "
                    f"{ratios[box, bond]:.2f} times its usual length. Check the unit, the cell and "
                    "the order of the atoms."
                )
        whole = whole.view_as(self.positions)
        jumps = (whole.diff(dim=1, prepend=whole[:, :1]) / edges).round()
        fitted = replace(self, positions=whole - jumps.cumsum(1) * edges)
        if (stored := self.positions.shape[1]) == beads:
            return fitted

        def centroids(x: Tensor) -> Tensor:
            return x.mean(1, keepdim=True).repeat_interleave(beads, 1)

        note = (
            f"the start has another number of beads ({stored}, not {beads}), so all beads begin "
            "at its centroids, and the momenta are drawn at the temperature. The positions need "
            "dynamics.equilibrate to adapt."
        )
        return replace(
            self,
            positions=centroids(fitted.positions),
            momenta=None,
            photon_q=None if self.photon_q is None else centroids(self.photon_q),
            photon_p=None,
            masses=None,
            notes=(*self.notes, note) if stored > 1 or self.momenta is not None else self.notes,
        )

    def check_atoms(self, structure: Structure) -> None:
        """Refuses boxes whose atoms are not those of `structure`, in the same order."""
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
        """Whether a system with this many replicas and boxes would use a stored box twice."""
        return replicas * boxes > self.positions.shape[0] * self.positions.shape[2]

    def filling(self, replicas: int, shard: Shard, modes: int) -> "Start":
        """Fills this rank's replicas and boxes with the stored boxes, repeating them if needed.

        The photons are kept only if the system has as many boxes and modes as the stored one. The
        momenta are kept only if no box repeats, since copies with equal momenta would never part.
        """
        stored, _, stored_boxes = self.positions.shape[:3]
        boxes, numbers = shard.boxes, shard.first_replica + torch.arange(replicas)
        wanted = (numbers[:, None] * boxes + torch.tensor(shard.own)).flatten()

        def atoms(x: Tensor) -> Tensor:
            chosen = x.transpose(1, 2).flatten(0, 1)[wanted % (stored * stored_boxes)]
            return chosen.unflatten(0, (replicas, -1)).transpose(1, 2).contiguous()

        def photons(x: Tensor | None) -> Tensor | None:
            fits = x is not None and (stored_boxes, x.shape[2]) == (boxes, modes)
            return x[numbers % stored] if fits and x is not None else None

        momenta = None if self.repeats(shard.replicas or replicas, boxes) else self.momenta
        return replace(
            self,
            positions=atoms(self.positions),
            momenta=None if momenta is None else atoms(momenta),
            photon_q=photons(self.photon_q),
            photon_p=None if momenta is None else photons(self.photon_p),
            masses=None,
            photon_frequency=photons(self.photon_frequency),
            photon_rest=photons(self.photon_rest),
        )
