"""The commands where output and files are not in UTF-8."""

import io
import os
import subprocess
import sys

import pytest

from torchcav.cli.encoding import spell_what_cannot_be_encoded
from torchcav.cli.main import app, main


@pytest.fixture
def printed(monkeypatch):
    """Calls a function while standard output and error have an encoding, and gives their bytes."""

    def call(encoding, function):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, newline="", write_through=True)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            function()
        return stream.buffer.getvalue()

    return call


def exiting(code, *arguments):
    def function():
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, arguments)))
        assert caught.value.code == code

    return function


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "ħω_⊥ Δθ₀ 2 ± 1 cm⁻¹ µm³ 水"),
        ("cp1252", r"hbaromega_perp Deltatheta0 2 ± 1 cm^-¹ µm³ \u6c34"),
        ("ascii", r"hbaromega_perp Deltatheta0 2 +/- 1 cm^-1 um^3 \u6c34"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelled_out(printed, encoding, expected):
    def function():
        spell_what_cannot_be_encoded()
        print("ħω_⊥ Δθ₀ 2 ± 1 cm⁻¹ µm³ 水", end="")
        print(b"caf\xe9".decode("utf-8", "surrogateescape"), end="", file=sys.stderr)

    assert printed(encoding, function) == expected.encode(encoding) + b"caf\xe9"


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "shift_jis"])
def test_results_help_and_errors_are_printed(printed, small_run, tmp_path, encoding):
    out = printed(encoding, exiting(0, "energy", small_run.folder, "-o", tmp_path))
    assert b"in units of hbar" in out
    for command in app.registered_commands:
        assert b"Usage: torchcav" in printed(encoding, exiting(0, command.name, "--help"))
    assert b"hbar holds no run" in printed(encoding, exiting(2, "energy", tmp_path / "ħ"))


@pytest.mark.slow
def test_no_file_depends_on_the_locale(tmp_path):
    """In an ASCII locale, and with an error for every file of ours opened with no encoding."""
    script = """
import shlex, warnings
from torchcav.cli.main import main
warnings.filterwarnings("error", category=EncodingWarning, module="torchcav")
for line in (
    "run small.toml -o out", "energy out", "report out --no-prediction", "export out -o out.xyz",
    "run small.toml -o next --set dynamics.start=out.xyz",
):
    try:
        main(shlex.split(line))
    except SystemExit as end:
        assert end.code == 0, line
"""
    config = """
molecules = { model = "co2", count = 2, cell = "6 Å" }  # ½ ħω
kick = { mode = 1, displacement = "5 Å" }
output.atoms_every = "100 fs"
[cavity]
frequency = "2320 cm^-1"
coupling = 5e-4
x = { modes = 3, spacing = "50 cm^-1", boxes = 3 }
[dynamics]
temperature = "300 K"
timestep = "0.5 fs"
equilibrate = "10 fs"
duration = "100 fs"
trajectories = 1
"""
    (tmp_path / "small.toml").write_text(config, encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": ""}
    done = subprocess.run(
        [sys.executable, "-X", "warn_default_encoding", "-c", script],
        cwd=tmp_path,
        env=os.environ | locale,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode("ascii")
    assert b"hbaromega_perp" in done.stdout
    assert "5 Å" in (tmp_path / "out" / "report.html").read_text("utf-8")
