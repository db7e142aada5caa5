"""Computes the bonded terms, each on one thread, and leaves each atom's share in a slot."""

from functools import cache

import torch
import warp as wp

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.bonded_forms import FORMS, Form

# These forms have a task even if they have no terms, so that most force fields share one kernel.
_ALWAYS = "bonds", "angles", "dihedrals"


@cache
def _bonded_task(part: Form, tangent: bool) -> Task:
    form, count, Constants, expansion = part
    Table = wp.array2d[wp.float64] if expansion else wp.array[Constants]

    @wp.struct
    class Bonded:
        positions: wp.array2d[wp.vec3d]
        vector: wp.array2d[wp.vec3d]
        atoms: wp.array2d[int]  # [atom of the term, term]
        constants: Table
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
        x = arms(data.positions, data.atoms, box, term)
        if wp.static(expansion is not None):
            k = expansion(x[0], x[1], x[2], data.constants, term)
        else:
            k = data.constants[term]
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
            name: (tables.types.new_empty(0, FORMS[name][0].atoms), tables.cell.new_empty(0, 0))
            for name in _ALWAYS
        }
        given = {**absent, **tables.bonded}
        self._terms = [(x, *given[name]) for name in FORMS if name in given for x in FORMS[name]]
        self.atoms = torch.cat([atoms.T.flatten() for _, atoms, _ in self._terms])
        self.gradients = batch.positions.new_zeros(batch.boxes, len(self.atoms), 3)
        self.energies = batch.positions.new_zeros(batch.boxes, len(self.atoms))

    def stage(self, with_energy: bool) -> Stage:
        """Returns the work of all forms. An absent one has no threads."""
        batch, first, found = self._batch, 0, Stage()
        for form, atoms, constants in self._terms:
            terms, own = len(atoms), slice(first, first + atoms.numel())
            work = _bonded_task(form, batch.variant.tangent).work(
                batch.boxes * terms,
                positions=batch.positions if terms else None,
                vector=batch.vector,
                atoms=batch.table(atoms.T),
                constants=batch.table(constants.T if form.expansion else constants, True),
                gradients=self.gradients[:, own].unflatten(1, atoms.T.shape),
                energies=self.energies[:, first : first + terms] if with_energy else None,
            )
            found.append(work)
            first = own.stop
        return found
