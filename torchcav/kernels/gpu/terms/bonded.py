"""Computes the bonded terms, each on one thread, and leaves each atom's share in a slot."""

from functools import cache

import torch
import warp as wp

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.bonded_forms import FORMS


@cache
def _bonded_task(name: str, tangent: bool) -> Task:
    form, count, Constants = FORMS[name]

    @wp.struct
    class Bonded:
        positions: wp.array2d[wp.vec3d]
        vector: wp.array2d[wp.vec3d]
        atoms: wp.array2d[int]  # [atom of the term, term]
        constants: wp.array[Constants]
        gradients: wp.array3d[wp.vec3d]  # [box, atom of the term, term]
        energies: wp.array2d[wp.float64]  # [box, term], or empty

    @wp.func(inline=True)
    def arms(
        values: wp.array2d[wp.vec3d], atoms: wp.array2d[int], box: int, term: int
    ) -> wp.mat33d:
        found = wp.mat33d()
        for n in range(wp.static(count - 1)):
            found[n] = values[box, atoms[n + 1, term]] - values[box, atoms[n, term]]
        return found

    @wp.func
    def along(a: wp.vec3d, b: wp.vec3d, c: wp.vec3d, moves: wp.mat33d, k: Constants) -> wp.float64:
        _, by_a, by_b, by_c = form(a, b, c, k)
        return wp.dot(by_a, moves[0]) + wp.dot(by_b, moves[1]) + wp.dot(by_c, moves[2])

    @task
    def bonded(data: Bonded, index: int) -> None:
        box, term = index // data.atoms.shape[1], index % data.atoms.shape[1]
        x, k = arms(data.positions, data.atoms, box, term), data.constants[term]
        if wp.static(tangent):
            moves = arms(data.vector, data.atoms, box, term)
            by_a, by_b, by_c, _by_moves, _by_k = wp.grad(along)(x[0], x[1], x[2], moves, k)
        else:
            energy, by_a, by_b, by_c = form(x[0], x[1], x[2], k)
            if data.energies.shape[0] > 0:
                data.energies[box, term] = energy
        data.gradients[box, 0, term] = -by_a
        data.gradients[box, 1, term] = by_a - by_b
        if wp.static(count > 2):
            data.gradients[box, 2, term] = by_b - by_c
        if wp.static(count > 3):
            data.gradients[box, 3, term] = by_c

    return bonded


class Slots:
    """The bonded terms of a batch. There is a slot for each atom of each term.

    Attributes:
        atoms: the atom of each slot, [slot], on the CPU.
        gradients, energies: [box, slot, 3] and [box, slot]. A term's energy is in its first slot.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch, tables = batch, batch.tables
        absent = {
            name: (tables.types.new_empty(0, form.atoms), tables.cell.new_empty(0))
            for name, form in FORMS.items()
        }
        self._terms = {name: tables.bonded.get(name, absent[name]) for name in FORMS}
        self.atoms = torch.cat([atoms.T.flatten() for atoms, _ in self._terms.values()])
        self.gradients = batch.positions.new_zeros(batch.boxes, len(self.atoms), 3)
        self.energies = batch.positions.new_zeros(batch.boxes, len(self.atoms))

    def stage(self, with_energy: bool) -> Stage:
        """Returns the work of all forms. An absent one has no threads, so one kernel serves all."""
        batch, first, found = self._batch, 0, Stage()
        for name, (atoms, constants) in self._terms.items():
            terms, own = len(atoms), slice(first, first + atoms.numel())
            work = _bonded_task(name, batch.variant.tangent).work(
                batch.boxes * terms,
                positions=batch.positions if terms else None,
                vector=batch.vector,
                atoms=batch.table(atoms.T),
                constants=batch.table(constants, exact=True),
                gradients=self.gradients[:, own].unflatten(1, atoms.T.shape),
                energies=self.energies[:, first : first + terms] if with_energy else None,
            )
            found.append(work)
            first = own.stop
        return found
