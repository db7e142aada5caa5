"""How users name photon modes, and where these lie on the mode axis."""

import itertools
from numbers import Integral
from typing import Any, NamedTuple

from torchcav.errors import InputError

Mode = int | tuple[int, ...]  # l_x, (l_x, l_y) or (l_x, l_y, order), counted from 1


class Numbering(NamedTuple):
    """The highest l_x and l_y, and the longitudinal orders. On the mode axis, l_x runs fastest.

    The modes of a resonator with no such structure count as l_x.
    """

    x: int
    y: int = 1
    orders: tuple[int, ...] = (1,)

    @property
    def modes(self) -> int:
        return self.x * self.y * len(self.orders)

    def number(self, mode: Mode) -> int:
        """The index on the mode axis. What `mode` leaves out is the first of its kind."""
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
        """For each mode l_x and l_y, and its order unless there is only order 1."""
        each = itertools.product(self.orders, range(1, self.y + 1), range(1, self.x + 1))
        return [index[::-1][: 2 if self.orders == (1,) else 3] for index in each]

    def short(self, mode: Mode) -> tuple[int, ...]:
        """Those of a mode's numbers that tell it from the others."""
        row, lx = divmod(self.number(mode), self.x)
        index = lx + 1, row % self.y + 1, self.orders[row // self.y]
        return index[: 3 if self.orders != (1,) else 2 if self.y > 1 else 1]

    def name(self, mode: Mode) -> str:
        """As "12" or "(3, 2)"."""
        index = self.short(mode)
        return str(index if len(index) > 1 else index[0])

    def row(self, mode: Mode) -> range:
        """The indices of the modes that differ from this one in l_x alone."""
        first = self.number(mode) // self.x * self.x
        return range(first, first + self.x)
