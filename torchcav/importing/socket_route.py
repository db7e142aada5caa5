"""Imports a LAMMPS script so that LAMMPS itself gives the forces, as the client of a socket."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchcav.errors import InputError, errors_at
from torchcav.external.listener import check_address
from torchcav.formats.files import expect_absent
from torchcav.importing.client_script import Deck
from torchcav.importing.lammps_script import Command
from torchcav.importing.lammps_system import LammpsSystem, bare
from torchcav.importing.typed_system import Clients, Liquid

CLIENT_SUFFIX = ".client.lmp"
OFFER = (
    "Or import with --socket: LAMMPS itself then gives the forces over a socket, and torchcav "
    "adds the cavity."
)
# Reactive and learned potentials. No edit of such a script could make it one that we translate.
_ONLY_IN_LAMMPS = (
    r"reax.*|quip|snap|pace.*|mliap|mace|deepmd|hdnnp|nnp|nequip|allegro|meta(tensor|tomic)|pod|uf3"
    r"|mlip|rann|agni|e3gnn.*|mbx|airebo.*|rebo|comb3?|tersoff.*"
)
_THIS_MACHINE = "localhost", "127.0.0.1", "::1"


def needs_socket(system: LammpsSystem) -> bool:
    """Whether the script has a reactive or learned pair style. If so, it adds a note."""
    if (pair := system.styles.get("pair")) is None:
        return False
    names = map(bare, pair.words if pair.is_hybrid else [pair.name])
    if found := [name for name in names if re.fullmatch(_ONLY_IN_LAMMPS, name)]:
        system.notes.append(f"only LAMMPS can compute pair_style {found[0]}.")
    return bool(found)


def clients_of(
    system: LammpsSystem,
    variables: Mapping[str, str],
    output: Path,
    overwrite: bool,
    liquid: Liquid,
) -> Clients:
    """Returns the socket of the config `output`, with any script and the commands to run it."""
    script, notes = system.script, system.notes
    if liquid != Liquid():
        raise InputError(
            "over a socket, LAMMPS must have the very atoms of a box, so --count and --density "
            "cannot be used. Make the liquid in the script, with replicate and change_box."
        )
    if list(system.data.ids) != list(range(1, len(system.data.ids) + 1)):
        system.data.place.fail(
            "fix ipi needs atom ids from 1 with no gaps. Renumber them with LAMMPS's "
            "'reset_atoms id', and save them with write_data."
        )
    if system.pressure is not None and not system.driven:
        notes.append(
            "the script's barostat is left out, since none can run over a socket. The box keeps "
            "its first size, so set molecules.cell to what LAMMPS finds, and remove dynamics.start."
        )
        system.pressure = None
    deck, files = Deck.read(script, variables), {}
    name = re.sub(r"[^\w.-]", "_", output.stem, flags=re.ASCII)[:80]
    table = _address(deck.ipi, notes) if deck.ipi else {"name": name}
    client = Path(script.name)
    if deck.ipi is None or deck.spoilers:
        client = output.with_name(output.stem + CLIENT_SUFFIX).absolute()
        if not overwrite:
            expect_absent(client)
        address = " ".join(deck.ipi.words) if deck.ipi else f"{name} 31415 unix"
        files[client] = deck.as_client(ascii(script.name)[1:-1], address)
        harmful = f"{', '.join(dict.fromkeys(deck.spoilers))} or " * bool(deck.spoilers)
        notes.append(
            f"{client.name} is the script as a client: it has fix ipi, and no {harmful}output."
        )
    given = [word for pair in variables.items() for word in ("-var", *pair)]
    lammps = shlex.join(("lmp", "-in", str(client), *given, "-log", "none"))
    return Clients(
        table,
        files,
        [
            shlex.join(("torchcav", "run", str(output), "-o", str(output.with_suffix("")))),
            f"cd {shlex.quote(str(script.absolute().parent))} && {lammps}",
        ],
    )


def _address(fix: Command, notes: list[str]) -> dict[str, Any]:
    """Returns the keys of `[socket]` for the arguments of `fix ipi`."""
    if len(fix.words) < 2:
        fix.place.fail("fix ipi needs an address and a port")
    host, port, *options = fix.words
    if "unix" in options:
        with errors_at(str(fix.place)):
            check_address(host, None)
        return {"name": host}
    if host not in _THIS_MACHINE:
        notes.append(
            f"fix ipi connects to {host[:80]}, but the socket is open only on localhost. Change "
            "the script, or set socket.host to let other machines in."
        )
    table = {"port": fix.place.whole(port, 1, 2**16 - 1)}
    return table | ({"host": host} if host in _THIS_MACHINE[1:] else {})
