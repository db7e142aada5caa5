"""The examples of the manual run, and its links, commands and flags exist."""

import re
import runpy
import tomllib

import pytest
import typer

import torchcav as tc
from tests.support.helpers import ROOT
from tests.support.manual import PAGES, code_blocks, manual_page
from tests.support.torch_models import marks_of
from torchcav.cli.main import app
from torchcav.config.schema import flat


def blocks(page, language):
    return code_blocks((ROOT / page).read_text("utf-8"), language)


def marked(page):
    slow = [pytest.mark.slow] * ("/tutorials/" in page or "design" in page)
    return pytest.param(page, marks=marks_of(blocks(page, "python"), otherwise=slow))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, run_examples):
    run_examples(blocks(page, "python"))


@pytest.mark.parametrize("page", ["config", "drives", "transport", "resonators"])
def test_config_examples_load(page):
    for example in code_blocks(manual_page(f"{page}.md"), "toml"):
        sim = tc.load("cavity1", flat(data := tomllib.loads(example)))
        assert list(sim.drives) == list(data.get("drives", ()))


@pytest.mark.parametrize("page", PAGES)
def test_the_docs_use_only_commands_and_flags_that_exist(page):
    commands = typer.main.get_command(app).commands
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for name, rest in re.findall(r"(?m)\btorchcav (\w+)([^#\n]*)", lines):
        flags = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", rest)) <= flags


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    text = (ROOT / page).read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_config_reference_is_that_of_the_schema():
    made = runpy.run_path(str(ROOT / "docs" / "config_reference.py"))["page"]()
    assert manual_page("config-reference.md") == made
    assert "| None |" not in made
