"""Converts between the numbers by which users name photon modes and indices on the mode axis."""

import itertools
from numbers import Integral
from typing import Any, NamedTuple

from torchcav.errors import InputError

Mode = int | tuple[int, ...]  # l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1


class Numbering(NamedTuple):
    """The order of a cavity's modes. On the mode axis l_x runs fastest, then l_y, then the order.

    A resonator has no such structure, so its modes are simply counted by l_x.

    Attributes:
        x: the highest l_x.
        y: the highest l_y.
        orders: the longitudinal orders.
    """

    x: int
    y: int = 1
    orders: tuple[int, ...] = (1,)

    @property
    def modes(self) -> int:
        """The number of modes."""
        return self.x * self.y * len(self.orders)

    def number(self, mode: Mode) -> int:
        """Returns a mode's index on the mode axis. An omitted l_y or order means the first one."""
        given: tuple[Any, ...] = tuple(mode) if isinstance(mode, tuple | list) else (mode,)
        index = given + (0, 1, self.orders[0])[len(given) :]
        lx, ly, order = index[:3]
        whole = len(index) == 3 and all(isinstance(each, Integral) for each in given)
        if not (whole and 1 <= lx <= self.x and 1 <= ly <= self.y and order in self.orders):
            shown = index if len(given) > 2 else (lx, ly)
            orders = f"; the orders are {list(self.orders)}" * (len(given) > 2)
            raise InputError(
                f"there is no mode {shown}: l_x runs from 1 to {self.x}, "
                f"and l_y from 1 to {self.y}{orders}"
            )
        return int((self.orders.index(order) * self.y + ly - 1) * self.x + lx - 1)

    def indices(self) -> list[tuple[int, ...]]:
        """Returns (l_x, l_y) of every mode, followed by its order unless there is only order 1."""
        each = itertools.product(self.orders, range(1, self.y + 1), range(1, self.x + 1))
        return [index[::-1][: 2 if self.orders == (1,) else 3] for index in each]

    def short(self, mode: Mode) -> tuple[int, ...]:
        """Returns a mode's (l_x, l_y, order), without the last ones if this cavity needs none."""
        row, lx = divmod(self.number(mode), self.x)
        index = lx + 1, row % self.y + 1, self.orders[row // self.y]
        return index[: 3 if self.orders != (1,) else 2 if self.y > 1 else 1]

    def name(self, mode: Mode) -> str:
        """Returns a mode's name for the user, such as "12" or "(3, 2)"."""
        index = self.short(mode)
        return str(index if len(index) > 1 else index[0])

    def row(self, mode: Mode) -> range:
        """Returns the indices of this mode and of those that differ from it only in l_x."""
        first = self.number(mode) // self.x * self.x
        return range(first, first + self.x)
