"""What an installation holds, and whether the docs' examples run."""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
import typer

import torchcav as tc
from helpers import ROOT, SHORT, SMALL, merged
from torchcav.cli.main import app
from torchcav.config.schema import flat


@pytest.mark.slow
def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, torch
before = torch.get_default_dtype(), torch.get_num_threads(), torch.initial_seed()
import torchcav
assert not {"ase", "e3nn", "lightning", "matplotlib", "numba", "pint"} & set(sys.modules)
torchcav.load("cavity0").initial_state()
assert before == (torch.get_default_dtype(), torch.get_num_threads(), torch.initial_seed())
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_wheel_holds_the_whole_package_and_runs_alone(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "out*", "build", "*.egg-info")
    )
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = [
        path for path in (ROOT / "torchcav").rglob("*") if path.suffix in (".py", ".toml", ".html")
    ]
    expected = {path.relative_to(ROOT).as_posix() for path in files} | {"torchcav/py.typed"}
    assert shipped == expected | {f"torchcav/models/{p.name}" for p in (ROOT / "models").iterdir()}

    code = "import torchcav as tc; tc.load('cavity3'); print(tc.config.sources.MODELS)"
    models = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path / "site", text=True)
    assert models.strip() == str(tmp_path / "site" / "torchcav" / "models")


@pytest.mark.slow
def test_python_dash_m():
    printed = subprocess.check_output([sys.executable, "-m", "torchcav", "--version"], text=True)
    assert printed.split() == ["torchcav", tc.__version__]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


PAGES = ["README.md", *(f"docs/{path.name}" for path in sorted((ROOT / "docs").glob("*.md")))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * ("design" in page))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tc.run(
        "cavity1", "out/demo", merged(SMALL, SHORT, {"cavity.x.modes": 12, "cavity.x.boxes": 12})
    )
    names = {}
    for example in blocks(page, "python"):
        exec(example, names)


@pytest.mark.parametrize("page", ["config", "drives", "transport", "resonators"])
def test_config_examples_load(page):
    for example in blocks(f"docs/{page}.md", "toml"):
        sim = tc.load("cavity1", flat(data := tomllib.loads(example)))
        assert list(sim.drives) == list(data.get("drives", ()))


@pytest.mark.parametrize("page", PAGES)
def test_the_docs_use_only_commands_and_flags_that_exist(page):
    commands = typer.main.get_command(app).commands
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ")
    for name, rest in re.findall(r"(?m)\btorchcav (\w+)([^#\n]*)", lines):
        known = {flag for parameter in commands[name].params for flag in parameter.opts}
        assert set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", rest)) <= known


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
    assert (ROOT / "docs" / "config-reference.md").read_text("utf-8") == made
    assert "| None |" not in made
