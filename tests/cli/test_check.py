"""`torchcav check`, and the symmetry of grids."""

import json

import pytest
from matplotlib.image import imread

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, load, merged
from tests.support.scripts import run_script
from torchcav.cavity.symmetry import asymmetry, symmetry_errors

published = run_script("experiments/published.py")
FEW = "--set molecules.count=4 --set molecules.density='1.1 g/cm^3' --harmonic"


@pytest.fixture(autouse=True)
def _brief_timing(monkeypatch):
    monkeypatch.setattr("torchcav.runs.cost._SECONDS_TIMED", 0.01)


@pytest.mark.parametrize("preset", published.SYMMETRY_ERRORS)
def test_table_two(command, preset):
    code, out, err = command(f"check {preset} --json {FEW}")
    error = json.loads(out)["symmetry_error"]
    assert code == 0
    found = round(error["mean_abs"], 2), round(error["nonzero_fraction"], 2)
    assert found == published.SYMMETRY_ERRORS[preset]
    assert ("cannot stand for a planar cavity" in err) == (preset != "cavity1")


def test_each_axis_of_a_plane_is_judged_alone():
    changes = {"cavity.x": {"modes": 2, "spacing": "50 cm^-1", "boxes": 2}}
    changes |= {"cavity.y.modes": 36, "cavity.y.boxes": 6}
    summary = tc.check("cavity5", merged(SMALL, changes), thermal=False).summary
    error = summary["symmetry_error"]
    assert error["x"] == pytest.approx({"mean_abs": 0, "nonzero_fraction": 0})
    assert round(error["mean_abs"], 2) == round(error["y"]["mean_abs"], 2) == 0.42
    assert "along y" in summary["warnings"][0]


@pytest.mark.parametrize("preset", ["cavity0", "cavity5", "cavity1.4.1", "cavity1.4.4"])
def test_sound_grids_pass(preset):
    assert asymmetry(load(preset=preset).cavity) is None


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("cavity1", {"cavity.x.modes": 37}),  # the last mode has a node at every box
        ("cavity5", {"cavity.positions": [[n / 401] * 2 for n in range(1, 401)]}),
    ],
)
def test_broken_grids_that_the_papers_error_misses(preset, changes):
    cavity = load(changes, preset=preset).cavity
    assert max(error.mean_abs for error in symmetry_errors(cavity).values()) < 1e-12
    assert "do not sample all modes" in asymmetry(cavity)


def test_run_warns_too_and_logs_it(tmp_path):
    with pytest.warns(tc.AccuracyWarning, match="cannot stand for a planar cavity"):
        tc.run("cavity1", tmp_path, merged(SMALL, SHORT, {"cavity.x.modes": 9}))
    assert "cannot stand" in (tmp_path / "run.log").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"dynamics.beads": 2, "dynamics.precision": "double"}])
def test_the_disk_estimate_is_what_a_run_takes(tmp_path, more):
    long = {"dynamics.duration": "2 ps", "output.checkpoint_every": "2 ps", "cavity.x.boxes": 16}
    settings = merged(SMALL, SHORT, long, {"dynamics.replicas": 3}, more)
    cost = tc.check("cavity1", settings, thermal=False).summary["cost"]
    tc.run("cavity1", tmp_path, settings)
    used = sum(path.stat().st_size for path in tmp_path.iterdir())
    assert cost["disk_bytes"] == pytest.approx(used, rel=0.05)


def test_the_report_and_its_plot(command, tmp_path):
    code, out, _ = command(f"check cavity1 --enlarge 2,1 --mode 36 --plot new/p.png {FEW}")
    assert code == 0
    assert "boxes 72" in out
    assert "of memory" in out
    assert "photon mode 36" in out
    assert imread(tmp_path / "new" / "p.png").std() > 0


def test_no_cavity_and_aliasing(command):
    line = f"check cavity1 --set cavity=none --json {FEW}"
    code, out, _ = command(line)
    summary = json.loads(out)
    assert (code, summary["peaks"], summary["symmetry_error"]["mean_abs"]) == (0, [], 0)
    assert summary["bands"][-1]["frequency_cm"] == pytest.approx(2335, abs=5)
    code, _, err = command(f"{line} --set output.every=10fs")
    assert code == 2 and "would alias" in err
