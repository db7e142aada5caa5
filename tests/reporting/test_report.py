"""`torchcav report` and `torchcav transport`."""

import json
import math
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import CO2, SHORT, SMALL, load, merged, stop_after
from torchcav.analysis.flight import Track, end_of_drives
from torchcav.analysis.transport import SpaceTime
from torchcav.analysis.transport_plots import coarse, plot_transport
from torchcav.reporting import blocks, dispersion, frames, health, prediction
from torchcav.storage.stored_setup import stored_setup
from torchcav.units import MICROMETRE, PICOSECOND, SPEED_OF_LIGHT

HOSTILE = "<img src=x onerror=a()>&amp; $x^{$ {{ 7 }}"
COLD = {"dynamics.temperature": "0 K", "dynamics.equilibrate": "0 fs", "molecules.count": 1}
ONE = {"dynamics.trajectories": 1, "dynamics.replicas": 1, "output.checkpoint_every": "2 ps"}
PLANE = {"cavity.y": {"modes": 2, "spacing": "300 cm^-1", "boxes": 2}}
KICK = {"kick.mode": 2, "kick.quanta": 5, "dynamics.decorrelate": "2 fs"}
PUMP = {"on": "dipoles", "field": "0.5 V/nm", "frequency": "2330 cm^-1"}


class Page(HTMLParser):
    """Its tags with their attributes, its text, and the alt text of its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))
        self.alts = "\n".join(x["alt"] for tag, x in self.tags if tag == "img")

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each picture by its alt text. They are not rendered, which takes most time."""
    found = {}

    def of(axes, alt, caption, tables=()):
        found[alt] = axes
        return blocks.Picture("", alt, caption, tables)

    monkeypatch.setattr(blocks.Picture, "of", of)
    return found


@pytest.fixture
def copied(small_run, tmp_path):
    return shutil.copytree(small_run.folder, tmp_path / "run")


def short_run(folder, *changes, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *changes), **options)


def predictor(run):
    return prediction.Predictor(stored_setup(run.folder), run.cavity(), True, False)


def test_the_page_stands_alone_and_escapes_what_users_wrote(tmp_path, command):
    model = tmp_path / f"{HOSTILE}.toml"
    text = CO2.replace("Flexible", HOSTILE).replace("species.co2", f'species."{HOSTILE}"')
    model.write_text(text, "utf-8")
    run = short_run(tmp_path / HOSTILE, {"molecules.model": model}, KICK)
    with (run.folder / "run.log").open("ab") as log:
        log.write(f"2026-01-01T00:00:00+00:00 warning: {HOSTILE}\nand on ".encode() + b"\xff\n")
    model.unlink()
    assert command(f"report '{run.folder}'")[0] == 0
    page = Page(run.folder / "report.html")
    for context in ("{}: torchcav report", "4 × {}", "{}.toml: {}", "warning: {}\nand on"):
        assert context.replace("{}", HOSTILE) in page.text
    assert "with the predicted polaritons" in page.alts
    for tag, attributes in page.tags:
        assert tag not in ("script", "link", "iframe", "object")
        assert attributes.get("href", "#").startswith("#")
        if tag == "img":
            assert attributes.keys() == {"src", "alt"} and attributes["alt"]
            assert attributes["src"].startswith("data:image/png;base64,iVBORw0KGgo")
    assert any(x.get("content", "").startswith("default-src 'none'") for _, x in page.tags)


def test_the_page_has_the_run_s_own_numbers_and_prediction(tmp_path, drawn):
    changes = merged(COLD, ONE, KICK, {"dynamics.duration": "300 fs", "cavity.coupling": 7e-4})
    run = short_run(tmp_path, changes)
    with h5py.File(tmp_path / "run.h5", "r+") as file:  # as if it came from another machine
        config = file["config"][()].decode()
        del file["config"]
        file["config"] = config.replace('device = "cpu"', 'device = "cuda:7"\nstart = "/gone.xyz"')
    page = Page(tc.report(tmp_path))
    response = tc.linear_response(load(SMALL, SHORT, changes))
    assert "not of the run's start" in page.text
    assert f"up to {abs(run.energy_drift()[0]):.2g} hartree" in page.text
    for peak in run.photon_spectrum(2).peaks():
        assert f"{peak.frequency_cm:.1f}" in page.text

    axes = next(axes for alt, axes in drawn.items() if "polaritons" in alt)
    image, dots = axes.collections
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    assert (left, right) == pytest.approx((25, 175))
    for lx in (1, 2, 3):
        found = response.polaritons(lx)
        expected = found.frequency_cm[found.weight > 0.05].numpy()
        x, y = dots.get_offsets().T
        np.testing.assert_allclose(y[np.isclose(x, 50 * lx)], expected, atol=0.01)
        assert len(expected) > 1 and low < expected.min() and expected.max() < high
    assert image.get_array().max() == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "texts", "alts"),
    [
        (
            {"cavity": None, "drives.pump": PUMP, "dynamics.decorrelate": "2 fs"},
            ["No dispersion: the run has no cavity", "No photon energy", "the drive 'pump'"],
            ["total dipole", "cumulative work"],
        ),
        (
            {"cavity.x": None, "dynamics.beads": 2, **KICK, "kick.mode": 1},
            ["a single mode", "No space-time maps", "per bead", "left out on request"],
            ["photon mode 1"],
        ),
        (
            merged(PLANE, KICK, {"kick.mode": [2, 2], "cavity.lifetime": "50 fs"}),
            ["heat from the baths", "since the run was excited", "along y, mean"],
            ["l_y = 1", "l_y = 2", "mode (2, 2)", "against x and time", "against y and time"],
        ),
        ({"cavity.z": {"orders": [1, 2]}, "cavity.frequency": "1160 cm^-1"}, [], ["order = 2"]),
        ({"dynamics.duration": "2 fs"}, ["No spectra: it takes 16 frames"], ["photon energy"]),
        (merged(COLD, {"cavity.coupling": 0}), ["it does not move", "hold no light"], []),
    ],
    ids=["bare and driven", "uniform beads", "lossy plane", "orders", "two frames", "dark"],
)
def test_each_kind_of_run_gets_what_can_be_made(changes, texts, alts, tmp_path, drawn):
    page = Page(tc.report(short_run(tmp_path, ONE, changes), prediction=False))
    assert [text for text in texts if text not in page.text] == []
    assert [alt for alt in alts if alt not in page.alts] == []
    assert "predicted" not in page.alts and "nan" not in page.text.split()


def test_a_resonator_has_a_prediction_and_no_dispersion(tmp_path, drawn):
    frequency, functions = 2320 * tc.units.WAVENUMBER, np.ones((2, 1, 3))
    cavity = tc.Resonator(frequency, 5e-4, [frequency, 1.1 * frequency], functions, 4000.0)
    changes = merged(SHORT, COLD, ONE, {"kick.mode": 1, "kick.quanta": 1})
    page = Page(tc.report(tc.run("cavity1", tmp_path, changes, cavity=cavity)))
    assert "Predicted" in page.text and "own lifetimes" in page.text
    assert "no in-plane wave vector" in page.text


@pytest.mark.parametrize(("done", "text"), [(1, "recorded nothing"), (4, "planned 3 × 60 fs")])
def test_an_unfinished_run_says_so(done, text, tmp_path, drawn):
    with pytest.raises(KeyboardInterrupt):
        short_run(tmp_path, progress=stop_after(done))
    page = Page(tc.report(tmp_path, prediction=False))
    assert "unfinished" in page.text and text in page.text and bool(drawn) == (done > 1)


def test_a_calculator_s_run_has_no_prediction(copied, drawn):
    with h5py.File(copied / "run.h5", "r+") as file:
        file["calculator"] = '{"class": "<Mine>"}'
    page = Page(tc.report(copied))
    assert "No prediction: a calculator made this run" in page.text and "<Mine>" in page.text
    assert "Predicted" not in page.text and "predicted" not in page.alts


@pytest.mark.parametrize("limit", ["_MOST_COUPLINGS", "_MOST_MIXING"])
def test_a_large_system_has_no_prediction(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, limit, 1)
    assert "too many for linear response" in predictor(short_run(tmp_path, ONE, PLANE)).response


def test_warnings_are_shown_even_without_a_log(tmp_path, drawn):
    with pytest.warns(tc.AccuracyWarning, match="cannot stand"):
        run = short_run(tmp_path, {"cavity.x.boxes": 1, "cavity.x.modes": 4})
    text = Page(tc.report(run, prediction=False)).text
    assert text.count("cannot stand for a planar") == 1 and "fine: below 0.05 kT" in text
    (tmp_path / "run.log").unlink()
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["energy/kinetic_atoms"][...] += np.linspace(0, 0.2, len(run.time))
    run = tc.open(tmp_path)
    checks, *rest = health.health(run, run.cavity())
    assert all(verdict.startswith("DOUBTFUL") for *_, verdict in checks.rows)
    texts = " ".join(block.text for block in rest if isinstance(block, blocks.Text))
    assert "run.log cannot be read" in texts and "cannot stand" in texts and "drifts" in texts


def test_reading_in_pieces_changes_no_number(small_run, monkeypatch):
    monkeypatch.setattr(frames, "_VALUES_AT_ONCE", 130)
    monkeypatch.setattr(frames, "MOST_CELLS", 8)
    whole, found = small_run.photon_energy(), frames.photons(small_run)
    np.testing.assert_allclose(found.by_trajectory, whole.by_trajectory)
    np.testing.assert_allclose(found.time_average, whole.time_average.mean[1:])
    np.testing.assert_allclose(found.cells, coarse(whole.modes.mean[:, 1:], most=8))
    maps = small_run.field_intensity(), small_run.vibrational_energy()
    for pieces, expected in zip(frames.space_time(small_run, "x"), maps, strict=True):
        np.testing.assert_allclose(pieces.values, coarse(expected.values, most=8))
    thinned, row = dispersion.measured(small_run, range(0, 3, 2), [1]), small_run.dispersion()
    np.testing.assert_allclose(thinned.intensity, row.intensity[::2])
    np.testing.assert_array_equal(thinned.in_plane_cm, row.in_plane_cm[::2])
    np.testing.assert_array_equal(coarse(np.arange(10.0).reshape(2, 5), 1, 2), [[1, 3.5], [6, 8.5]])


def test_only_a_page_is_ever_replaced(copied, command, drawn, monkeypatch):
    (copied / "notes.html").write_text("my notes", "utf-8")
    (copied / "folder.html").mkdir()
    (copied / "link.html").symlink_to(copied / "run.h5")
    shutil.copy(copied / "run.h5", copied / "old.h5")
    content = lambda: {x.name: x.read_bytes() for x in copied.iterdir() if x.is_file()}  # noqa: E731
    before = content()
    for name in ("run.h5", "run.log", "notes.html", "folder.html", "link.html", "run.h5/a.html"):
        code, _, error = command(f"report run -o run/{name}")
        assert code == 2 and name in error
    assert command("report run/old.h5")[0] == command("report nowhere")[0] == 2
    assert content() == before

    (copied / "report.html").write_text("<!DOCTYPE html>\nold", "utf-8")
    with monkeypatch.context() as patch:
        patch.setattr("torchcav.formats.files.sync", lambda path: path.joinpath("x").touch())
        assert command("report run --no-prediction")[0] == 1
    assert content() == before | {"report.html": b"<!DOCTYPE html>\nold"}
    assert command("report run --no-prediction")[0] == 0
    assert "Energy flow" in Page(copied / "report.html").text

    stale = tc.open(copied)
    short_run(copied, ONE, overwrite=True)
    assert not (copied / "report.html").exists() and (copied / "notes.html").exists()
    with pytest.raises(tc.InputError, match="another run"):
        tc.report(stale)


@pytest.mark.slow
def test_transport_finds_the_group_velocity_of_an_empty_cavity(command, tmp_path):
    pump = {"on": "spot", "force": 1e-5, "centre": "70 um", "width": "10 um"}
    pump |= {"in_plane_frequency": "800 cm^-1", "frequency": "2454 cm^-1"}
    cavity = {"cavity.x": {"modes": 72, "spacing": "20 cm^-1", "boxes": 72}, "cavity.coupling": 0}
    changes = {"drives.pump": pump | {"peak": "100 fs", "fwhm": "50 fs"}, "output.every": "4 fs"}
    edges = {"cavity.edges": {"width": "50 um", "lifetime": "30 fs"}, "dynamics.duration": "1.6 ps"}
    tc.run("cavity1", "run", merged(SHORT, COLD, ONE, cavity, changes, edges))
    code, printed, _ = command("transport run --json")
    found = json.loads(printed)
    light, (start, stop) = found["field"], found["window_ps"]
    group = 800 / math.hypot(2320, 800) * SPEED_OF_LIGHT * PICOSECOND / MICROMETRE
    assert code == 0 and light["velocity_um_per_ps"] == pytest.approx(group, rel=0.02)
    assert start == pytest.approx(0.192) and 1 < stop < 1.3 and not found["warnings"]
    assert light["fwhm_um"][0] == pytest.approx(10 * math.sqrt(8 * math.log(2)), rel=0.05)
    assert found["vibration"]["velocity_um_per_ps"] is None and found["vibration"]["no_packet"]

    table = np.genfromtxt("run/transport_x.csv", delimiter=",", names=True)
    assert table["field_centre_um"][48] == pytest.approx(light["centre_um"][0], rel=1e-6)
    values = np.loadtxt("run/transport_x.csv", delimiter=",", skiprows=1)[:, 5:77]
    np.testing.assert_allclose(values, tc.open("run").field_intensity().values, rtol=1e-6)
    _, printed, errors = command("transport run --window '0.1 ps,1.4 ps' --coherent -o other")
    assert "µm/ps" in printed and "a drive is on" in errors and "absorbing edge" in errors
    assert "between the halves" not in errors
    assert "between the halves" in command("transport run --window '1.2 ps,1.6 ps'")[2]
    assert (tmp_path / "other" / "transport_x.png").exists()

    edges = {"cavity.edges": {"width": "110 um", "lifetime": "9 ps"}, "dynamics.duration": "0.4 ps"}
    tc.run("cavity1", "cramped", merged(SHORT, COLD, ONE, cavity, changes, edges))
    assert "more room" in command("transport cramped")[2]


def test_transport_prints_no_number_for_thermal_light(copied, command):
    code, printed, _ = command("transport run")
    assert code == 0 and printed.count("no single packet") == 2 and "µm" not in printed
    assert (copied / "transport_x.png").exists()
    for mistake in ("--axis y", "--axis z", "--window '0 ps,9 ps'", "--window 1"):
        assert command(f"transport run {mistake}")[0] == 2


def test_only_one_resolved_hump_is_a_packet():
    time, x = np.linspace(0, 2, 41), np.linspace(0, 100, 80)
    hump = lambda centre, width=50: np.exp(-np.square(x - centre) / width) + 0 * time[:, None]  # noqa: E731
    moving, standing, spike = (
        SpaceTime(time, x, values, values)
        for values in (
            hump(20 + 45 * time[:, None]) + 0.1,
            hump(30) + 0.9 * hump(70),
            hump(x[40], 0.1),
        )
    )
    flight = Track(moving).flight(0.2, 1.2)
    assert flight.halves_um_per_ps == pytest.approx((45, 45), rel=0.01)
    height = (1 + (1.5 * x[1]) ** 2 / 25) ** -0.5  # once it is smoothed
    assert flight.background == pytest.approx(0.1 / (height + 0.1), rel=0.01)
    assert Track(moving, edge_um=20).free_window(0.1) == pytest.approx((0.25, 1.1))
    for found, reason in ((standing, "a second hump"), (spike, "narrower than two")):
        assert Track(found).free_window(0) is None
        with pytest.raises(tc.InputError, match=reason):
            Track(found).flight(0, 2)
    for order, reason in ((1, "fills the mirror"), (2, "second hump"), (30, "no hump")):
        wave = np.square(np.sin(np.pi * order * (x + x[1]) / 81 / x[1])) + 0 * time[:, None]
        with pytest.raises(tc.InputError, match=reason):
            Track(SpaceTime(time, x, wave, wave)).flight(0, 2)
    speckled = hump(30 + 20 * time[:, None], 150) * (1 + 0.6 * np.cos(2.2 * np.arange(80)))
    flight = Track(SpaceTime(time, x, speckled, speckled)).flight(0, 2)
    assert flight.velocity_um_per_ps == pytest.approx(20, rel=0.01)
    assert (
        SpaceTime(time, x, speckled, speckled).packet().velocity(0, 2) == flight.velocity_um_per_ps
    )
    assert flight.fwhm_um == pytest.approx([2 * math.sqrt(150 * math.log(2))] * 2, rel=0.02)
    figure = plot_transport(moving, standing, HOSTILE)
    figure.draw_without_rendering()
    assert [len(axes.lines) for axes in figure.axes[:2]] == [1, 0]
    signals = np.array([[0, 1j, 0.02, 0.005, 0], [0, 0, 0, 0, 0]])
    assert end_of_drives(signals, PICOSECOND) == pytest.approx(3)
