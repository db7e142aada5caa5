import os
import shlex

import pytest
import torch
from hypothesis import settings

import torchcav as tc
from tests.support.device import device_process  # noqa: F401 (a fixture)
from tests.support.helpers import SHORT, SMALL, merged
from torchcav.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    """The tests of the optional packages run only when they are asked for, with `-m extras`."""
    if "extras" not in config.option.markexpr:
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("extras")])
        items[:] = [x for x in items if not x.get_closest_marker("extras")]


def lacks_cuda(item):
    return item.get_closest_marker("cuda") and not torch.cuda.is_available()


def pytest_runtest_setup(item):
    if lacks_cuda(item):
        pytest.skip("no CUDA device")


def without_skip_in_ci(report):
    """In CI, a missing file or package must not look like success."""
    in_ci = os.environ.get("CI", "").casefold() in ("true", "1")
    if in_ci and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"With CI=true, only tests that need CUDA may skip. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    return report if lacks_cuda(item) else without_skip_in_ci(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return without_skip_in_ci((yield))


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
