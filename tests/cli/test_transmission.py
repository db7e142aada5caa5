"""The command `torchcav transmission`."""

import json
import math

import numpy as np
import pytest
import tmm

from tests.support.helpers import shared
from tests.support.optics import drude_gold, lorentz_index, lorentz_liquid, save_material

BAND = 2300.0, 110.0, 12.0, 1.3
MIRRORS = 'distance = "{}"\nwindow = 1.41\nlayers = [{{ material = "{}", thickness = "10 nm" }}]\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "cell").mkdir()
    save_material(drude_gold(), tmp_path / "cell" / "gold.csv", every=20)
    save_material(lorentz_liquid(*BAND), tmp_path / "liquid.csv", every=2)
    (tmp_path / "cell" / "mirrors.toml").write_text(MIRRORS.format("10 um", "gold.csv"))
    return tmp_path


def by_tmm(frequency, distance, angle, polarization):
    gold, inside = lorentz_index(frequency, 0, 68500, 380, 1), math.asin(math.sin(angle) / 1.41)
    indices = [1.41, gold, lorentz_index(frequency, *BAND), gold, 1.41]
    widths = [np.inf, 0.01, distance, 0.01, np.inf]
    return tmm.coh_tmm(polarization, indices, widths, inside, 1e4 / frequency)


def test_the_table_is_that_of_tmm(command, folder):
    line = "transmission cell/mirrors.toml --liquid liquid.csv --range 2000,2600 -o out"
    code, printed, _ = command(f"{line} --angle 0 --angle 25 --polarization p")
    assert code == 0 and "Rabi splitting of the band at 2300" in printed
    table = np.genfromtxt(folder / "out" / "transmission.csv", delimiter=",", names=True)
    assert table.dtype.names == ("frequency_cm", "angle_deg", "transmission", "reflection")
    assert set(table["angle_deg"]) == {0, 25} and (folder / "out" / "transmission.png").exists()
    for frequency, angle, *found in table[::37]:
        expected = by_tmm(frequency, 10.0, math.radians(angle), "p")
        assert found == pytest.approx([expected["T"], expected["R"]], rel=1e-3)


def test_the_distance_is_fitted_to_a_noisy_spectrum_several_orders_away(command, folder):
    frequency = np.arange(3400.0, 1500.0, -4)
    values = np.array([by_tmm(x, 13.37, math.radians(10), "s")["T"] for x in frequency])
    values = 0.8 * values + np.random.default_rng(1).normal(0, 0.003, len(values))
    rows = "".join(f"{1e4 / x:.6f};{100 * y:.4f}\n" for x, y in zip(frequency, values, strict=True))
    (folder / "ftir.csv").write_text("Wavelength (um);%T\n" + rows.replace(".", ","))
    line = "transmission cell/mirrors.toml --measured ftir.csv --fit-distance --angle 10 -o out"
    found = json.loads(command(f"{line} --liquid liquid.csv --range 1500,3400 --json")[1])
    assert found["distance_um"] == pytest.approx(13.37, abs=2e-3)
    assert found["fit"]["scale"] == pytest.approx(0.8, rel=0.02)
    (folder / "cell" / "mirrors.toml").write_text(MIRRORS.format("3 um", "gold.csv"))
    assert "no distance from 2 to 4.5 um fits" in command(f"{line} --liquid liquid.csv")[2]


def test_measured_water_between_gold_splits_by_700_wavenumbers(command, folder):
    gold, water = (shared(f"data/optics/{name}.yml") for name in ("gold", "water"))
    (folder / "gold.toml").write_text(MIRRORS.format("1.1 um", gold.as_posix()) + "order = 1\n")
    found = json.loads(command(f"transmission gold.toml --liquid {water} -o out --json")[1])
    assert found["rabi_splitting_cm"] == pytest.approx(700, rel=0.015)


@pytest.mark.filterwarnings("ignore:the run had")
def test_a_run_is_a_liquid(command, folder, small_run):
    line = f"transmission cell/mirrors.toml --liquid {small_run.folder} --range 3000,4000 -o out"
    peaks = json.loads(command(f"{line} --refractive-index 1.25 --json")[1])["angles"][0]["peaks"]
    assert peaks[1]["frequency_cm"] - peaks[0]["frequency_cm"] == pytest.approx(400, rel=0.02)
    assert "so 1 is taken" in command(line)[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--liquid liquid.csv --fit-distance", "need --measured"),
        ("--liquid liquid.csv --refractive-index 1.3", "are for a run"),
        ("--liquid liquid.csv --range 100,900", "known from 300"),
        ("--liquid 1.3 --angle 90", "between -90 and 90"),
        ("--liquid 1.3 --polarization x", '"s" or "p"'),
        ("--liquid 1.3 --band 2000,2500", "does not absorb"),
        ("--liquid watre", "Did you mean 'water'"),
        ("--liquid cell", "holds no run"),
    ],
)
def test_mistakes_are_named(command, folder, flags, cause):
    code, _, errors = command(f"transmission cell/mirrors.toml -o out {flags}")
    assert code == 2 and cause in errors and not (folder / "out").exists()
