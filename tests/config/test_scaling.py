"""Larger systems at the same Rabi splitting."""

import pytest

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, load, merged
from torchcav.config.sources import read_config


@pytest.mark.parametrize(
    ("name", "spacing_cm", "modes", "boxes", "coupling"),
    [
        ("cavity1.1.1", 50, 36, 36, 5e-5),
        ("cavity1.4.4", 12.5, 144, 144, 2.5e-5),
        ("cavity1.64.64", 0.781, 2304, 2304, 6.25e-6),
        ("cavity1.4.6", 8.33, 216, 144, 2.5e-5),
    ],
)
def test_the_presets_are_those_of_table_three(name, spacing_cm, modes, boxes, coupling):
    config = read_config(name)
    assert (config.modes, config.boxes) == (modes, boxes)
    assert config.cavity.coupling == pytest.approx(coupling)
    assert config.cavity.x.spacing / tc.units.WAVENUMBER == pytest.approx(spacing_cm, rel=5e-4)


def splitting(config):
    """On resonance: the weights take out the detuning, which differs a little between boxes."""
    sim = load(preset=config)
    bands = tc.vibrational_bands(sim, thermal=False)
    found = tc.linear_response(sim, bands).polaritons()
    weights, pair = found.weight.topk(2)
    return 2 * (found.frequency_cm[pair].diff().abs() * weights.prod().sqrt()).item()


ONE_MODE = {"cavity.x.modes": 1, "cavity.x.spacing": "1 cm^-1"}
PLANE = {**ONE_MODE, "cavity.y": {"modes": 1, "spacing": "1 cm^-1", "boxes": 3}}


@pytest.mark.parametrize(
    ("changes", "modes", "boxes"),
    [
        ({"cavity.x.spacing": "1 cm^-1"}, 3, 9),
        ({**ONE_MODE, "cavity.x.positions": [0.1, 0.6], "cavity.x.boxes": None}, 1, 6),
        (PLANE, 1, 81),
        ({"cavity.x": None}, 1, 1),
        ({"cavity.x": None, "molecules.density": None, "molecules.cell": "7 Å"}, 1, 1),
    ],
)
def test_enlarging_keeps_the_splitting(changes, modes, boxes):
    changes = merged(SMALL, changes)
    larger = tc.enlarge("cavity1", 3, modes, changes)
    assert read_config(larger).boxes == boxes
    assert splitting(larger) == pytest.approx(splitting(tc.enlarge("cavity1", 1, 1, changes)), 5e-3)


def test_kicks_and_lifetimes_follow_their_modes():
    lifetimes = [f"{n} ps" for n in range(1, 7)]
    plane = {"cavity.y": {"modes": 2, "spacing": "1 meV", "boxes": 2}, "cavity.lifetime": lifetimes}
    kick = {"kick.mode": [3, 1], "kick.displacement": "1.0D2 Å"}
    larger = tc.enlarge("cavity1", 3, 2, merged(SMALL, plane, kick))
    assert larger["kick"] == {"mode": [6, 2], "displacement": "300 Å"}
    assert larger["cavity"]["y"] == {"modes": 4, "spacing": "0.5 meV", "boxes": 6}
    assert "".join(t[0] for t in larger["cavity"]["lifetime"]) == "112233" * 2 + "445566" * 2
    larger = tc.enlarge("cavity1", 4, 4, {"kick.mode": 12, "kick.quanta": 195})
    assert larger["kick"] == {"mode": [48, 1], "quanta": 780}


def test_scattered_boxes_are_multiplied_in_place():
    scattered = {"cavity.positions": [[0.2, 0.3], [0.6, 0.9]]}
    larger = tc.enlarge("cavity5", 2, 1, scattered)["cavity"]
    assert larger["positions"] == [[0.2, 0.3]] * 4 + [[0.6, 0.9]] * 4
    assert larger["coupling"] == pytest.approx(8.3e-6 / 2)


def test_a_dict_is_a_config_and_is_left_as_it_was(tmp_path):
    larger = tc.enlarge("cavity1", 2, 1, merged(SMALL, SHORT))
    run = tc.run(larger, tmp_path, {"seed": 5})
    assert (larger["seed"], run.config["seed"], run.dipole.shape[2]) == (1, 5, 6)
    assert tc.load(run.config).seed == 5


@pytest.mark.parametrize(("boxes", "modes"), [(0, 1), (2, 1.5), (10**9, 1)])
def test_factors_are_whole_and_bounded(boxes, modes):
    with pytest.raises(tc.InputError, match="must be a whole number"):
        tc.enlarge("cavity1", boxes, modes)
