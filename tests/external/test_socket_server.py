"""The server of i-PI's protocol, with scripted clients that can die, hang or talk nonsense."""

import logging
import signal
import socket
import threading
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.calculators.socketio import IPIProtocol, SocketClient

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, assert_same_run, assert_same_state, merged
from tests.support.socket_clients import (
    PATIENCE,
    Client,
    impatient,  # noqa: F401 (a fixture)
    springs,
    unique_name,
    until,
)
from torchcav.config.socket_table import expect_one_rank, order_text
from torchcav.config.sources import read_config
from torchcav.external.ipi_protocol import dialogue
from torchcav.runs.log import read_log
from torchcav.storage.checkpoint import load_checkpoint
from torchcav.units import ANGSTROM

TINY = merged(SMALL, {"dynamics.backend": "torch", "dynamics.device": "cpu"})
BRIEF = merged(TINY, SHORT, {"dynamics.duration": "20 fs", "dynamics.equilibrate": "4 fs"})
BRIEF["output.checkpoint_every"] = "1 ps"


@pytest.fixture(scope="module")
def state():
    return tc.load("cavity1", TINY).initial_state(2)


@pytest.fixture(scope="module")
def start(state, tmp_path_factory):
    """Config keys for a stored start, which spares each run the packing."""
    path = tmp_path_factory.mktemp("start") / "start.xyz"
    ase.io.write(path, tc.load("cavity1", TINY).to_atoms(state))
    return {"dynamics.start": path}


@pytest.fixture
def server():
    with tc.SocketServer(port=0) as server:
        yield server


def served(server, changes=None):
    return tc.load("cavity1", merged(TINY, changes or {}), calculator=server)


def assert_springs(sim, state):
    positions = state.positions.clone().requires_grad_()
    energy = sim.force_field(positions)
    (gradient,) = torch.autograd.grad(energy.sum(), positions)
    expected = [springs(box) for box in state.positions.flatten(0, 2).numpy()]
    np.testing.assert_allclose(energy.detach().flatten(), [x[0] for x in expected], atol=1e-12)
    np.testing.assert_allclose(-gradient.flatten(0, 2), [x[1] for x in expected], atol=1e-12)


def failing_from(call, failure):
    """Returns a client's function that gives `failure(positions)` from that call on."""
    calls = iter(range(1, 10**9))
    return lambda positions: (failure if next(calls) >= call else springs)(positions)


@pytest.fixture
def on_news():
    """Calls `action` in the server's own thread, when it first says something with `text`."""
    logger = logging.getLogger("torchcav")
    with ExitStack() as stack:

        def add(text, action):
            def react(record):
                if text in record.getMessage() and todo:
                    todo.pop()()
                return True

            todo = [action]
            logger.addFilter(react)
            stack.callback(logger.removeFilter, react)

        yield add


def test_the_cell_goes_out_with_its_vectors_in_columns():
    """ASE's own client decodes the message."""
    cell = np.array([[9.0, 0, 0], [1, 8, 0], [2, 3, 7]])
    positions = np.arange(6.0).reshape(2, 3)
    next(talk := dialogue(0, cell, positions))
    here, there = socket.socketpair()
    with here, there:
        here.sendall(talk.send(b"READY       ")[0])
        assert IPIProtocol(there).recvmsg() == "POSDATA"
        found, inverse, places = IPIProtocol(there).recvposdata()
    np.testing.assert_allclose(found * ANGSTROM, cell, atol=1e-7)
    np.testing.assert_allclose(found @ inverse, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(places * ANGSTROM, positions, atol=1e-7)


def test_the_client_of_ase_gives_what_its_calculator_does(state):
    make = partial(LennardJones, sigma=1.0, epsilon=0.5, rc=3.0)
    cell = {"molecules.cell": ["13 bohr", "12 bohr", "14 bohr"], "molecules.density": None}
    direct = tc.Calculator(make, periodic=True, dipole=False)
    expected = tc.load("cavity1", merged(TINY, cell), calculator=direct).forces(state)[0]
    with tc.SocketServer(unique_name()) as server:
        atoms = Atoms("COO" * 4, pbc=True, calculator=make())
        thread = threading.Thread(target=SocketClient(unixsocket=server.name).run, args=(atoms,))
        thread.start()
        found = served(server, cell).forces(state)[0]
    thread.join(PATIENCE)
    assert not thread.is_alive() and not Path(f"/tmp/ipi_{server.name}").exists()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-7)


def test_clients_share_the_boxes_and_may_join_late(server, state):
    sim, first = served(server), Client(server.port, extra=b'{"dipole": [0, 0, 0]}')
    assert_springs(sim, state)
    assert first.calls == 1 + 6  # its test, and the boxes
    late = Client(server.port, needs_init=True)
    until(lambda: assert_springs(sim, state) or late.calls > 3)
    assert len(late.numbers) == late.calls and max(late.numbers) < 6
    server.close()
    for client in (first, late):
        client.join(PATIENCE)
        assert client.told_to_exit
    with pytest.raises(tc.InputError, match="has been closed"):
        sim.potential(state)


def test_a_box_that_is_larger_than_the_buffers_of_a_socket_gets_through():
    many = {"molecules.count": 4000, "molecules.density": "1.1 g/cm^3", "dynamics.backend": "torch"}
    with tc.SocketServer(unique_name()) as server:
        Client(server.name)
        sim = tc.load("cavity0", many, calculator=server)
        shape = torch.tensor([[0, 0, 0], [2.2, 0, 0], [-2.2, 0.1, 0]]).double()
        positions = (shape + 9 * torch.arange(4000.0)[:, None, None]).view(1, 1, 1, -1, 3)
        energy = float(sim.force_field(positions))
    assert energy == pytest.approx(springs(positions.numpy())[0], rel=1e-6)


def test_the_box_of_a_client_that_dies_goes_to_another(server, state, on_news):
    Client(server.port, failing_from(3, lambda _: None))
    on_news(f"Waiting for a client on port {server.port}", partial(Client, server.port))
    assert_springs(served(server), state)


def test_the_box_of_a_client_that_hangs_goes_to_another(state, on_news):
    release = threading.Event()

    def hang(positions):
        release.wait(PATIENCE)
        return 1e3, 0 * positions  # This late answer must never count.

    with tc.SocketServer(port=0, timeout_seconds=0.2) as server:
        sim, calls = served(server), iter(range(10**9))
        slow = Client(server.port, lambda x: hang(x) if next(calls) == 2 else springs(x))
        on_news("offered to the others", lambda: until(lambda: slow.calls) or Client(server.port))
        # On a busy machine, an earlier box may be late too. So the slow client gets to its hang.
        until(lambda: assert_springs(sim, state) or slow.calls == 3)
        release.set()
        until(lambda: assert_springs(sim, state) or slow.calls > 4)  # It is taken back.


def only_the_first(atoms):
    return lambda x: (0.0, np.vstack((springs(x[:atoms])[1], 0 * x[atoms:])))


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda x: springs(x[:9]), "has 9 atoms, but a box of .molecules. has 12"),
        (only_the_first(9), "no force on the last 3 of the 12 atoms"),
        (lambda x: (0.0, springs(x)[1] + 0.01), "add up to .* and not to zero"),
        (lambda x: springs(x[::-1]), "RMS force of .* same order"),
        (lambda x: (0.0, np.nan * x), "not finite for its first box"),
        (lambda x: None, "ended on its first box"),
    ],
)
def test_a_client_of_another_system_is_refused(server, state, compute, message):
    Client(server.port, compute)
    with pytest.raises(tc.InputError, match=f"client 1 from .* on port {server.port} .*{message}"):
        served(server).forces(state)


def test_nonsense_is_an_error_at_first_but_never_ends_a_run(server, state, caplog):
    sim = served(server)
    for is_first in (True, False):
        with closing(socket.create_connection(("localhost", server.port))) as stranger:
            stranger.sendall(b"GET / HTTP/1.1\r\n\r\n")
            if is_first:
                with pytest.raises(tc.InputError, match=r"not speak i-PI's protocol.*GET /"):
                    sim.forces(state)
                socket.create_connection(("localhost", server.port)).close()  # It says nothing.
                Client(server.port)
                assert_springs(sim, state)
            else:
                until(lambda: assert_springs(sim, state) or "It is left out" in caplog.text)


def test_forces_that_are_not_finite_name_the_client_and_the_box(server, state):
    Client(server.port, failing_from(3, lambda x: (0.0, np.inf + x)))
    with pytest.raises(tc.BlowUpError, match=r"client 1 .* not finite, for box \d of the 6"):
        served(server).forces(state)


def test_clients_must_agree_unless_that_is_switched_off(server, state):
    strict, lenient = served(server), served(server, {"socket.validate_clients": False})
    for stiffness in (0.4, 0.402):
        Client(server.port, partial(springs, stiffness=stiffness))
    with pytest.raises(tc.InputError, match=r"client . from .* disagree on the same box"):
        until(lambda: strict.forces(state) is None)
    other = Client(server.port, partial(springs, stiffness=0.5))
    until(lambda: lenient.forces(state) and other.calls > 1)


def test_the_order_of_the_atoms_can_differ(server, state):
    order = [n + shift for n in (3, 9, 0, 6) for shift in (1, 2, 0)]  # The client has O C O.

    def vertex_second(positions):
        energy, forces = springs(positions.reshape(-1, 3, 3)[:, [1, 2, 0]])
        return energy, forces.reshape(-1, 3, 3)[:, [2, 0, 1]].reshape(-1, 3)

    assert order_text(order) == "5-6 4 11-12 10 2-3 1 8-9 7"
    Client(server.port, vertex_second)
    assert_springs(served(server, {"socket.atom_order": order_text(order)}), state)
    with pytest.raises(tc.InputError, match="each number from 1 to 12 once"):
        served(server, {"socket.atom_order": "1-11 11"})


@pytest.mark.parametrize("periodic", [True, False])
def test_molecules_are_wrapped_whole_unless_the_box_is_a_cluster(server, state, periodic):
    seen = []
    Client(server.port, lambda x: seen.append(x) or springs(x))
    sim = served(server, {"socket.periodic": periodic})
    assert_springs(sim, state.replace(positions=state.positions + 7 * sim.cell))
    assert (np.abs(seen).max() < float(sim.cell[0])) == periodic


def test_a_broken_bond_gives_a_warning(server, state):
    Client(server.port, lambda x: springs(x, 0.01))
    positions = state.positions.clone()
    positions[0, 0, 1, 4] += 3
    with pytest.warns(tc.AccuracyWarning, match="bond of atoms 4 and 5 has broken"):
        served(server).rollout(state.replace(positions=positions), 1)


@pytest.fixture(scope="module")
def whole_run(start, tmp_path_factory):
    name = unique_name()
    client = Client(name)
    run = tc.run("cavity1", tmp_path_factory.mktemp("whole"), BRIEF | start | {"socket.name": name})
    client.join(PATIENCE)
    assert client.told_to_exit and not Path(f"/tmp/ipi_{name}").exists()
    return run


def test_a_run_with_no_client_left_waits_and_can_be_stopped(
    whole_run, start, tmp_path, on_news, monkeypatch, request
):
    monkeypatch.setattr("torchcav.runs.runner._LONGEST_BLOCK", 0)  # one frame, or 4 steps
    # A job in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    with tc.SocketServer(unique_name()) as server:
        Client(server.name, failing_from(325, lambda _: None))
        stop = partial(signal.raise_signal, signal.SIGINT)
        on_news("Clients left: 0", lambda: on_news("Waiting for a client", stop))
        with pytest.raises(KeyboardInterrupt):
            tc.run("cavity1", tmp_path, BRIEF | start, calculator=server)
    *_, gone, waiting, stopped = read_log(tmp_path)
    assert "Client 1 has gone" in gone and "Waiting" in waiting and "stopped by signal" in stopped
    assert load_checkpoint(tmp_path).step == 28  # The client died in step 32.

    with pytest.raises(tc.InputError, match="it took its forces from a socket"):
        tc.run("cavity1", tmp_path, BRIEF | start, resume=True)
    with tc.SocketServer(port=0) as server:
        resume = partial(tc.run, "cavity1", tmp_path, BRIEF | start, resume=True, calculator=server)
        Client(server.port, partial(springs, stiffness=0.41))
        with pytest.raises(tc.InputError, match="the client that began this run disagree"):
            resume()
        Client(server.port), Client(server.port)
        resumed = resume()
    assert_same_run(resumed, whole_run)
    assert_same_state(resumed.final_state(), whole_run.final_state())


def test_beads_run_over_a_socket(server, state):
    ring = {"dynamics.beads": 2, "dynamics.timestep": "0.25 fs"}
    Client(server.port)
    sim = served(server, ring)
    twice = state.map(lambda x: x.repeat_interleave(2, 1))
    spread = sim.rollout(twice, 10, thermostat=True)[0]
    assert (spread.positions[:, 0] - spread.positions[:, 1]).abs().max() > 1e-3
    assert_springs(sim, spread)


@pytest.mark.slow
def test_a_report_waits_for_nobody(server, start, tmp_path):
    Client(server.port)
    longer = {"dynamics.duration": "200 fs", "dynamics.trajectories": 1, "dynamics.replicas": 1}
    tc.run("cavity1", tmp_path, BRIEF | start | longer, calculator=server)
    server.close()
    page = Path(tc.report(tmp_path, tmp_path / "report.html")).read_text("utf-8")
    assert "the client of a socket made this run" in page and "energy: force-field" not in page


def test_check_waits_for_nobody(command):
    name = unique_name()
    keys = "--set molecules.count=4 --set molecules.density='1.1 g/cm^3'"
    code, text, errors = command(
        f"check cavity0 {keys} --set dynamics.backend=torch --set socket.name={name}"
    )
    assert code == 0 and "of disk" in text and "bands" not in text and "does not wait" in errors
    assert "the clients of a socket compute the potential" in text
    assert not Path(f"/tmp/ipi_{name}").exists()


def test_what_cannot_work_is_refused_before_any_client_comes(server, state):
    sim = served(server)
    with pytest.raises(tc.InputError, match="no second derivatives"):
        tc.linear_response(sim)
    sim.cavity.coupling.requires_grad_()
    with pytest.raises(tc.InputError, match="no second derivatives"):
        sim.rollout(state, 10)
    for changes, message in [
        ({"molecules.pressure": "1 atm", "molecules.density": None}, "barostat changes the cell"),
        ({"molecules.energy": "co2-energy"}, "both give the energy"),
        ({"dynamics.slow_every": 2}, "or socket replaces"),
        ({"socket.name": "other"}, "has its own settings"),
    ]:
        with pytest.raises(tc.InputError, match=message):
            served(server, changes)
    with pytest.raises(tc.InputError, match="only one process can listen"):
        expect_one_rank(read_config("cavity0", {"socket.port": 0}).socket, 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "exactly one of name"),
        ({"name": "a", "port": 1}, "exactly one of name"),
        ({"name": "/tmp/ipi_co2"}, "Clients put /tmp/ipi_ before it"),
        ({"name": "n" * 95}, "at most 94 bytes"),
        ({"port": 70000}, "from 0 to 65535"),
        ({"port": 0, "atom_order": "1, 2"}, "numbers and ranges"),
    ],
)
def test_a_wrong_table_is_refused(table, message):
    with pytest.raises(tc.InputError, match=f"socket: .*{message}"):
        read_config("cavity0", {"socket": table})


def test_an_address_in_use_is_refused_and_left_alone(server, state, caplog):
    with pytest.raises(tc.InputError, match=f"port {server.port} of localhost is taken"):
        tc.SocketServer(port=server.port)
    path = Path(f"/tmp/ipi_{(name := unique_name())}")
    try:
        with socket.socket(socket.AF_UNIX) as other:
            other.bind(str(path))
            other.listen()
            with pytest.raises(tc.InputError, match="another server is listening"):
                tc.SocketServer(name)
            other.setblocking(False)
            with pytest.raises(BlockingIOError):  # It has noticed nothing.
                other.accept()
        with tc.SocketServer(name) as heir:  # The file is stale now.
            assert "had left behind" in caplog.text
            Client(name)
            assert_springs(served(heir), state)
        path.write_text("notes")
        with pytest.raises(tc.InputError, match="is no socket"):
            tc.SocketServer(name)
        assert path.read_text() == "notes"
    finally:
        path.unlink(missing_ok=True)
