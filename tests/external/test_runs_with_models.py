"""A run stores its torch models, and resumes only with the same."""

import json
import shutil

import h5py
import pytest
import torch
from torch import nn

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, assert_same_run, merged, stop_after
from tests.support.torch_models import DEBYE, Converted, Flux, Network, correction
from torchcav.communicator import Communicator

CHANGES = merged(SMALL, SHORT, {"dynamics.equilibrate": "4 fs", "dynamics.duration": "12 fs"})
CHANGES |= {"output.checkpoint_every": "4 fs"}


def models(network=None, **options):
    units = {"length_unit": "angstrom", "dipole_unit": "debye"}
    dipole = tc.TorchModel(Converted(Flux(), DEBYE, "detached"), periodic=True, **units)
    return {"potential": correction(network or Network(), **options), "dipole": dipole}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return tc.run("cavity1", tmp_path_factory.mktemp("models"), CHANGES, **models())


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.mark.slow
def test_a_run_resumes_and_is_extended_with_the_weights_that_it_stores(finished, tmp_path):
    shorter, first = CHANGES | {"dynamics.trajectories": 2}, models()
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path, shorter, progress=stop_after(2), **first)
    tc.run("cavity1", tmp_path, shorter, resume=True, **first)  # Its counter has gone up.
    network = Network(seed=1)
    network.load_state_dict(tc.open(tmp_path).model_weights("potential"))
    run = tc.run("cavity1", tmp_path, CHANGES, resume=True, **models(network))
    assert_same_run(run, finished)
    torch.testing.assert_close(run.model_weights("potential"), Network().state_dict())
    assert run.model_weights("dipole") == {}
    stored = run.models["potential"]
    assert (stored["class"], stored["energy_unit"], stored["dtype"]) == ("Network", "eV", "float32")
    assert stored["settings"]["width"] == 1.5 and stored["varying"] == ["calls"]
    assert "the potential calls the torch model Network" in (tmp_path / "run.log").read_text(
        "utf-8"
    )


def changed(change):
    with torch.no_grad():
        change(network := Network())
    return models(network)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            dict,
            "used the torch model Network, so resume it from Python, and pass that model as pot",
        ),
        (lambda: models() | {"dipole": None}, "pass that model as dipole="),
        (lambda: models(type("Other", (Network,), {})()), "class was Network and is now Other$"),
        (lambda: models(Network(seed=1)), "other weights in embedding.weight, .* 1 more tensors"),
        (lambda: changed(lambda x: x.embedding.weight[0].add_(1)), r"in embedding\.weight$"),
        (lambda: models(Network(width=2)), r"potential\.settings\.width was 1\.5 and is now 2$"),
        (
            lambda: changed(lambda x: x.layers.add_module("1", nn.SiLU())),
            "was Tanh and is now SiLU",
        ),
        (lambda: models(energy_unit="kJ/mol"), "energy_unit was eV and is now kJ/mol"),
        (lambda: models(correction=False), "correction was True and is now False"),
        (
            lambda: changed(lambda x: x.register_forward_hook(lambda _, __, y: 1.001 * y)),
            "gives other results for a stored box, so its code or its data have changed",
        ),
    ],
)
def test_a_run_says_how_a_model_differs_from_its_own(make, message, copied):
    before = (copied / "run.h5").read_bytes()
    with pytest.raises(tc.InputError, match=f"cannot resume.*{message}"):
        tc.run("cavity1", copied, CHANGES | {"dynamics.trajectories": 4}, resume=True, **make())
    assert (copied / "run.h5").read_bytes() == before


def test_the_size_of_a_batch_and_the_validation_may_change(copied):
    more = CHANGES | {"dynamics.trajectories": 4}
    run = tc.run("cavity1", copied, more, resume=True, **models(batch_atoms=12, validate=False))
    assert len(run.dipole) == 4


def test_a_run_without_a_model_does_not_resume_with_one(small_run, tmp_path):
    folder = shutil.copytree(small_run.folder, tmp_path / "run")
    assert small_run.models == {}
    with pytest.raises(tc.InputError, match="it used no torch model as its potential"):
        tc.run("cavity1", folder, merged(SMALL, SHORT), resume=True, **models())
    with pytest.raises(tc.InputError, match="has no model for 'potential'"):
        small_run.model_weights("potential")


def test_given_settings_take_the_place_of_the_attributes(tmp_path):
    def run(path, level):
        network = Network()
        network.path = path
        given = models(network, settings={"theory": {"level": level}})
        tc.run("cavity1", tmp_path, CHANGES, resume=True, progress=stop_after(0), **given)

    for path in ("here", "there"):
        with pytest.raises(KeyboardInterrupt):
            run(path, "PBE")
    with pytest.raises(tc.InputError, match=r"settings\.theory\.level was PBE and is now SCAN"):
        run("here", "SCAN")


def test_a_later_format_of_the_record_is_refused(copied):
    with h5py.File(copied / "run.h5", "r+") as file:
        file["models/potential/description"][()] = json.dumps({"format": 2})
    with pytest.raises(tc.InputError, match="the record of the run's potential has format 2"):
        tc.open(copied)


def test_ranks_with_different_weights_are_refused(finished, tmp_path, monkeypatch):
    def with_another_rank(self, own):
        return [own, finished.models if isinstance(own, dict) else own]

    monkeypatch.setattr(Communicator, "all_gather", with_another_rank)
    with pytest.raises(tc.InputError, match="their torch models differ"):
        tc.run("cavity1", tmp_path, CHANGES, **models(Network(seed=1)))


@pytest.mark.slow
def test_the_report_names_the_models_and_predicts_nothing(tmp_path):
    longer = {"dynamics.duration": "60 fs", "dynamics.trajectories": 1, "dynamics.replicas": 1}
    run = tc.run("cavity1", tmp_path, CHANGES | longer, **models())
    page = tc.report(run).read_text("utf-8")
    assert "the torch model Network in float32, which sees the periodic box and is added" in page
    assert "a torch model made this run" in page
    assert (
        "energy: force-field" in page and f"dipole: {run.config['molecules']['dipole']}" not in page
    )
