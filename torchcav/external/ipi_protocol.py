"""The server's side of i-PI's socket protocol, as a dialogue that does no input or output itself.

The protocol is that of Ceriotti, More and Manolopoulos, Comput. Phys. Commun. 185, 1019 (2014). A
message begins with a word that is padded to 12 bytes. Numbers are int32 or float64, in the byte
order of the machine, and in atomic units.
"""

import struct
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

_WORD = 12
_MOST_EXTRA_BYTES = 2**28


class ClientError(Exception):
    """A client is of no use. The message continues a sentence that begins with its name."""


class Answer(NamedTuple):
    """The energy of a box in hartree, and the forces `[atom, 3]` in hartree/bohr."""

    energy: float
    forces: np.ndarray

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.energy) and np.isfinite(self.forces).all())


# Yields the bytes to send and the number of bytes to wait for, and is resumed with those.
Dialogue = Generator[tuple[bytes, int], bytes, Answer]


def word(text: str) -> bytes:
    """Returns the header of a message."""
    return text.encode("ascii").ljust(_WORD)


def dialogue(number: int, cell: np.ndarray, positions: np.ndarray) -> Dialogue:
    """Asks one client for the energy and the forces of one box.

    Args:
        number: identifies the box to a client that keeps a history, such as a wave function.
        cell: `[3, 3]`, with a lattice vector in each row. The protocol has them in columns.
        positions: `[atom, 3]`, in the client's order.
    """
    atoms = len(positions)
    status = _one_of((yield word("STATUS"), _WORD), "READY", "NEEDINIT")
    if status == "NEEDINIT":  # Some clients cannot read an empty text, so it is one space.
        greeting = word("INIT") + struct.pack("=ii", number, 1) + b" "
        _one_of((yield greeting + word("STATUS"), _WORD), "READY")
    box = _doubles(cell.T) + _doubles(np.linalg.inv(cell.T)) + struct.pack("=i", atoms)
    data = word("POSDATA") + box + _doubles(positions)
    _one_of((yield data + word("STATUS"), _WORD), "HAVEDATA")
    _one_of((yield word("GETFORCE"), _WORD), "FORCEREADY")
    energy, count = struct.unpack("=di", (yield b"", 12))
    if count != atoms:
        raise ClientError(f"has {count} atoms, but a box of [molecules] has {atoms}")
    rest = yield b"", 8 * (3 * atoms + 9) + 4  # the forces, the virial, and the length of a text
    (extra,) = struct.unpack("=i", rest[-4:])
    if not 0 <= extra <= _MOST_EXTRA_BYTES:
        raise ClientError(f"does not speak i-PI's protocol: it announced a text of {extra} bytes")
    yield b"", extra
    return Answer(energy, np.frombuffer(rest, np.float64, 3 * atoms).reshape(atoms, 3))


def _doubles(values: np.ndarray) -> bytes:
    return np.ascontiguousarray(values, np.float64).tobytes()


def _one_of(received: bytes, *expected: str) -> str:
    text = received.decode("ascii", "replace").strip(" \0").upper()
    if text not in expected:
        raise ClientError(
            f"does not speak i-PI's protocol: it sent {received!r} in place of "
            + " or ".join(expected)
        )
    return text
