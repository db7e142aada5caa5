"""The test that every client of a socket takes before its forces are used.

The protocol sends no elements, and LAMMPS does not compare the number of atoms with its own. So a
client that was set up for another system may well return numbers. Each client therefore first
computes one and the same box, and the result must be plausible and agree with the first client's.
"""

import numpy as np

from torchcav.errors import InputError
from torchcav.external.ipi_protocol import Answer, ClientError

_SHAKE = 0.03  # bohr; with it, no force vanishes by symmetry or at a minimum
_TOLERANCE = 1e-3  # of the RMS force
_LARGEST_FORCE = 0.5  # hartree/bohr, RMS; a hot liquid has about 0.02
_LARGEST_NET_FORCE = 0.3  # in RMS forces on one atom
_REACH = 7.0  # bohr; an atom with a neighbour this close feels a force
_OVERRIDE = "If all is as it should be, set socket.validate_clients = false."


class Vetting:
    """Judges the answers of clients for one box.

    Args:
        cell: `[3, 3]`, an orthorhombic cell in bohr.
        positions: the box `[atom, 3]` in bohr, as the clients get it.
        validate: whether to do more than to refuse numbers that are not finite.
        expected: the answer of the client that began a stored run.

    Attributes:
        expected: the answer of the first client that has passed.
    """

    def __init__(
        self,
        cell: np.ndarray,
        positions: np.ndarray,
        validate: bool,
        expected: Answer | None = None,
    ) -> None:
        self.cell, self.positions, self.expected = cell, positions, expected
        self._validate, self._first = validate, "the client that began this run"

    @classmethod
    def near(cls, cell: np.ndarray, box: np.ndarray, validate: bool) -> "Vetting":
        """Returns the test on a shaken copy of a box."""
        return cls(cell, box + np.random.default_rng(0).normal(0, _SHAKE, box.shape), validate)

    def judge(self, client: str, answer: Answer) -> None:
        """Accepts the answer of a client, or raises an error.

        Raises:
            ClientError: if the answer cannot be right.
            InputError: if it differs from an earlier client's. Either of them may be wrong.
        """
        if not answer.is_finite():
            raise ClientError(
                "returned an energy or a force that is not finite for its first box. Check that it "
                f"has the {len(self.positions)} atoms of a box, in the same order"
            )
        if self._validate:
            self._expect_plausible(answer.forces)
            if self.expected:
                self._expect_same(client, answer, self.expected)
        if not self.expected:
            self.expected, self._first = answer, client

    def _expect_plausible(self, forces: np.ndarray) -> None:
        atoms, size = len(forces), _rms(forces)
        felt = int(np.flatnonzero(forces.any(1)).max(initial=-1)) + 1
        if felt < atoms and self._has_neighbour(atoms - 1):
            raise ClientError(
                f"gives no force on the last {atoms - felt} of the {atoms} atoms, so it seems to "
                f"have only {felt}. Check molecules.count. {_OVERRIDE}"
            )
        if size > _LARGEST_FORCE:
            raise ClientError(
                f"gives an RMS force of {size:.2g} hartree/bohr, where a liquid has about 0.02. "
                f"Check that it has the {atoms} atoms of a box in the same order, or give "
                f"socket.atom_order. If atoms overlap in a start, set dynamics.relax. {_OVERRIDE}"
            )
        if (net := float(np.linalg.norm(forces.sum(0)))) > _LARGEST_NET_FORCE * size:
            raise ClientError(
                f"gives forces that add up to {net:.2g} hartree/bohr, and not to zero. It may have "
                f"more than the {atoms} atoms of a box, or a thermostat of its own. {_OVERRIDE}"
            )

    def _has_neighbour(self, atom: int) -> bool:
        arms, edges = self.positions - self.positions[atom], self.cell.diagonal()
        distances = np.linalg.norm(arms - edges * (arms / edges).round(), axis=1)
        return int((distances < _REACH).sum()) > 1

    def _expect_same(self, client: str, answer: Answer, expected: Answer) -> None:
        size, apart = _rms(expected.forces), _rms(answer.forces - expected.forces)
        gap = abs(answer.energy - expected.energy)
        # The energies may differ by the work of the allowed force over 1 bohr for each atom.
        if max(apart, gap / len(self.positions)) > _TOLERANCE * size:
            raise InputError(
                f"{client} and {self._first} disagree on the same box: by {apart:.2g} hartree/bohr "
                f"in forces of {size:.2g} (RMS), and by {gap:.2g} hartree in the energy. All "
                f"clients need the same potential, converged tightly. {_OVERRIDE}"
            )


def _rms(forces: np.ndarray) -> float:
    return float(np.sqrt(np.square(forces).sum(1).mean()))
