"""What the long experiments rest on: their configs, and the published values that they restate."""

import json
import sys

import pytest

from tests.support.helpers import shared
from tests.support.scripts import run_script
from torchcav.config.setup import Setup
from torchcav.runs.plan import Plan

published = run_script("experiments/published.py")


@pytest.mark.parametrize("flags", [[], ["--full"]])
def test_every_system_is_a_valid_run(flags, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["figure.py", *flags])
    monkeypatch.setattr(
        "torchcav.run", lambda preset, _, changes, **__: Setup.read(preset, changes)
    )
    systems = run_script("experiments/systems.py")
    plans = {name: Plan.of(systems.run(name)) for name in systems.SYSTEMS}
    assert {name for name, _ in published.PEAKS} | set(published.SCATTERING) <= set(plans)
    assert (plans["cavity5"].trajectories == 40) == bool(flags)


def test_the_published_values_are_restated_whole_and_without_a_slip():
    data = json.loads(shared("reference/published.json").read_text("utf-8"))
    spectra = [[tuple(peak.values()) for peak in peaks] for peaks in data["spectra"].values()]
    assert spectra == list(published.PEAKS.values())
    for name, windows in data["scattering"].items():
        assert [tuple(window["window_ps"]) for window in windows] == published.WINDOWS_PS
        values = [tuple((w[k], w[f"{k}_sd"]) for k in ("excited", "others")) for w in windows]
        assert values == published.SCATTERING[f"{name}_kicked"]
    errors = {name: tuple(error.values()) for name, error in data["symmetry_error"].items()}
    assert errors == published.SYMMETRY_ERRORS
