"""Force-field files with `terms = false`."""

import pytest
import torch

import torchcav as tc
from tests.support.socket_clients import (
    Client,
    impatient,  # noqa: F401 (a fixture)
)

CO2 = """format = 1
terms = false

[types]
C = { element = "C", mass = "12.0107 u", charge = "0.6512 e" }
O = { element = "O", mass = "15.9994 u", charge = "-0.3256 e" }

[species.co2]
atoms = ["C", "O", "O"]
bonds = [[1, 2], [1, 3]]
geometry = { unit = "bohr", positions = [[0, 0, 0], [2.196, 0, 0], [-2.196, 0, 0]] }
"""
KEYS = {"molecules.count": 8, "molecules.density": "1.1 g/cm^3", "dynamics.backend": "torch"}


def keys_for(folder, text):
    (folder / "co2.toml").write_text(text)
    return KEYS | {"molecules.model": folder / "co2.toml"}


def test_boxes_are_packed_with_no_overlap_and_have_the_dipole_of_their_charges(tmp_path):
    with tc.SocketServer(port=0) as server:
        Client(server.port)  # Its molecules do not feel each other.
        sim = tc.load("cavity0", keys_for(tmp_path, CO2), calculator=server)
        state = sim.initial_state()
    atoms = state.positions[0, 0, 0]
    arms = atoms[:, None] - atoms
    distances = (arms - sim.cell * (arms / sim.cell).round()).norm(dim=-1)
    molecule = torch.arange(24) // 3
    assert distances[molecule[:, None] != molecule].min() > 4.5  # bohr
    torch.testing.assert_close(sim.dipoles(state), tc.load("cavity0", KEYS).dipoles(state))


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (CO2, {}, "something else must give the whole energy"),
        (CO2, {"molecules.energy": "co2-energy"}, "something else must give the whole energy"),
        (CO2, {"molecules.pressure": "1 atm", "molecules.density": None}, "terms = false"),
        ('cutoff = "9 bohr"\n' + CO2, {"socket.port": 0}, "'cutoff' would have no effect"),
        (CO2 + "angles = [[2, 1, 3]]", {"socket.port": 0}, "'species.co2.angles' would have no"),
        (CO2.replace("[1, 3]]", "[1, 4]]"), {"socket.port": 0}, "numbered from 1 to 3"),
        (CO2.replace("0.6512", "0").replace("-0.3256", "0"), {"socket.port": 0}, "nothing would"),
    ],
)
def test_the_rough_terms_never_run_and_nothing_is_ignored(tmp_path, text, changes, message):
    with pytest.raises(tc.InputError, match=message):
        tc.load("cavity0", keys_for(tmp_path, text) | changes)
