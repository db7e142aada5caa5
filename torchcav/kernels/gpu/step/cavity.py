"""The stages from the atoms' positions to the forces on the photons and the field at each box.

The energy is ½ |ω q + μ M|², for photon coordinates q and box dipoles μ. The bracket is called the
strain here. The forces are −ω · strain on the photons, and −M · strain on the dipoles.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcav.kernels.device_interface import SparseMatrix
from torchcav.kernels.gpu.launch import Stage, side_by_side
from torchcav.kernels.gpu.linear_map import linear_map
from torchcav.kernels.gpu.step.particles import Particles
from torchcav.kernels.interface import StepInputs

_MOST_ENTRIES = 2**23  # Beyond this size of M, torch's Fourier transforms do less work.


def factors_of(cavity: Any) -> tuple[Tensor, list[SparseMatrix]] | None:
    """Returns ω and the factors of M, or None if torch should compute the cavity's forces."""
    return cavity.as_factors(_MOST_ENTRIES)


class Coupling:
    """The light-matter coupling of point charges, or of a learned dipole.

    Attributes:
        dipoles: receives the dipoles of this rank's boxes, [replica, bead, box, 3].
        field: receives the electric field at these boxes, in the same shape.
        stages: compute both, and the forces on the photons. Learned dipoles must be there before.
    """

    def __init__(self, system: StepInputs, atoms: Particles, photons: Particles) -> None:
        lead, shard = atoms.q.shape[:2], system.shard
        self.dipoles = atoms.q.new_zeros(*atoms.q.shape[:3], 3)
        dipoles = atoms.q.new_zeros(*lead, shard.boxes, 3) if shard.split else self.dipoles
        field = torch.zeros_like(dipoles)
        self.field = field[:, :, shard.own.start : shard.own.stop]

        self.stages: list[Stage] = [[]]
        if system.learned_dipole is None:
            axes = torch.arange(3, device="cpu").repeat(len(system.charges))
            charges = SparseMatrix.of_sums(axes, system.charges.repeat_interleave(3))
            self.stages = linear_map(charges, atoms.q.view(-1, len(axes)), self.dipoles.view(-1, 3))
        if shard.split:
            self.stages[-1].append(lambda: dipoles.copy_(shard.all_gather(self.dipoles)))

        def in_torch() -> None:
            found = system.cavity.forces(dipoles, photons.q)
            field.copy_(found[0])
            photons.forces.copy_(found[1])

        if not (found := factors_of(system.cavity)):
            self.stages[-1].append(in_torch)
            return
        frequencies, onto_modes = found
        by_row, fields, q, on_photons = (
            x.view(lead.numel(), -1) for x in (dipoles, field, photons.q, photons.forces)
        )
        scaled, strain = torch.zeros_like(q), torch.zeros_like(q)
        diagonal = torch.arange(q.shape[1], device="cpu")
        plus, minus = (SparseMatrix.of_sums(diagonal, sign * frequencies) for sign in (1, -1))
        onto_boxes = [matrix.transposed() for matrix in reversed(onto_modes)]
        onto_boxes[0] = onto_boxes[0]._replace(values=-onto_boxes[0].values)
        self.stages = [
            *side_by_side(self.stages, linear_map(plus, q, scaled)),
            *_product(onto_modes, by_row, strain, scaled),
            *side_by_side(
                _product(onto_boxes, strain, fields), linear_map(minus, strain, on_photons)
            ),
        ]


def _product(
    factors: Sequence[SparseMatrix], source: Tensor, target: Tensor, addend: Tensor | None = None
) -> list[Stage]:
    """Returns the stages that multiply by each factor in turn."""
    stages: list[Stage] = []
    for matrix in factors[:-1]:
        between = source.new_zeros(len(source), matrix.shape[1])
        stages += linear_map(matrix, source, between)
        source = between
    return stages + linear_map(factors[-1], source, target, addend)
