"""Functions that the design studies share. Each study resumes after an interruption."""

import subprocess
import sys
import warnings
from pathlib import Path

import torchcav as tc

HERE, FOLDER = Path(__file__).parent, Path("out", "design")


def design(name: str) -> Path:
    """Carries out a design file, and gives the config that results."""
    command = ["design", HERE / f"{name}.toml", "-o", FOLDER / name, "--resume"]
    subprocess.run([sys.executable, "-m", "torchcav", *command], check=True)
    return FOLDER / name / "config.toml"


def confirm(config: object, name: str, trajectories: int, changes: dict[str, object]) -> tc.Run:
    """Trajectories of 20 ps, from boxes and noise that the design has never seen."""
    sampling = {"seed": 2, "dynamics.equilibrate": "5 ps", "dynamics.trajectories": trajectories}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "this grid cannot stand", tc.AccuracyWarning)
        return tc.run(config, FOLDER / name, sampling | changes, resume=True)


def polaritons(run: tc.Run) -> list[tuple[float, float]]:
    """The frequency and error, in cm⁻¹, of the two tallest peaks of the first mode."""
    spectrum = run.photon_spectrum()
    pairs = sorted(
        zip(spectrum.peaks(), spectrum.peak_errors(), strict=True), key=lambda p: p[0].height
    )
    return sorted((peak.frequency_cm, error.frequency_cm) for peak, error in pairs[-2:])


def beats(what: str, before: tuple[float, float], after: tuple[float, float]) -> float:
    """Prints two means with their errors, and gives their difference in standard errors."""
    difference = (after[0] - before[0]) / (before[1] ** 2 + after[1] ** 2) ** 0.5
    texts = ("{:.3g} ± {:.2g}".format(*each) for each in (before, after))
    print(f"{what}: from {' to '.join(texts)}, by {abs(difference):.1f} standard errors")
    return difference
