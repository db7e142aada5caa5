"""Stored work resumes in a release whose schemas have gained keys with defaults."""

import json
import shutil

import h5py
import pytest

from tests.support.helpers import ROOT
from torchcav.config.later_keys import with_later_keys
from torchcav.config.simulation import Config
from torchcav.training.recipe import Recipe


@pytest.mark.parametrize(
    ("schema", "stored", "key", "default"),
    [
        (Recipe, {}, "seed", 1),
        (Recipe, {}, "model.cutoff", "5 angstrom"),
        (Recipe, {}, "training.weights.born", 1.0),
        (Recipe, {"seed": 7}, "seed", 7),
        (Recipe, {}, "training.epochs", None),
        (Recipe, {}, "data", None),
        (Recipe, {}, "the digest of the data", None),
        (Config, {"cavity.coupling": 1e-4}, "cavity.refractive_index", 1.0),
        (Config, {}, "cavity.refractive_index", None),  # there was no cavity
        (Config, {"drives.pump.on": "modes"}, "drives.pump.phase", "0 rad"),
        (Config, {"drives.pump.on": "modes"}, "drives.probe.phase", None),
    ],
)
def test_a_missing_key_takes_its_default_if_its_table_was_there(schema, stored, key, default):
    assert with_later_keys(stored, [key], schema).get(key) == default


@pytest.mark.slow
@pytest.mark.parametrize(("pile_lambda", "code"), [(0.5, 0), (0.25, 2)])
def test_a_design_that_is_older_than_a_key_resumes_at_its_default(
    pile_lambda, code, tmp_path, command
):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "design_1", tmp_path / "old")
    with h5py.File(folder / "design.h5", "r+") as file:
        definition = json.loads(file["definition"][()])
        del definition["dynamics.pile_lambda"], file["definition"]
        file["definition"] = json.dumps(definition)
    text = (folder / "design.toml").read_text("utf-8")
    changed = text.replace("[set]", f"[set]\ndynamics.pile_lambda = {pile_lambda}")
    (folder / "design.toml").write_text(changed)
    found, _, errors = command("design old/design.toml -o old --resume")
    assert found == code and ("dynamics.pile_lambda changed" in errors) == bool(code)
