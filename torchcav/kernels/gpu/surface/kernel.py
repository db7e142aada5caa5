"""The kernel of a learned surface on the GPU: which stages it has, and how torch calls it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.device_interface import SparseMatrix
from torchcav.kernels.gpu.launch import Program, Stage, Work, commands_of
from torchcav.kernels.gpu.linear_map import linear_map
from torchcav.kernels.gpu.surface.atoms import atom_tasks
from torchcav.kernels.gpu.surface.density import density_task
from torchcav.kernels.gpu.surface.instructions import instruction_task
from torchcav.kernels.gpu.surface.neighbours import build, neighbours_of
from torchcav.kernels.gpu.terms.variant import Variant
from torchcav.kernels.surface_interface import BLOCK, LONGEST_MOVE, SurfaceTables
from torchcav.state import FARTHEST


class Evaluation:
    """The stages that compute a learned surface from one buffer of positions.

    Args:
        positions: a contiguous buffer [box, atom, 3].
        values: the buffer that receives them, [box, width].
        direction: a buffer like the positions. If it is given, all results become their
            derivatives along it.
    """

    def __init__(
        self,
        tables: SurfaceTables,
        positions: Tensor,
        values: Tensor,
        direction: Tensor | None = None,
    ) -> None:
        self._tables, self._values, self._centres = tables, values, positions.shape[:2].numel()
        self._variant = Variant(tables.precision, direction is not None)
        program, molecules, places = tables.program, tables.molecules, tables.program.places

        def table(array: np.ndarray) -> Tensor:
            kind = tables.precision if array.dtype.kind == "f" else torch.int32
            return positions.new_tensor(np.ascontiguousarray(array), dtype=kind)

        components, shape = (
            1 + self._variant.tangent,
            (tables.kinds, (tables.degree + 1) ** 2, tables.radial),
        )
        memory = positions.new_zeros(
            program.rows, self._centres, components, dtype=tables.precision
        )
        memory[places.ones : places.ones + BLOCK, :, 0] = 1
        parts = memory.new_zeros(tables.kinds * tables.radial, self._centres, 3)
        self._neighbours = neighbours_of(tables, positions)
        self._instructions = table(program.instructions)
        shared = {
            "neighbours": self._neighbours,
            "moves": None if direction is None else direction.view(-1, 3),
        }
        self._atoms: dict[str, Any] = shared | {
            **{name: table(getattr(molecules, name)) for name in ("members", "starts", "parent")},
            "farthest": FARTHEST,
            "longest_move": LONGEST_MOVE,
            "positions": positions.view(-1, 3),
            "offset_rows": memory[places.offset :],
            "weight_rows": memory[places.weights :],
            "value_rows": memory[places.values :],
            "by_offset_rows": memory[places.by_offset :],
            "shares": positions.new_zeros(self._centres, tables.width),
            "values": values,
            "parts": parts,
        }
        self._density = shared | {
            "density": memory[places.density :][: math.prod(shape)].unflatten(0, shape),
            "parts": parts.view(-1, 3),
            "cutoff_squared": tables.cutoff**2,
            "softening": tables.softening,
            "rate": math.pi * (1 + tables.softening / tables.cutoff),
        }
        self._program = {
            **{
                name: table(getattr(program, name))
                for name in ("terms", "coefficients", "matrices")
            },
            "element": table(molecules.element),
            "memory": memory,
        }

    def forward(self) -> list[Stage]:
        """Returns the stages that fill the values."""
        tables, (place, exchange, _), boxes = (
            self._tables,
            atom_tasks(self._variant),
            len(self._values),
        )
        stages: list[Stage] = [
            [place.work(boxes * (len(tables.molecules.starts) - 1), **self._atoms)]
        ]
        if tables.environment:
            stages.append([Work(build, self._neighbours, self._centres * tables.kinds // 2)])
        stages += [self._over_neighbours(False), *map(self._level, tables.program.forward)]
        stages.append([exchange.work(self._centres, **self._atoms)])
        shares = self._atoms["shares"].view(boxes, -1)
        sums = SparseMatrix.of_sums(torch.arange(shares.shape[1], device="cpu") % tables.width)
        constant = torch.full_like(self._values, 0.0 if self._variant.tangent else tables.constant)
        return stages + linear_map(sums, shares, self._values, constant)

    def backward(self, weights: Tensor, gradient: Tensor) -> list[Stage]:
        """Returns the stages that fill `gradient` [box, atom, 3]. They can follow `forward` once.

        Args:
            weights: a buffer [·, ·, width]. Its first two axes run over the boxes, and are repeated
                if they are too short.
        """
        _, exchange, assemble = atom_tasks(self._variant)
        return [
            [exchange.work(self._centres, weights=weights, **self._atoms)],
            *map(self._level, self._tables.program.backward),
            self._over_neighbours(True),
            [assemble.work(self._centres, gradient=gradient.view(-1, 3), **self._atoms)],
        ]

    def _over_neighbours(self, backward: bool) -> Stage:
        threads = self._tables.kinds * self._tables.radial * self._centres
        return [density_task(self._variant, backward).work(threads, **self._density)]

    def _level(self, level: range) -> Stage:
        fields = self._program | {"instructions": self._instructions[level.start : level.stop]}
        return [instruction_task(self._variant).work(len(level) * self._centres, **fields)]


class _Call:
    """The buffers and the programs for calls on one number of boxes."""

    def __init__(self, tables: SurfaceTables, like: Tensor, tangent: bool) -> None:
        self.positions, self.gradient = like.new_zeros(like.shape), like.new_zeros(like.shape)
        self.direction: Any = like.new_zeros(like.shape) if tangent else None
        self.values, self.weights = (like.new_zeros(len(like), tables.width) for _ in range(2))
        evaluation = Evaluation(tables, self.positions, self.values, self.direction)
        passes = evaluation.forward(), evaluation.backward(self.weights[None], self.gradient)
        self.forward, self.backward = (
            Program(commands_of(x, like.device), like.device) for x in passes
        )


class SurfaceKernel:
    """Implements `torchcav.kernels.surface_interface.SurfaceKernel`."""

    def __init__(self, tables: SurfaceTables) -> None:
        self.tables = tables
        self._calls: dict[bool, _Call] = {}  # the latest without and with a direction

    @torch.no_grad()
    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        if not len(boxes):
            return boxes.new_empty(0, self.tables.width), boxes.new_empty(boxes.shape)
        tangent = direction is not None
        call = self._calls.pop(tangent, None)  # It is taken out, so that threads never share it.
        if call is None or (call.positions.shape, call.positions.device) != (
            boxes.shape,
            boxes.device,
        ):
            with torch.inference_mode(False):
                call = _Call(self.tables, boxes, tangent)
        call.positions.copy_(boxes)
        if direction is not None:
            call.direction.copy_(direction)
        call.forward.run()
        if weights is not None:
            call.weights.copy_(weights)
            call.backward.run()
        results = call.values.clone(), call.gradient[: 0 if weights is None else None].clone()
        self._calls[tangent] = call
        return results
