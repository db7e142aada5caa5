"""A design of the Lennard-Jones constants of the types writes the force field that it has tried."""

import tomllib

import pytest
import torch

from tests.support import chains
from tests.support.helpers import load
from torchcav.design.design_file import FreeEntry
from torchcav.design.from_file import _scale
from torchcav.design.variables import Variables


@pytest.mark.parametrize(("key", "entry"), [("types.sigma", None), ("types.epsilon", 2)])
def test_the_file_and_the_simulation_change_alike(tmp_path, key, entry):
    content = chains.force_field()
    content["types"] = {"X": {"charge": "0 e", "lennard_jones": False}} | content["types"]
    overrides, _ = chains.box(tmp_path, content)
    sim = load(overrides, backend="torch")
    free = FreeEntry(key=key, factors=[0.5, 2], entry=entry).variable()
    with Variables(sim, [free]).set_to(torch.tensor([1.5], dtype=torch.float64)):
        tried = sim.force_field.lennard_jones.coefficients()
    assert not torch.equal(tried[0], sim.force_field.lennard_jones.coefficients()[0])

    written = tomllib.loads(overrides["molecules.model"].read_text("utf-8"))
    _scale(written, {(key, entry): 1.5})
    changed = load(chains.box(tmp_path, written)[0], backend="torch")
    torch.testing.assert_close(
        changed.force_field.lennard_jones.coefficients(), tried, rtol=1e-6, atol=0
    )
