"""Three-vectors whose components are SIMD vectors, and the rows that store them.

The x, y and z of atom i occupy rows 3i to 3i + 2.
"""

from typing import TypeAlias

from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, like, load, store

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]


@inline
def accumulate(rows: Rows, index: int, value: Lanes) -> None:
    """Adds `value` to row `index`, in the precision of the rows."""
    store(rows, index, load(rows, index) + like(value, rows))


@inline
def clear(rows: Rows) -> None:
    """Sets all rows to zero."""
    for index in range(len(rows)):
        store(rows, index, like(0.0, rows))


@inline
def load_atom(rows: Rows, atom: int) -> Vector:
    """Reads the three rows of an atom."""
    return load(rows, 3 * atom), load(rows, 3 * atom + 1), load(rows, 3 * atom + 2)


@inline
def add_to_atom(rows: Rows, atom: int, value: Vector) -> None:
    """Adds a three-vector to the three rows of an atom."""
    accumulate(rows, 3 * atom, value[0])
    accumulate(rows, 3 * atom + 1, value[1])
    accumulate(rows, 3 * atom + 2, value[2])


@inline
def plus(a: Vector, b: Vector) -> Vector:
    """Returns a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """Returns a − b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(a: Vector, factor: Lanes) -> Vector:
    """Returns the three-vector a times a number."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def dot(a: Vector, b: Vector) -> Lanes:
    """Returns the scalar product a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    """Returns the vector product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
