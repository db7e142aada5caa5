"""Designs of mirrors, checked by reading the peaks off the transmission of the written stack."""

import numpy as np
import pytest

import torchcav as tc
from tests.support.optics import lorentz_liquid, save_material
from torchcav.optics.polaritons import find_peaks

LIQUID = lorentz_liquid(2300.0, 200.0, 10.0, 1.3)
BRAGG = """distance = "1.67 um"
window = 1.4
layers = [
    { material = 4.0, thickness = "270 nm" },
    { material = 1.4, thickness = "780 nm" },
    { material = 4.0, thickness = "270 nm" },
]
"""
START = """mirrors = "bragg.toml"
liquid = "liquid.csv"
free = [
    { key = "distance", bounds = ["1 um", "3 um"] },
    { key = "layers.thickness", bounds = ["50 nm", "2 um"] },
]
"""
LOWER, UPPER = '"2100 cm^-1", "2300 cm^-1"', '"2300 cm^-1", "2500 cm^-1"'


def term(quantity, band, aim):
    return f'[[objective]]\nquantity = "{quantity}"\nband = [{band}]\n{aim}\n'


@pytest.fixture
def design(command, tmp_path):
    (tmp_path / "bragg.toml").write_text(BRAGG)
    save_material(LIQUID, tmp_path / "liquid.csv")

    def call(text, flags=""):
        (tmp_path / "design.toml").write_text(text)
        return command(f"design design.toml -o out {flags}")

    return call


def designed_peaks():
    grid = np.arange(2100, 2500, 0.05)
    return find_peaks(grid, tc.load_mirrors("out/mirrors.toml")(LIQUID, grid)[0].numpy())


@pytest.mark.slow
def test_two_polaritons_are_put_where_they_are_wanted(design):
    text = START + term("peak_position", LOWER, 'target = "2265 cm^-1"')
    text += term("peak_position", UPPER, 'target = "2375 cm^-1"')
    code, printed, _ = design(text)
    assert code == 0 and "layer 3 = " in printed
    assert [x.frequency_cm for x in designed_peaks()] == pytest.approx([2265, 2375], abs=0.2)
    assert "--overwrite" in design(text)[2]


@pytest.mark.slow
def test_a_linewidth_a_splitting_and_a_transmission_are_objectives(design):
    text = START + term("linewidth", UPPER, 'target = "30 cm^-1"')
    text += term("rabi_splitting", LOWER + ', "2500 cm^-1"', 'target = "120 cm^-1"')
    assert design(text + term("transmission", UPPER, "target = 0.7"))[0] == 0
    lower, upper = designed_peaks()
    assert upper.frequency_cm - lower.frequency_cm == pytest.approx(120, abs=0.3)
    assert upper.fwhm_cm == pytest.approx(30, rel=0.03)
    assert upper.transmission == pytest.approx(0.7, abs=0.005)


def test_a_target_out_of_reach_is_named(design):
    text = START + "optimizer = { starts = 1, iterations = 2 }\n"
    code, _, errors = design(text + term("transmission", UPPER, "target = 1.5"))
    assert code == 0 and "transmission misses its target" in errors


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"1 um"', '"2 um"', "the distance starts at 1.67 um, outside"),
        ('key = "layers.thickness"', 'key = "layers.thickness", entry = 4', "layer 4 is absent"),
        (UPPER, '"2450 cm^-1", "2460 cm^-1"', "no whole peak lies between"),
        ('"maximize"', '"maximize"\ntarget = 0.5', "exactly one of target and goal"),
        ("free = ", "refractive_index = 1.3\nfree = ", "is for a run"),
    ],
)
def test_mistakes_are_named(design, tmp_path, old, new, cause):
    text = START + term("transmission", UPPER, 'goal = "maximize"')
    code, _, errors = design(text.replace(old, new))
    assert code == 2 and cause in errors and not (tmp_path / "out").exists()


def test_a_derived_coupling_cannot_be_designed_as_if_it_were_free(design):
    text = 'config = "cavity0"\nset = { "cavity.coupling" = "physical" }\n'
    text += 'free = [{ key = "cavity.frequency", bounds = ["2200 cm^-1", "2400 cm^-1"] }]\n'
    text += 'estimator = { method = "linear-response" }\n'
    errors = design(text + term("peak_position", UPPER, 'target = "2400 cm^-1"'))[2]
    assert "cavity.frequency cannot be free" in errors


@pytest.mark.filterwarnings("ignore:the run had")
def test_the_refractive_index_of_a_run_is_not_guessed(design, small_run):
    text = START.replace("liquid.csv", small_run.folder.as_posix())
    code, _, errors = design(text + term("transmission", UPPER, 'goal = "maximize"'))
    assert code == 2 and "Set refractive_index" in errors
