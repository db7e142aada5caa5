"""Programs that were written for a release keep working.

The records in tests/stored/release_* were made by tests/support/interface.py.
"""

import contextlib
import inspect
import json
import tomllib

import pytest

import torchcav as tc
from tests.support import interface
from tests.support.helpers import ROOT
from tests.support.manual import PAGES, code_blocks
from torchcav.cli.main import app
from torchcav.config.simulation import Dynamics

RELEASES = sorted((ROOT / "tests" / "stored").glob("release_*"))


def recorded(folder):
    return json.loads((folder / "interface.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("interface")):
        return interface.describe()


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_the_released_names_arguments_flags_and_keys_are_kept(folder, current):
    assert interface.breaks(recorded(folder), current) == []


def breaks_in(section, entries, current):
    """The breaks that replacing one section of today's interface adds."""
    released = recorded(RELEASES[0])
    before = interface.breaks(released, current)
    return [x for x in interface.breaks(released, current | {section: entries}) if x not in before]


def test_a_removed_name_is_noticed(current, monkeypatch):
    monkeypatch.setattr(tc, "__all__", [name for name in tc.__all__ if name != "enlarge"])
    assert breaks_in("names", interface.public_names(), current) == ["tc.enlarge is gone"]


def test_a_renamed_argument_is_noticed(current, monkeypatch):
    signature = inspect.signature(tc.load)
    first, *others = signature.parameters.values()
    renamed = signature.replace(parameters=[first.replace(name="source"), *others])
    monkeypatch.setattr(tc.load, "__signature__", renamed, raising=False)
    (message,) = breaks_in("names", interface.public_names(), current)
    assert message.startswith("tc.load was") and "source" in message


def test_a_removed_flag_is_noticed(current, monkeypatch):
    (check,) = (x.callback for x in app.registered_commands if x.callback.__name__ == "check")
    signature = inspect.signature(check)
    kept = [x for x in signature.parameters.values() if x.name != "harmonic"]
    monkeypatch.setattr(check, "__signature__", signature.replace(parameters=kept), raising=False)
    assert breaks_in("commands", interface.command_line(), current) == ["check: --harmonic is gone"]


def test_a_removed_key_is_noticed(current, monkeypatch):
    monkeypatch.delitem(Dynamics.model_fields, "slow_every")
    expected = ["config: dynamics.slow_every is gone"]
    assert breaks_in("keys", interface.file_keys(), current) == expected


@pytest.mark.parametrize(
    ("section", "name"),
    [
        ("attributes", "run: final_state"),
        ("outputs", "check --json: size.boxes"),
        ("keys", "force field: bonds.k2"),
    ],
)
def test_any_missing_entry_is_noticed(section, name, current):
    entries = {key: value for key, value in current[section].items() if key != name}
    assert breaks_in(section, entries, current) == [f"{name} is gone"]


def test_reordered_parameters_and_a_new_required_key_are_noticed(current):
    reordered = current["parameters"] | {"water": current["parameters"]["water"][::-1]}
    assert len(breaks_in("parameters", reordered, current)) == 1
    keys = current["keys"] | {"config: dynamics.new": {"default": interface.REQUIRED}}
    assert breaks_in("keys", keys, current) == ["config: dynamics.new is new and required"]


@pytest.mark.parametrize(
    ("function", "compatible"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a=0, b=1, c=2, d=3, **more: None, True),
        (lambda a, b=1, *, d=3, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_which_changes_of_arguments_are_compatible(function, compatible):
    released = interface.arguments(lambda a, b=1, *, c=2: None)
    assert interface.accepts_same_calls(released, interface.arguments(function)) == compatible


def changed_pages():
    """The examples of each released page, unless today's manual, which is run too, has them all."""
    today = {x for page in PAGES for x in code_blocks((ROOT / page).read_text("utf-8"), "python")}
    for folder in RELEASES:
        for page, tables in tomllib.loads((folder / "examples.toml").read_text("utf-8")).items():
            examples = [table["code"] for table in tables]
            # The README always runs, because a test with no cases would count as skipped.
            if page == "README.md" or not today.issuperset(examples):
                yield pytest.param(examples, id=f"{folder.name}/{page}")


@pytest.mark.slow
@pytest.mark.parametrize("examples", list(changed_pages()))
def test_the_examples_of_the_released_manual_run_unchanged(examples, run_examples):
    run_examples(examples)
