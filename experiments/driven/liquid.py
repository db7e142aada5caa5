"""Functions that the experiments with drives share. Their runs resume after an interruption."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import torchcav as tc

FOLDER = Path("out", "driven")
FAST = {"dynamics.slow_every": 4}


def equilibrated(boxes: int, seed: int = 1) -> Path:
    """A run whose last state holds so many independent boxes of CO2 at 300 K."""
    lengths = {"dynamics.equilibrate": "6 ps", "dynamics.duration": "2 fs", "cavity": None}
    counts = {"dynamics.replicas": boxes, "dynamics.trajectories": boxes, "seed": seed}
    folder = FOLDER / f"liquid_{boxes}_{seed}"
    return tc.run("cavity1", folder, FAST | lengths | counts, resume=True).folder


def sampling(trajectories: int, duration: str, boxes: int, seed: int = 1) -> dict[str, Any]:
    return FAST | {
        "seed": seed,
        "dynamics.start": equilibrated(trajectories * boxes, seed),
        "dynamics.equilibrate": "0.5 ps",
        "dynamics.duration": duration,
        "dynamics.trajectories": trajectories,
        "dynamics.replicas": trajectories,
    }


def upper_polariton(response: Any, mode: int) -> float:
    """The frequency of the upper polariton, in cm⁻¹."""
    return float(response.polaritons(mode).frequency_cm[-1])


def kept(name: str, compute: Any) -> Any:
    """The result of `compute`, cached as JSON so that it outlasts an interruption."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        path.write_text(json.dumps(compute()), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def figure(columns: int, rows: int = 1) -> tuple[Figure, Any]:
    picture = Figure(figsize=(4.4 * columns, 3.5 * rows), dpi=100, layout="constrained")
    return picture, picture.subplots(rows, columns)


def save(picture: Figure, name: str) -> None:
    picture.savefig(path := FOLDER / f"{name}.png")
    print(f"Wrote {path}")
