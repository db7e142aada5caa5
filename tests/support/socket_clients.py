"""Clients of i-PI's protocol for the tests: real LAMMPS, and scripted ones that can misbehave."""

import math
import os
import socket
import struct
import subprocess
import sys
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.lammps_peer import CO2_MODEL, _data_file
from torchcav.external.server import Pool

PATIENCE = 120  # seconds; only a test that fails ever waits this long
LAMMPS_FOLDER = Path(find_spec("lammps").origin).parent
POTENTIALS = LAMMPS_FOLDER / "share" / "lammps" / "potentials"


def unique_name():
    return f"torchcav-test-{uuid.uuid4().hex}"


def until(condition):
    """Waits for `condition()` to become true."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    """A server waits for ever. This makes a test whose client never comes fail instead."""
    wait, deadline = Pool._wait, time.monotonic() + 5 * PATIENCE

    def limited(pool):
        assert time.monotonic() < deadline, "no client came"
        wait(pool)

    monkeypatch.setattr(Pool, "_wait", limited)


@contextmanager
def lammps_clients(folder):
    """Yields a function that starts LAMMPS on a script in `folder`. All are ended afterwards."""
    libraries = f"{Path(sys.prefix, 'lib')}:{os.environ.get('LD_LIBRARY_PATH', '')}".rstrip(":")
    environment = os.environ | {"LD_LIBRARY_PATH": libraries, "OMP_NUM_THREADS": "1"}
    started = []

    def start(script, *launcher):
        screen = f"screen.{len(started)}"
        line = [*launcher, LAMMPS_FOLDER / "lmp", "-in", script, "-log", "none", "-screen", screen]
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        started.append(subprocess.Popen([*line, "-nocite"], cwd=folder, env=environment, **quiet))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.wait()


def write_co2_deck(folder, positions, edges, address, accuracy=1e-8):
    """Writes `in.lmp` for the shipped CO2, with `address` as the arguments of `fix ipi`."""
    data = _data_file(np.asarray(positions), [float(edge) for edge in edges], (0.6512, -0.3256))
    Path(folder, "data.lmp").write_text(data)
    Path(folder, "in.lmp").write_text(
        f"""
        units electron
        atom_style full
        read_data data.lmp
        {CO2_MODEL}
        pair_modify table 0
        kspace_style ewald {accuracy}
        neighbor 2.0 bin
        fix 1 all ipi {address}
        run 100000000
        """
    )


REAXFF = """units real
atom_style charge
read_data water.data
mass 1 15.9994
mass 2 1.008
pair_style reaxff NULL
pair_coeff * * {potentials}/ffield.reax.ZnOH O H
fix charges all qeq/reaxff 1 0.0 10.0 1e-6 reaxff
timestep 0.25
"""


def write_reaxff_water(folder, count, rest, edge=None):
    """Writes `in.lmp` for ReaxFF water at 1 g/cm³, with the further commands `rest`.

    The molecules lie on a grid, and have the charges of SPC water. Returns the positions in Å.
    """
    edge, side = edge or (29.915 * count) ** (1 / 3), math.ceil(count ** (1 / 3) - 1e-9)
    random = np.random.default_rng(0)
    grid = (np.indices((side,) * 3).reshape(3, -1).T + 0.1) * edge / side
    shape = np.array([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0]])
    turns = Rotation.from_quat(random.normal(size=(count, 4))).as_matrix()
    positions = (random.permutation(grid)[:count, None] + shape @ turns).reshape(-1, 3) % edge
    lines = ["Water", "", f"{3 * count} atoms", "2 atom types"]
    lines += [f"0 {edge:.6f} {axis}lo {axis}hi" for axis in "xyz"] + ["", "Atoms", ""]
    for n, (x, y, z) in enumerate(positions):
        lines.append(f"{n + 1} {'2 0.41' if n % 3 else '1 -0.82'} {x:.6f} {y:.6f} {z:.6f}")
    Path(folder, "water.data").write_text("\n".join(lines) + "\n")
    Path(folder, "in.lmp").write_text(REAXFF.format(potentials=POTENTIALS) + rest)
    return positions


def springs(positions, stiffness=0.4):
    """The energy and forces of triatomics with the vertex first, held by three springs each."""
    atoms, energy = positions.reshape(-1, 3, 3), 0.0
    forces = np.zeros_like(atoms)
    for i, j, rest in ((0, 1, 2.2), (0, 2, 2.2), (1, 2, 4.39)):
        arm = atoms[:, i] - atoms[:, j]
        length = np.linalg.norm(arm, axis=1, keepdims=True)
        energy += stiffness / 2 * np.square(length - rest).sum()
        forces[:, i] -= stiffness * (length - rest) * arm / length
        forces[:, j] += stiffness * (length - rest) * arm / length
    return energy, forces.reshape(-1, 3)


class Client(threading.Thread):
    """A client in a thread. It connects to a port at once, and to a name once that exists.

    `compute(positions)` returns the energy and the forces, or None to hang up. `self.calls` counts
    its calls, from 1.
    """

    def __init__(self, address, compute=springs, needs_init=False, extra=b""):
        super().__init__(daemon=True)
        self.address, self.compute, self.extra = address, compute, extra
        self.idle = b"NEEDINIT" if needs_init else b"READY"
        self.calls, self.cell, self.inverse, self.numbers = 0, None, None, []
        self.told_to_exit, self.stream = False, None
        if isinstance(address, int):
            self.stream = socket.create_connection(("localhost", address))
        else:
            self._connect()
        self.start()

    def _connect(self):
        stream = socket.socket(socket.AF_UNIX)
        if stream.connect_ex(f"/tmp/ipi_{self.address}"):
            stream.close()
        else:
            self.stream = stream
        return self.stream

    def run(self):
        until(lambda: self.stream or self._connect())
        with self.stream, self.stream.makefile("rb") as file, suppress(OSError, struct.error):
            status = self.idle
            while word := file.read(12).strip():
                if word == b"STATUS":
                    self.stream.sendall(status.ljust(12))
                elif word == b"INIT":
                    number, length = struct.unpack("=ii", file.read(8))
                    self.numbers.append(number)
                    file.read(length)
                    status = b"READY"
                elif word == b"POSDATA":
                    self.cell, self.inverse = np.frombuffer(file.read(144)).reshape(2, 3, 3)
                    (atoms,) = struct.unpack("=i", file.read(4))
                    self.calls += 1
                    result = self.compute(np.frombuffer(file.read(24 * atoms)).reshape(-1, 3))
                    if result is None:
                        return
                    status = b"HAVEDATA"
                elif word == b"GETFORCE":
                    head = b"FORCEREADY  " + struct.pack("=di", result[0], len(result[1]))
                    tail = bytes(72) + struct.pack("=i", len(self.extra)) + self.extra
                    self.stream.sendall(head + result[1].tobytes() + tail)
                    status = self.idle
                else:
                    self.told_to_exit = word == b"EXIT"
                    return
