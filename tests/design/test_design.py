"""Optimization, its files, and `torchcav design`."""

import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchcav as tc
from tests.support.helpers import ROOT, SMALL, load, stop_after, warm
from tests.support.manual import manual_page
from torchcav.config.schema import parse_toml, validate
from torchcav.design.design_file import DesignFile, Term

CM, PS = tc.units.WAVENUMBER, tc.units.PICOSECOND
FREE = [tc.Free("cavity.frequency", 2200 * CM, 2500 * CM), tc.Free("cavity.coupling", 1e-4, 2e-3)]
FILE = """
config = "cavity1"

[set]
molecules = { count = 4, density = "1.1 g/cm^3" }
cavity.coupling = 5e-4
cavity.x = { modes = 2, boxes = 3 }

[[free]]
key = "cavity.frequency"
bounds = ["2200 cm^-1", "0.31 eV"]

[[objective]]
quantity = "peak_position"
band = ["2325 cm^-1", "2800 cm^-1"]
target = "2450 cm^-1"

[estimator]
method = "linear-response"

[optimizer]
iterations = 25
"""


def miss(seen):
    found = seen.spectrum()
    return (found.peak_position(1900, 2325) - 2250) ** 2 + (
        found.peak_position(2325, 2800) - 2440
    ) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "optimizer": lambda x: torch.optim.LBFGS(x, line_search_fn="strong_wolfe"),
            "decay": False,
        },
    ],
)
def test_any_optimizer_reaches_the_targets(options):
    sim = load(SMALL)
    result = tc.optimize(
        tc.Estimator(sim, FREE, miss, "linear-response"), 2 if options else 30, **options
    )
    assert sim.cavity.coupling == 5e-4
    result.apply(sim)
    peaks = tc.linear_response(sim).spectrum().peaks(0.2)
    assert [peak.frequency_cm for peak in peaks] == pytest.approx([2250, 2440], abs=1)


def test_bounds_hold_and_a_design_that_gains_nothing_says_so():
    upper = lambda seen: seen.spectrum().peak_position(2325, 2800)  # noqa: E731
    free = [tc.Free("cavity.frequency", 2320 * CM, 2400 * CM)]
    with pytest.warns(tc.NoiseWarning, match="no better than its start"):
        result = tc.optimize(tc.Estimator(load(SMALL), free, upper, "linear-response"), 3)
    assert result.values.item() == pytest.approx(2320 * CM, rel=1e-12)


def sampled(**changes):
    sim = load(SMALL, {"kick.mode": 1, "kick.quanta": 20, **changes})
    options = {"samples": 2, "duration": 0.06 * PS, "settle": 0.02 * PS, "state": warm(sim, 2)}
    return tc.Estimator(sim, FREE, lambda seen: -seen.photon_energy(1).mean(), "paired", **options)


@pytest.mark.slow
def test_a_resumed_design_equals_an_undisturbed_one_and_no_other_is_resumed(tmp_path):
    whole, stop = tc.optimize(sampled(), 4), stop_after(1)
    with pytest.raises(KeyboardInterrupt):
        tc.optimize(sampled(), 4, output=tmp_path, progress=lambda done, _: stop(done))
    with pytest.raises(tc.InputError, match="already holds a design"):
        tc.optimize(sampled(), 4, output=tmp_path)
    with pytest.raises(tc.InputError, match="parameters changed"):
        tc.optimize(sampled(**{"cavity.x.spacing": "60 cm^-1"}), 4, output=tmp_path, resume=True)
    resumed = tc.optimize(sampled(), 4, output=tmp_path, resume=True)
    assert torch.equal(resumed.values, whole.values)
    assert resumed.after == whole.after
    table = np.loadtxt(tmp_path / "history.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 1:5], np.hstack((whole.history, whole.path)), rtol=1e-8)
    assert imread(tmp_path / "design.png").std() > 0


def test_no_file_of_the_users_is_replaced(tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    with pytest.raises(tc.InputError, match="would replace"):
        tc.optimize(sampled(), 1, output=tmp_path, resume=True)
    with pytest.raises(tc.InputError, match="would replace"):
        tc.optimize(sampled(), 1, output=tmp_path, overwrite=True)
    assert (tmp_path / "config.toml").read_text() == "mine"


@pytest.mark.slow
def test_the_command_writes_a_config_that_meets_the_target(command, tmp_path):
    (tmp_path / "d.toml").write_text(FILE, "utf-8")
    code, out, err = command("design d.toml -o out")
    assert code == 0
    assert "iteration 25 of 25" in err
    assert "cavity.frequency = " in out
    peak = tc.check("out/config.toml").summary["peaks"][-1]
    assert peak["frequency_cm"] == pytest.approx(2450, abs=1)
    (tmp_path / "d.toml").write_text(FILE.replace("2450", "2460"), "utf-8")
    code, _, err = command("design d.toml -o out --resume")
    assert code == 2
    assert "objective changed" in err


EVERY_KIND = """
[[free]]
key = "cavity.x.positions"
bounds = [0, 1]
[[free]]
key = "cavity.x.spacing"
bounds = ["10 cm^-1", "300 cm^-1"]
[[free]]
key = "cavity.lifetime"
bounds = ["50 fs", "1 ps"]
[[free]]
key = "bonds.k2"
factors = [0.9, 1.1]
entry = 1
[[free]]
key = "charges"
factors = [0.8, 1.2]
"""


@pytest.mark.slow
def test_the_written_config_and_force_field_hold_every_kind_of_result(command, tmp_path):
    text = FILE.replace(
        "cavity.coupling =", 'cavity.lifetime = ["200 fs", "300 fs"]\ncavity.coupling ='
    )
    (tmp_path / "d.toml").write_text(text.replace("= 25", "= 1") + EVERY_KIND, "utf-8")
    assert command("design d.toml -o out")[0] == 0
    start = load(SMALL, {"cavity.x.modes": 2, "cavity.lifetime": ["200 fs", "300 fs"]})
    (tmp_path / "out").rename(tmp_path / "moved")
    designed = tc.load("moved/config.toml")
    # Adam's first step moves each variable by the learning rate, as a fraction of its range.
    for name, span in (
        ("cavity.spacing", 290 * CM),
        ("cavity.lifetime", 0.95 * PS),
        ("cavity.positions", 1),
        ("force_field.bonds.k2", 0.2 * 0.45106005),
        ("force_field.coulomb.charges", 0.4 * 0.6512),
    ):
        moved = (designed.get_parameter(name) - start.get_parameter(name)).abs().max()
        assert moved.item() == pytest.approx(0.08 * span, rel=1e-4), name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('key = "cavity.frequency"', 'key = "cavity.frequncy"', "Did you mean 'cavity.frequency'"),
        ('key = "cavity.frequency"', 'key = "cavity.y.spacing"', "has no cavity.y"),
        ('key = "cavity.frequency"', 'key = "charges"', "takes factors"),
        ('"2200 cm^-1"', "2200", "bounds: expected a frequency"),
        ('"2200 cm^-1"', '"2400 cm^-1"', "outside its bounds"),
        ('"2200 cm^-1"', '"-5 cm^-1"', "cannot take all values"),
        ('"2450 cm^-1"', "2450", "target: expected a frequency"),
        ('target = "2450 cm^-1"', "", "one of target and goal"),
        ('"peak_position"', '"rabi_splitting"', "band of 3 frequencies"),
        ('"peak_position"', '"photon_energy"', "a window, and no band"),
        ('"linear-response"', '"linear-response"\nsamples = 4', "takes no samples"),
        ('"linear-response"', '"fast"', "'adjoint'"),
        (
            "[estimator]",
            '[[free]]\nkey = "angles.theta0"\nfactors = [0.9, 1.1]\n[estimator]',
            "upper factors",
        ),
        (
            "[[free]]",
            'cavity.edges = { width = "9 um", lifetime = "30 fs" }\n[[free]]\n'
            'key = "cavity.x.spacing"\nbounds = ["40 cm^-1", "60 cm^-1"]\n[[free]]',
            "cannot be free with cavity.edges",
        ),
        ("iterations", "iteration", "Did you mean 'iterations'"),
        ("cavity.coupling", "cavity.copling", "unknown key 'cavity.copling'"),
        ('config = "cavity1"', 'format = 2\nconfig = "cavity1"', "Upgrade"),
    ],
)
def test_mistakes_in_a_design_file(command, tmp_path, old, new, message):
    assert old in FILE
    (tmp_path / "d.toml").write_text(FILE.replace(old, new), "utf-8")
    code, out, err = command("design d.toml -o out")
    assert (code, out) == (2, "")
    assert message in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"band": ["70 THz", "900 THz"]}, r"at most [\d.]+ THz .* got 70 THz to 900 THz"),
        ({"quantity": "photon_energy", "window": ["3 fs", "3.5 fs"]}, "3.5 fs .* are 2 fs apart"),
    ],
)
def test_errors_of_an_objective_use_the_units_of_the_file(term, message):
    sim = load(SMALL)
    seen = tc.Trajectories.record(sim, sim.initial_state(), 0.04 * PS)
    with pytest.raises(tc.InputError, match=message):
        validate(Term, {"quantity": "peak_position", "goal": "minimize"} | term, "")(seen)


def test_a_late_window_is_told_its_limit_in_its_own_unit():
    data = parse_toml(FILE.replace('"linear-response"', '"paired"'), "")
    data["objective"] = [
        {"quantity": "photon_energy", "window": ["0 fs", "1500 fs"], "goal": "minimize"}
    ]
    with pytest.raises(tc.InputError, match="must end by 1000 fs, got 1500 fs"):
        validate(DesignFile, data, "")


def test_the_design_files_of_the_studies_and_the_manual_are_valid():
    manual = manual_page("design.md").split("```toml")[1].split("```")[0]
    texts = [path.read_text("utf-8") for path in (ROOT / "experiments" / "design").glob("*.toml")]
    methods = {
        validate(DesignFile, parse_toml(t, ""), "").estimator.method for t in (manual, *texts)
    }
    assert methods == {"linear-response", "adjoint", "paired"}
