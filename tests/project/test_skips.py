"""In CI no test may skip, unless it needs CUDA. Elsewhere, missing data and packages are skips."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.helpers import ROOT

TESTS = """
import pytest
from tests.support.helpers import shared

@pytest.fixture
def data():
    return shared("reference/published.json")

def test_data():
    shared("reference/published.json")

def test_fixture(data):
    pass

@pytest.mark.skipif(True, reason="no compiler")
def test_condition():
    pass

@pytest.mark.cuda
def test_cuda():
    pass

@pytest.mark.extras
def test_extra():
    raise AssertionError

def test_sound():
    pass
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ci", "code", "expected"),
    [
        ("true", 1, {"failed": 1, "error": 3, "skipped": 1, "passed": 1, "deselected": 1}),
        ("", 0, {"skipped": 5, "passed": 1, "deselected": 1}),
    ],
)
def test_a_checkout_without_the_reference_data(ci, code, expected, tmp_path):
    checkout = tmp_path / "checkout"
    needed = [
        f"tests/{x}.py" for x in ("__init__", "conftest", "support/helpers", "support/device")
    ]
    for name in ("pyproject.toml", "models/co2.toml", *needed):
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, checkout / name)
    (checkout / "tests/test_a.py").write_text(TESTS)
    (checkout / "tests/test_b.py").write_text("import pytest\npytest.importorskip('absent')")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--continue-on-collection-errors"],
        cwd=checkout,
        env=os.environ | {"CI": ci, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    counts = re.findall(r"(\d+) ([a-z]+?)s?\b", done.stdout.splitlines()[-1])
    assert (done.returncode, {word: int(n) for n, word in counts}) == (code, expected), done.stdout
    assert "reference/published.json are not beside the checkout" in done.stdout
