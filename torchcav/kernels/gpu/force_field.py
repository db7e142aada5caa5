"""The force-field kernel of the GPU: which stages it has, and how torch calls it."""

from functools import cached_property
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
from torchcav.kernels.interface import ForceFieldTables, TableGradients
from torchcav.kernels.table_gradients import NEARLY_ZERO, TableDerivatives, sums_by_index
from torchcav.state import check_positions


class Evaluation:
    """The stages that compute a force field from one buffer of positions into one of forces.

    Args:
        tables: the force field, with its tensors on the CPU.
        positions, forces: contiguous buffers [box, atom, 3].
        vector: a buffer like these. If it is given, the forces become their derivative along it.
        by_type: whether the stages also collect what `sums` needs.

    Attributes:
        energy: receives the energy of each box from `energy_stages`, [box].
    """

    def __init__(
        self,
        tables: ForceFieldTables,
        positions: Tensor,
        forces: Tensor,
        vector: Tensor | None,
        by_type: bool = False,
    ) -> None:
        self._batch = batch = Batch(tables, positions, vector, by_type)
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
        self._reciprocal = sum(method.parts for method in self._methods[:-2])  # its number of parts
        self._terms = batch.reals(parts, batch.count, by_type * len(tables.charges), 3)
        self._by_atom = positions.new_zeros(positions.shape[:2])
        self.energy = positions.new_zeros(len(positions))

    def stages(self, pair_weight: float, with_energy: bool) -> list[Stage]:
        """Returns the stages for the forces. With a `pair_weight` of 0, there can be no energy."""
        sequences, first = [[self._slots.stage(with_energy)]], 0
        if pair_weight:
            sequences.append([self._placing])
            for method in self._methods:
                arrays = *self._parts, self._terms
                own = [x[first : first + method.parts].flatten(0, 1) for x in arrays]
                energies = own[1] if with_energy or self._batch.variant.by_type else None
                fields = {"gradients": own[0], "energies": energies, "terms": own[2]}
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

    def sums(self, tables: ForceFieldTables) -> Tensor:
        """Returns the sums of `table_gradients` from the last run, and clears them for the next.

        `tables` are those of this evaluation, on its device.
        """
        shape, types = (self._batch.boxes, self._batch.per_box), len(tables.charges)
        # The parts hold half of each site's reciprocal energy, and see each pair from both sides.
        waves = 2 * self._parts[1][: self._reciprocal].sum(0, dtype=torch.float64).view(shape)
        pairs = self._terms.sum(0, dtype=torch.float64).unflatten(0, shape) / 2
        self._terms.zero_()
        constants = tables.charges.outer(tables.charges), tables.repulsion, tables.dispersion
        pairs = sums_by_index(pairs, tables.types, types) / torch.stack(constants, -1)
        return torch.cat((sums_by_index(waves, tables.types, types), pairs.flatten(1)), 1)


class _Call:
    """The buffers and the programs for calls on one number of boxes."""

    def __init__(
        self, tables: ForceFieldTables, like: Tensor, tangent: bool, by_type: bool
    ) -> None:
        self.positions, self.forces = like.new_zeros(like.shape), like.new_zeros(like.shape)
        self.vector: Any = like.new_zeros(like.shape) if tangent else None
        self.evaluation = Evaluation(tables, self.positions, self.forces, self.vector, by_type)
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
        self._on_device = tables
        self._calls: dict[tuple[bool, bool], _Call] = {}  # the latest of each variant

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
        unit, scale = self._scaled(vector)
        return self._results(positions, unit.expand_as(positions), pair_weight, False)[0].mul_(
            -scale
        )

    def table_gradients(
        self, positions: Tensor, vector: Tensor, pair_weight: float, of_forces: bool
    ) -> TableGradients:
        check_positions(positions, self.tables.atoms)
        return self._table_derivatives(positions, vector, pair_weight, of_forces)

    @cached_property
    def _table_derivatives(self) -> TableDerivatives:
        return TableDerivatives(self._on_device, _for_sums)

    def sums(
        self, positions: Tensor, direction: Tensor | None, pair_weight: float
    ) -> tuple[Tensor, Tensor]:
        """Implements `torchcav.kernels.table_gradients.SumsKernel`."""
        unit, scale = (
            (None, positions.new_ones(1, 1, 1)) if direction is None else self._scaled(direction)
        )
        forces, sums = self._results(positions, unit, pair_weight, False, by_type=True)
        return forces * scale, sums * scale[:, 0]

    def _scaled(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Divides each box's vector by its largest component, so that float32 can hold it."""
        check_positions(vector, self.tables.atoms)
        scale = vector.detach().abs().amax((-2, -1), keepdim=True) + 1e-300
        return vector.detach() / scale, scale

    @torch.no_grad()
    def _results(
        self,
        positions: Tensor,
        vector: Tensor | None,
        pair_weight: float,
        with_energy: bool,
        by_type: bool = False,
    ) -> list[Tensor]:
        """Returns new tensors with the forces and, if they are wanted, the energy or the sums."""
        check_positions(positions, self.tables.atoms)
        results = [positions.new_empty(positions.shape)]
        results += [positions.new_empty(positions.shape[:-2])] if with_energy else []
        boxes, variant = results[0].view(-1, *positions.shape[-2:]), (vector is not None, by_type)
        if not len(boxes):
            types = len(self.tables.charges)
            return results + [boxes.new_empty(0, types + 3 * types**2)] * by_type
        call = self._calls.pop(variant, None)  # It is taken out, so that threads never share it.
        if call is None or call.positions.shape != boxes.shape:
            with torch.inference_mode(False):
                call = _Call(self.tables, boxes, *variant)
        call.positions.view(positions.shape).copy_(positions)
        if vector is not None:
            call.vector.view(positions.shape).copy_(vector)
        call.run(float(pair_weight), with_energy)
        for result, found in zip(results, (call.forces, call.evaluation.energy), strict=False):
            result.copy_(found.view(result.shape))
        results += [call.evaluation.sums(self._on_device)] if by_type else []
        self._calls[variant] = call
        return results


def _for_sums(tables: ForceFieldTables) -> ForceFieldKernel:
    """`Evaluation.sums` divides by the repulsion too, so a number far smaller yet replaces zero."""
    least = NEARLY_ZERO[tables.precision] ** 2
    repulsion = torch.where(tables.repulsion == 0, least, tables.repulsion)
    return ForceFieldKernel(tables._replace(repulsion=repulsion))


def _on_host(value: Any) -> Any:
    """Copies the tensors in a field of `ForceFieldTables` to the CPU."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, dict):
        return {name: _on_host(each) for name, each in value.items()}
    return tuple(map(_on_host, value)) if isinstance(value, tuple) else value
