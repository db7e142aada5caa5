"""`molecules.pressure` in configs, runs and starts. The barostat's physics is tested elsewhere."""

import json

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import SHORT, assert_same_run, merged, stop_after
from torchcav.config.sources import read_config
from torchcav.molecules.volume import likely_volume
from torchcav.simulation import system_of
from torchcav.units import GRAM_PER_CM3

WATER = {"molecules.count": 12, "dynamics.replicas": 1, "cavity.coupling": "physical"}
BRIEF = {"molecules.pressure": "1 atm", "molecules.barostat.longest": "0.2 ps"}
PRESSED = merged(SHORT, WATER, BRIEF, {"dynamics.trajectories": 2})
pytestmark = pytest.mark.filterwarnings("ignore:the barostat (stopped before|had only)")


@pytest.fixture(scope="module")
def pressed(tmp_path_factory):
    with pytest.warns(tc.AccuracyWarning, match="the barostat stopped before.*± .* g/cm"):
        return tc.run("water", tmp_path_factory.mktemp("pressed"), PRESSED)


@pytest.fixture
def no_barostat(monkeypatch):
    monkeypatch.setattr("torchcav.loading.find_cell", lambda *_: pytest.fail("the barostat ran"))


def test_a_run_stores_its_cell_and_derives_the_coupling_from_it(pressed, no_barostat):
    found = pressed.stored_setup().found_cell
    assert pressed.cell.tolist() == list(found.edges)
    assert found.density == pytest.approx(pressed.masses.sum() / pressed.cell.prod())
    assert f"the density at molecules.pressure is {found}" in (
        pressed.folder / "run.log"
    ).read_text("utf-8")
    fixed = tc.load("water", WATER | {"molecules.cell": f"{found.edges[0]!r} bohr"})
    assert pressed.cavity().coupling.item() == pytest.approx(fixed.cavity.coupling.item())
    assert "the bare liquid has" in tc.report(pressed.folder, prediction=False).read_text("utf-8")


def test_a_resumed_run_keeps_its_cell(pressed, tmp_path, request):
    with pytest.raises(KeyboardInterrupt):
        tc.run("water", tmp_path, PRESSED, progress=stop_after(1))
    request.getfixturevalue("no_barostat")
    assert_same_run(tc.run("water", tmp_path, PRESSED, resume=True), pressed)
    with pytest.raises(tc.InputError, match=r"molecules\.pressure was 1 atm and is now 2 atm"):
        tc.run("water", tmp_path, PRESSED | {"molecules.pressure": "2 atm"}, resume=True)


def test_a_run_at_a_fixed_density_does_not_resume_at_a_pressure(small_run, no_barostat):
    with pytest.raises(tc.InputError, match=r"it had no molecules\.pressure"):
        tc.run("water", small_run.folder, PRESSED, resume=True)


def test_a_start_of_the_same_liquid_brings_its_cell(pressed, no_barostat):
    sim = tc.load("water", PRESSED | {"dynamics.start": pressed.folder})
    assert sim.cell.tolist() == pressed.cell.tolist()
    assert torch.equal(sim.initial_state().positions, pressed.final_state().positions)
    with pytest.raises(pytest.fail.Exception, match="the barostat ran"):
        tc.load("water", PRESSED | {"dynamics.start": pressed.folder, "dynamics.beads": 2})


def started_from(folder, edges):
    """Returns the simulation and the positions of a start with these edges, in bohr."""
    bare = {"cavity": None, "molecules.count": 12, "dynamics.replicas": 1}
    fixed = tc.load("water", bare | {"molecules.cell": [f"{x} bohr" for x in edges]})
    state = fixed.initial_state()
    fixed.to_atoms(state)[0].write(folder / "start.xyz")
    start = {"dynamics.start": folder / "start.xyz", "molecules.barostat.longest": "20 fs"}
    return tc.load("water", bare | BRIEF | start), state.positions


def test_a_start_gives_the_shape_and_is_scaled_with_whole_molecules(tmp_path):
    sim, before = started_from(tmp_path, [12, 13, 15])
    factors = sim.cell / torch.tensor([12, 13, 15])
    assert factors.tolist() == pytest.approx([factors[0].item()] * 3) and factors[0] != 1
    before, after = (x.view(12, 3, 3) for x in (before, sim.initial_state().positions))
    shares = (sim.masses[:3] / sim.masses[:3].sum())[:, None]
    centres = (shares * before).sum(1, keepdim=True)
    torch.testing.assert_close(after, before + (factors - 1) * centres, atol=1e-6, rtol=0)


def test_a_dilute_start_is_packed_anew_with_a_warning(tmp_path):
    with pytest.warns(tc.AccuracyWarning, match="times the volume.*packed anew"):
        sim, _ = started_from(tmp_path, [30, 30, 30])
    assert 0.7 < sim.masses.sum() / sim.cell.prod() / GRAM_PER_CM3 < 1.3


def test_a_handful_of_molecules_is_no_liquid(pressed):
    assert "only 12 molecules, too few" in (pressed.folder / "run.log").read_text("utf-8")


def test_check_gives_the_density_with_its_error(command):
    keys = "molecules.pressure=1bar", "molecules.barostat.longest=0.2ps", "molecules.count=12"
    line = "check water --harmonic " + " ".join(f"--set {key}" for key in keys)
    code, output, _ = command(line + " --json")
    liquid = json.loads(output)["liquid"]
    assert code == 0 and liquid["density_error_g_per_cm3"] > 0
    grams = 12 * 18.0154 / 6.02214e23
    assert liquid["density_g_per_cm3"] == pytest.approx(
        grams / np.prod(liquid["cell_angstrom"]) * 1e24, rel=1e-5
    )


@pytest.mark.parametrize(("preset", "density"), [("water", 1.0), ("cavity0", 1.1)])
def test_the_first_guess_is_near_the_liquid(preset, density):
    sim = tc.load(preset)
    packer = system_of(sim).packer
    volume = likely_volume(packer.topology, packer.uncharged.lennard_jones)
    assert float(sim.masses.sum()) / volume / GRAM_PER_CM3 == pytest.approx(density, rel=0.25)


@pytest.mark.slow
def test_a_liquid_that_boils_is_refused():
    hot = {"molecules.count": 4, "molecules.pressure": "1 atm", "dynamics.temperature": "900 K"}
    with pytest.raises(tc.InputError, match=r"molecules\.pressure: the liquid boils"):
        tc.load("cavity0", hot)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"molecules.pressure": 1}, 'a pressure with its unit, such as "1 atm"'),
        ({"molecules.pressure": "0 bar"}, "must be positive"),
        (BRIEF | {"molecules.density": "1 g/cm^3"}, "exactly one of cell and density, or else"),
        ({"molecules.barostat.error": 0.01}, "barostat needs a pressure"),
        (BRIEF | {"dynamics.temperature": "0 K"}, "above 0 K"),
        (BRIEF | {"dynamics.slow_every": 40}, "would resonate"),
        (BRIEF | {"dynamics.start": "absent.xyz"}, r"absent\.xyz"),
    ],
)
def test_a_mistake_is_named_before_the_barostat_runs(changes, message, no_barostat):
    with pytest.raises(tc.InputError, match=message):
        tc.load("water", changes)


def test_a_density_replaces_the_pressure_and_its_barostat():
    pressed = read_config("water", BRIEF).resolved()
    assert "cell" not in pressed["molecules"]
    fixed = read_config(pressed, {"molecules.density": "1 g/cm^3"}).molecules
    assert fixed.pressure is None and fixed.barostat is None
