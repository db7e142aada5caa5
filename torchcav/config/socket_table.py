"""The table `[socket]` of a config, and the potential that it describes."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Annotated, Any, Self

from pydantic import Field, model_validator
from torch import Tensor

from torchcav.config.schema import Section
from torchcav.config.values import key
from torchcav.errors import InputError
from torchcav.external.listener import check_address
from torchcav.external.served import Served
from torchcav.external.server import SocketServer
from torchcav.learned.structure import Structure

# These say only how the clients are reached and checked, so they may change when a run resumes.
TRANSPORT_KEYS = tuple(
    f"socket.{name}" for name in ("name", "port", "host", "timeout_seconds", "validate_clients")
)


class Socket(Section):
    """With this table, [clients of i-PI's protocol](socket.md) give the molecules' energy.

    They take the place of the force field. Give either `name` or `port`.
    """

    name: str | None = key("the name of a Unix socket, whose file is `/tmp/ipi_NAME`", None)
    port: int | None = key("a TCP port. With 0, the system chooses a free one.", None)
    host: str = key(
        "the address on which the port is opened. By default, only this machine can connect.",
        "localhost",
    )
    timeout_seconds: Annotated[float, Field(gt=0)] = key(
        "how long a client may be silent before its box is offered to the others too", 60.0
    )
    atom_order: str | None = key(
        'for each atom of a box, its number in the clients, counted from 1, as in `"1-3 7-9 4-6"`',
        None,
        "the same order",
    )
    periodic: bool = key(
        "whether the clients take the box as periodic. If so, molecules are wrapped into the cell.",
        True,
    )
    validate_clients: bool = key(
        "whether each client must first pass [a test](socket.md#the-test-of-a-new-client)", True
    )

    @model_validator(mode="after")
    def _has_an_address(self) -> Self:
        check_address(self.name, self.port)
        if not re.fullmatch(r"\s*(\d{1,7}(-\d{1,7})?(\s+|$))*", self.atom_order or "", re.ASCII):
            raise InputError('atom_order must hold numbers and ranges, as in "1-3 7 4-6"')
        return self

    def build(self, server: SocketServer | None, structure: Structure, geometry: Tensor) -> Served:
        """Returns the potential. Without the user's `server`, it opens one when it first must."""
        options = {"port": self.port, "host": self.host, "timeout_seconds": self.timeout_seconds}
        source = server or partial(SocketServer, self.name, **options)  # type: ignore[arg-type]
        order = self._order(len(structure.symbols))
        return Served(source, structure, geometry, order, self.periodic, self.validate_clients)

    def _order(self, atoms: int) -> list[int]:
        if self.atom_order is None:
            return list(range(atoms))
        ends = (list(map(int, part.split("-"))) for part in self.atom_order.split())
        spans = [range(each[0] - 1, each[-1]) for each in ends]
        order = [n for span in spans for n in span] if sum(map(len, spans)) == atoms else []
        if sorted(order) != list(range(atoms)):
            raise InputError(
                f"socket.atom_order must hold each number from 1 to {atoms} once, since a box has "
                "that many atoms"
            )
        return order


def with_server(overrides: Mapping[str, Any], server: SocketServer) -> dict[str, Any]:
    """Adds the overrides that make `[socket]` describe the user's server."""
    for name in overrides:
        if name == "socket" or name.removeprefix("socket.") in ("name", "port", *server._table):
            raise InputError(f"the SocketServer has its own settings, so '{name}' cannot be set")
    return {**overrides, **{f"socket.{name}": value for name, value in server._table.items()}}


def expect_one_rank(socket: Socket | None, ranks: int) -> None:
    """Refuses ranks that share a simulation with a socket, since all would open that socket."""
    if socket and ranks > 1:
        raise InputError(
            "only one process can listen on a socket, so ranks cannot share this simulation. "
            "Start one torchcav, and as many clients as you like: they share the boxes."
        )


def order_text(order: Sequence[int]) -> str:
    """Writes places that are counted from 0 as the value of `atom_order`."""
    runs = ([n + 1 for _, n in run] for _, run in groupby(enumerate(order), lambda x: x[1] - x[0]))
    return " ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
