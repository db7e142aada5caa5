import json

import numpy as np
import pytest
from matplotlib.image import imread

import torchcav as tc
from tests.support.helpers import on_a_broken_grid

TINY = (
    "--set molecules.count=4 --set molecules.density='1.1 g/cm^3' --set dynamics.trajectories=1 "
    "--set dynamics.equilibrate='50 fs' --set dynamics.duration='200 fs'"
)


@pytest.mark.slow
def test_cavity0_shows_the_published_splitting(command, tmp_path):
    short = "--set dynamics.equilibrate='2 ps' --set dynamics.duration='4 ps'"
    code, out, err = command(f"run cavity0 -o out {short} --set dynamics.trajectories=16")
    assert (code, out) == (0, "")
    assert "ns/day" in err
    assert "left" in err

    code, out, _ = command("spectrum out --json")
    peaks = [peak for peak in json.loads(out)["peaks"] if peak["height"] > 0.2]
    assert [peak["frequency_cm"] for peak in peaks] == pytest.approx([2251.0, 2414.8], abs=6)
    assert set(peaks[0]) == {"frequency_cm", "fwhm_cm", "height"}
    table = np.genfromtxt(tmp_path / "out" / "spectrum_mode_1.csv", delimiter=",", names=True)
    tallest = table["frequency_cm"][table["intensity_relative"].argmax()]
    assert min(abs(tallest - peak["frequency_cm"]) for peak in peaks) < 3
    assert imread(tmp_path / "out" / "spectrum_mode_1.png").std() > 0


def test_a_run_with_no_cavity(command, tmp_path):
    assert command(f"run cavity1 -o out --set cavity=none {TINY}")[0] == 0
    assert tc.open("out").photon_q.shape == (1, 101, 0, 2)
    assert np.asarray(tc.open("out").photon_q).size == 0
    code, out, _ = command("spectrum out")
    assert code == 0
    assert out.startswith("Total dipole")
    assert [path.name for path in tmp_path.glob("out/*.png")] == ["spectrum_dipole.png"]
    code, _, err = command("spectrum out --mode 1")
    assert code == 2
    assert "no cavity" in err


@on_a_broken_grid
def test_modes_are_picked_by_their_indices_in_2d(command, tmp_path):
    grid = "--set cavity.x.modes=3 --set cavity.x.boxes=2 --set cavity.x.spacing='400 cm-1'"
    second = """--set 'cavity.y={modes=2, boxes=2, spacing="900 cm-1"}' --set cavity.coupling=0"""
    assert command(f"run cavity1 -o out {grid} {second} {TINY}")[0] == 0
    (peak,) = json.loads(command("spectrum out --mode 3,2 --json -o plots")[1])["peaks"]
    assert peak["frequency_cm"] == pytest.approx(np.linalg.norm([2320, 1200, 1800]) + 12, abs=5)
    columns = np.loadtxt(tmp_path / "plots" / "dispersion_ly_2.csv", delimiter=",", skiprows=1)
    assert columns[columns[:, 3].argmax(), 0] == pytest.approx(peak["frequency_cm"], abs=2)
    assert (tmp_path / "plots" / "dispersion_ly_2.png").exists()


def test_the_free_polarization_of_a_1d_cavity_is_no_peak(command):
    layout = "--set cavity.x.modes=1 --set cavity.x.boxes=8 --set cavity.coupling=1e-3"
    assert command(f"run cavity1 -o out {layout} {TINY} --set dynamics.duration='1 ps'")[0] == 0
    spectrum = tc.open("out").photon_spectrum()
    assert (
        np.interp(2325, spectrum.frequency_cm, spectrum.intensity) < 0.02 * spectrum.intensity.max()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run cavity9 -o out", "neither a file nor a preset"),
        ("run . -o out", "cannot read"),
        ("run cavity1 -o out --set seed", "KEY=VALUE"),
        ("run cavity1 -o out --set dynamics.duration=5", "dynamics.duration: expected a time"),
        ("run cavity1 -o out --set molecules.cell=[1,", "not valid TOML"),
        ("run cavity1 -o out --resume --overwrite", "exclude each other"),
        ("run cavity1 -o {run}/run.h5/below", "cannot write to the folder"),
        ("run cavity1", "--output"),
        ("spectrum out", "holds no run"),
        ("spectrum {run} --mode 4", "l_x runs from 1 to 3"),
        ("spectrum {run} --mode 0", "there is no mode"),
        ("spectrum {run} --mode x", "--mode takes"),
        ("spectrum {run} --mode 1 --dipole", "either"),
        ("spectrum {run} --resolution 5", "--resolution"),
        ("spectrum {run} --axes xy", "needs --dipole"),
        ("spectrum {run} --dipole --axes xx", "some of x, y and z"),
        ("energy {run} --mode 4", "there is no mode"),
        ("energy {run} --window 1,3", "--window: expected a time"),
        ("energy {run} --window 1ps", "two times"),
        ("energy {run} --window 10fs,1ps", "between 0 and 0.06 ps"),
        ("energy {run} --window 40fs,20fs", "must hold a frame"),
        ("check cavity1 --mode 37", "there is no mode"),
        ("check cavity1 --set cavity=none --mode 1", "no cavity"),
        ("check cavity1 --plot picture", "ends in .png"),
        ("check cavity1 --enlarge 4", "two factors"),
        ("check cavity1.0.4", "factor on the boxes"),
        ("run water -o out --enlarge 2,2", "must be 1"),
    ],
)
def test_mistakes_exit_with_two(command, small_run, line, message):
    code, out, err = command(line.format(run=small_run.folder))
    assert (code, out) == (2, "")
    assert message in err


@on_a_broken_grid
def test_a_blow_up_exits_with_one(command, any_timestep):
    code, _, err = command(
        f"run cavity3 -o out {TINY} --set dynamics.timestep='5 fs' --set output.every='5 fs'"
    )
    assert code == 1
    assert "blew up at step" in err
    assert "recorded no trajectory" in command("spectrum out")[2]
