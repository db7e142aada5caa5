"""A training goes on to the same result, wherever it stopped and whichever release stored it.

The first release trained `stored/surface_1` from the recipe in `stored/training_1`. That folder
holds the same training, interrupted after two of its five epochs. Neither is ever made anew.
"""

import shutil

import ase.io
import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import ROOT
from tests.support.surfaces import DIPOLE, TINY, anywhere, bohr, waters, written
from torchcav.config.surface_file import pack, read_surface, unpack
from torchcav.training.module import Fit
from torchcav.training.problem import Problem
from torchcav.training.recipe import read_recipe

STORED = ROOT / "tests" / "stored"


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(STORED / "training_1", tmp_path / "old")


def resume(folder, changes=None, **options):
    return tc.train(folder / "recipe.toml", folder, changes, resume=True, **options)


def rewrite(folder, change):
    path, kind = folder / "training.safetensors", "training checkpoint"
    header, tensors = unpack(kind, path.read_bytes(), "", 1)
    change(header["identity"], tensors)
    path.write_bytes(pack(kind, header, tensors))


def assert_as_uninterrupted(folder):
    folders = folder, STORED / "surface_1"
    torch.testing.assert_close(*(read_surface(x).weights for x in folders), rtol=0, atol=1e-6)
    logs = (np.loadtxt(x / "metrics.csv", delimiter=",", skiprows=1) for x in folders)
    np.testing.assert_allclose(*logs, rtol=2e-5)


def interrupt_at(step, monkeypatch):
    """Within the next epoch, as Ctrl-C does."""
    usual = Fit.training_step

    def training_step(self, share, index):
        if index == step:
            raise KeyboardInterrupt
        return usual(self, share, index)

    monkeypatch.setattr(Fit, "training_step", training_step)


@anywhere
def test_a_surface_of_version_1_gives_what_it_gave_then():
    atoms = ase.io.read(STORED / "training_1" / "frames.xyz", 0)
    then = {"dipole": [-1.0444333449, -0.2823774092, 0.0110235127], "energy": -151.9876967523}
    for quantity, values in then.items():
        surface = tc.load_surface(STORED / "surface_1", atoms, quantity)
        assert surface(bohr(atoms)).tolist() == pytest.approx(values, abs=1e-8)


def test_a_training_of_version_1_resumes_to_the_uninterrupted_result(old):
    epochs = []
    resume(old, progress=lambda row, _: epochs.append(row["epoch"]))
    assert epochs == [3, 4, 5]
    assert_as_uninterrupted(old)


def test_an_interruption_within_the_first_resumed_epoch_leaves_the_checkpoint(old, monkeypatch):
    def stored():
        return unpack("training checkpoint", (old / "training.safetensors").read_bytes(), "", 1)[1]

    before = stored()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(4, patch)
        resume(old)
    torch.testing.assert_close(stored(), before, rtol=0, atol=0)
    resume(old)
    assert_as_uninterrupted(old)


def test_an_optimizer_that_was_stored_ahead_of_its_weights_is_reported(old):
    rewrite(old, lambda _, tensors: [x.add_(4) for k, x in tensors.items() if k.endswith("/step")])
    with pytest.warns(tc.AccuracyWarning, match="4 steps ahead of its weights"):
        resume(old)


def test_a_training_that_is_older_than_a_key_resumes_at_its_default_only(old):
    rewrite(old, lambda identity, _: identity.pop("training.penalty"))
    with pytest.raises(tc.InputError, match=r"training\.penalty was 1e-05 and is now 0\.1"):
        resume(old, {"training.penalty": 0.1})
    resume(old)
    assert_as_uninterrupted(old)


def test_an_open_batch_and_epochs_are_those_with_which_the_training_began(old):
    """The first release chose a batch of 2 for these frames on two devices, and 1 on one."""
    with pytest.raises(tc.InputError, match=r"training\.batch was 2 and is now 3"):
        resume(old, {"training.batch": 3})
    resume(old, {"training.batch": None, "training.epochs": None})
    assert_as_uninterrupted(old)


@pytest.mark.parametrize("changes", [{"training.devices": 4}, {"training.nodes": 8}])
def test_the_number_of_processes_changes_no_default(changes, tmp_path):
    recipe = {"data": [{"path": written(tmp_path / "d.xyz", waters(12))} | DIPOLE]}
    one, many = (Problem.of(read_recipe(recipe, TINY | x), pytest.fail) for x in ({}, changes))
    assert one.identity() == many.identity() and many.recipe.training.batch == 1
