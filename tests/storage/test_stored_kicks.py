"""Stored work goes on with the kick and the photon energy with which it was begun."""

import shutil

import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import ROOT, SHORT, SMALL, assert_same_run, merged, stop_after

STORED = ROOT / "tests" / "stored"
KICKED = merged(SMALL, SHORT, {"kick.mode": 1, "kick.quanta": 2, "dynamics.decorrelate": "4 fs"})


def test_a_run_from_before_the_key_keeps_its_bare_kick(tmp_path):
    folder = shutil.copytree(STORED / "run_1", tmp_path / "old")
    config = tc.open(folder).config
    assert config["kick"].pop("bare") is True
    with pytest.raises(tc.InputError, match=r"kick\.bare was True and is now False"):
        tc.run(config, folder, {"kick.bare": False}, resume=True)
    with pytest.warns(tc.AccuracyWarning, match="begun with the bare kick"):
        run = tc.run(config, folder, {"dynamics.trajectories": 5}, resume=True)
    quanta = run.photon_q[:, 0, 0, 1] ** 2 * run.mode_frequency[0] / 2
    assert quanta.tolist() == pytest.approx([2] * 5)
    assert run.config["kick"]["bare"] is True


def test_a_new_run_says_that_its_kick_is_not_bare(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path / "cut", KICKED, progress=stop_after(2))
    with pytest.raises(tc.InputError, match=r"kick\.bare was False and is now True"):
        tc.run("cavity1", tmp_path / "cut", KICKED | {"kick.bare": True}, resume=True)
    resumed = tc.run("cavity1", tmp_path / "cut", KICKED, resume=True)
    assert_same_run(resumed, tc.run("cavity1", tmp_path / "whole", KICKED))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcav.NoiseWarning", "default:the design in")
def test_a_design_from_before_the_key_keeps_its_bare_photons(tmp_path, command):
    """It was interrupted after the first of its two iterations."""
    shutil.copytree(STORED / "design_1_kicked", tmp_path / "old")
    text = (tmp_path / "old" / "design.toml").read_text("utf-8")
    for name, value in (("bare", "true"), ("dressed", "false")):
        changed = text.replace("quanta = 2", f"quanta = 2, bare = {value}")
        changed = changed.replace("goal =", f"bare = {value}\ngoal =")
        (tmp_path / f"{name}.toml").write_text(changed, "utf-8")
    code, _, errors = command("design dressed.toml -o old --resume")
    assert code == 2 and "kick.bare" in errors
    code, _, errors = command("design old/design.toml -o old --resume")
    assert code == 0 and "keeps that definition" in errors
    assert command("design bare.toml -o bare")[0] == 0
    assert command("design old/design.toml -o new")[0] == 0
    old, bare, new = (
        np.loadtxt(f"{name}/history.csv", delimiter=",", skiprows=1)[:, 1]
        for name in ("old", "bare", "new")
    )
    np.testing.assert_allclose(old, bare, 1e-5)
    # The photons cannot hold more than the two quanta of the kick, and a little thermal energy.
    assert -new[0] < 2.2 * 3550 * tc.units.WAVENUMBER < -old[0]
    code, _, errors = command("design old/design.toml -o new --resume")
    assert code == 0 and "keeps that definition" not in errors
