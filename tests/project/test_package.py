"""What an installation holds, and what importing it does."""

import shutil
import subprocess
import sys
import zipfile

import pytest

import torchcav as tc
from tests.support.helpers import ROOT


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
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "out", "build", "*.egg-info"))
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
