"""The force-field kernel of the GPU: which stages it has, and how torch calls it."""

from typing import Any

import torch
from torch import Tensor

from torchcav.kernels.gpu.launch import Program, Stage, commands_of, filled, side_by_side
from torchcav.kernels.gpu.linear_map import row_sums
from torchcav.kernels.gpu.terms.batch import Batch, Method
from torchcav.kernels.gpu.terms.bonded import Slots
from torchcav.kernels.gpu.terms.cells import CellList
from torchcav.kernels.gpu.terms.mesh import Mesh
from torchcav.kernels.gpu.terms.pair_terms import pair_terms
from torchcav.kernels.gpu.terms.real_space import AllPairs, WithinMolecules
from torchcav.kernels.gpu.terms.sites import assembly, placing
from torchcav.kernels.gpu.terms.variant import parts_struct
from torchcav.kernels.gpu.terms.waves import DirectSum
from torchcav.kernels.interface import ForceFieldTables
from torchcav.state import check_positions


class Evaluation:
    """The stages that compute a force field from one buffer of positions into one of forces.

    Args:
        tables: the force field, with its tensors on the CPU.
        positions, forces: contiguous buffers [box, atom, 3].
        vector: a buffer like these. If it is given, the forces become their derivative along it.

    Attributes:
        energy: receives the energy of each box from `energy_stages`, [box].
    """

    def __init__(
        self, tables: ForceFieldTables, positions: Tensor, forces: Tensor, vector: Tensor | None
    ) -> None:
        self._batch = batch = Batch(tables, positions, vector)
        self._slots, self._forces = Slots(batch), forces
        self._methods: list[Method] = []
        self._placing: Stage = []
        if batch.count:
            terms, phases = pair_terms(batch), None
            if tables.mesh:
                self._methods.append(Mesh(batch, *tables.mesh))
            elif len(tables.waves):
                self._methods.append(direct := DirectSum(batch))
                phases = direct.phases
            between = CellList if tables.needs_neighbour_search else AllPairs
            self._methods += [within := WithinMolecules(batch, terms), between(batch, terms)]
            self._placing.append(placing(batch, within.offsets, phases))
        parts = sum(method.parts for method in self._methods)
        self._parts = batch.reals(parts, batch.count, 3), batch.reals(parts, batch.count)
        self._by_atom = positions.new_zeros(positions.shape[:2])
        self.energy = positions.new_zeros(len(positions))

    def stages(self, pair_weight: float, with_energy: bool) -> list[Stage]:
        """Returns the stages for the forces. With a `pair_weight` of 0, there can be no energy."""
        sequences, first = [[self._slots.stage(with_energy)]], 0
        if pair_weight:
            sequences.append([self._placing])
            for method in self._methods:
                own = [x[first : first + method.parts].flatten(0, 1) for x in self._parts]
                fields = {"gradients": own[0], "energies": own[1] if with_energy else None}
                parts = filled(parts_struct(self._batch.variant)[0], **fields)
                sequences.append(method.stages(parts))
                first += method.parts
        results = self._forces, self._by_atom if with_energy else None
        last = assembly(self._batch, self._slots, self._parts, pair_weight, *results)
        return [*side_by_side(*sequences), [last]]

    def energy_stages(self) -> list[Stage]:
        """Returns the stages that add up the energy, after the others have run `with_energy`."""
        constant = self.energy.new_full((len(self.energy), 1), self._batch.tables.constant)
        return row_sums(self._by_atom, self.energy, constant)


class _Call:
    """The buffers and the programs for calls on one number of boxes."""

    def __init__(self, tables: ForceFieldTables, like: Tensor, tangent: bool) -> None:
        self.positions, self.forces = like.new_zeros(like.shape), like.new_zeros(like.shape)
        self.vector: Any = like.new_zeros(like.shape) if tangent else None
        self.evaluation = Evaluation(tables, self.positions, self.forces, self.vector)
        self._programs: dict[tuple[float, bool], Program] = {}

    def run(self, pair_weight: float, with_energy: bool) -> None:
        key, device = (pair_weight, with_energy), self.positions.device
        if key not in self._programs:
            stages = self.evaluation.stages(*key)
            stages += self.evaluation.energy_stages() if with_energy else []
            self._programs[key] = Program(commands_of(stages, device), device)
        self._programs[key].run()


class ForceFieldKernel:
    """Implements `torchcav.kernels.interface.ForceFieldKernel`.

    Attributes:
        tables: the force field, with its tensors copied to the CPU.
    """

    def __init__(self, tables: ForceFieldTables) -> None:
        self.tables = ForceFieldTables(*map(_on_host, tables))
        self._calls: dict[bool, _Call] = {}  # the latest for forces, and for Hessian products

    def energy(self, positions: Tensor) -> Tensor:
        return self.energy_and_forces(positions)[0]

    def forces(self, positions: Tensor, pair_weight: float = 1.0) -> Tensor:
        return self._results(positions, None, pair_weight, False)[0]

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        forces, energy = self._results(positions, None, 1.0, True)
        return energy, forces

    def hessian_vector_product(
        self, positions: Tensor, vector: Tensor, pair_weight: float = 1.0
    ) -> Tensor:
        check_positions(vector, self.tables.atoms)
        # The vector is scaled to a largest component of 1, so that float32 can hold it.
        scale = vector.detach().abs().amax((-2, -1), keepdim=True) + 1e-300
        unit = (vector.detach() / scale).expand_as(positions)
        return self._results(positions, unit, pair_weight, False)[0].mul_(-scale)

    @torch.no_grad()
    def _results(
        self, positions: Tensor, vector: Tensor | None, pair_weight: float, with_energy: bool
    ) -> list[Tensor]:
        """Returns new tensors with the forces and, if it is wanted, the energy."""
        check_positions(positions, self.tables.atoms)
        results = [positions.new_empty(positions.shape)]
        results += [positions.new_empty(positions.shape[:-2])] if with_energy else []
        boxes, tangent = results[0].view(-1, *positions.shape[-2:]), vector is not None
        if not len(boxes):
            return results
        call = self._calls.pop(tangent, None)  # It is taken out, so that threads never share it.
        if call is None or call.positions.shape != boxes.shape:
            with torch.inference_mode(False):
                call = _Call(self.tables, boxes, tangent)
        call.positions.view(positions.shape).copy_(positions)
        if vector is not None:
            call.vector.view(positions.shape).copy_(vector)
        call.run(float(pair_weight), with_energy)
        for result, found in zip(results, (call.forces, call.evaluation.energy), strict=False):
            result.copy_(found.view(result.shape))
        self._calls[tangent] = call
        return results


def _on_host(value: Any) -> Any:
    """Copies the tensors in a field of `ForceFieldTables` to the CPU."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, dict):
        return {name: _on_host(each) for name, each in value.items()}
    return tuple(map(_on_host, value)) if isinstance(value, tuple) else value
