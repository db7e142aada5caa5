import shlex

import pytest
import torch
from hypothesis import settings

import torchcav as tc
from helpers import SHORT, SMALL, merged
from torchcav.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """A finished run that tests only read."""
    return tc.run("cavity1", tmp_path_factory.mktemp("run"), merged(SMALL, SHORT))


@pytest.fixture
def any_timestep(monkeypatch):
    """Lets a run begin that is bound to fail."""
    monkeypatch.setattr("torchcav.runs.feasibility._LARGEST_PHASE", 1e9)


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        with pytest.raises(SystemExit) as caught:
            main(shlex.split(line))
        return caught.value.code, *capsys.readouterr()

    return call
