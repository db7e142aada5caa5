"""The runs behind the figures of T. E. Li, J. Chem. Theory Comput. 20, 7016 (2024).

Scripts share them, and each resumes after an interruption. Every script takes `--full`, which
gives the paper's statistics.
"""

import argparse
import sys
import warnings
from functools import cache
from pathlib import Path

import torchcav as tc

_parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
_parser.add_argument("--full", action="store_true", help="use the paper's statistics")
FULL = _parser.parse_args().full
FOLDER = Path("out", "paper-full" if FULL else "paper")

BARE = {"cavity": None}
SINGLE_MODE = {"cavity.x.modes": 1}
TRPMD = {"dynamics.beads": 4, "dynamics.timestep": "0.25 fs"}
LEARNED_DIPOLE = {"molecules.dipole": "co2-dipole"}
LEARNED = LEARNED_DIPOLE | {"molecules.energy": "co2-energy"}
RETUNED = {"cavity.frequency": "2490 cm^-1"}  # to the stretch of the learned energy
WATER_DIPOLE = {"molecules.dipole": "water-dipole"}
DILUTE = {"molecules.cell": "45.905 bohr"}  # the cell of the published TRPMD runs


def _kick(mode: int, angstrom: int) -> dict[str, object]:
    return {"kick.mode": mode, "kick.displacement": f"{angstrom} angstrom", "kick.bare": True}


# The preset and its changes; then, by default: trajectories, ps each, replicas, ps to equilibrate.
SYSTEMS = {
    "bare": ("cavity1", BARE, 64, 20, 32, 10),
    "cavity1": ("cavity1", {}, 24, 20, 8, 5),
    "cavity1_single": ("cavity1", SINGLE_MODE, 8, 20, 4, 5),
    "cavity1_lossy": ("cavity1", {"cavity.lifetime": "300 fs"}, 24, 20, 8, 5),
    "cavity2": ("cavity2", {}, 24, 20, 8, 5),
    "cavity2_single": ("cavity2", SINGLE_MODE, 4, 20, 4, 5),
    "cavity3": ("cavity3", {}, 40, 20, 20, 5),
    "cavity3_single": ("cavity3", SINGLE_MODE, 16, 20, 16, 5),
    "cavity4": ("cavity4", {}, 24, 20, 8, 5),
    "cavity4_single": ("cavity4", SINGLE_MODE, 4, 20, 4, 5),
    "cavity5": ("cavity5", {}, 3, 20, 1, 4),
    "trpmd_dilute_bare": ("cavity1", TRPMD | DILUTE | BARE, 64, 20, 16, 10),
    "trpmd_dilute_cavity1": ("cavity1", TRPMD | DILUTE, 6, 20, 2, 5),
    "trpmd_bare": ("cavity1", TRPMD | BARE, 32, 20, 16, 5),
    "trpmd_cavity1": ("cavity1", TRPMD, 4, 10, 2, 5),
    "cavity1_kicked": ("cavity1", _kick(12, 100), 24, 20, 8, 8),
    "cavity1.4.4_kicked": ("cavity1.4.4", _kick(48, 200), 16, 20, 2, 8),
    "cavity1.4.1_kicked": ("cavity1.4.1", _kick(12, 200), 8, 20, 2, 8),
    "cavity1.4.4": ("cavity1.4.4", {}, 2, 20, 2, 4),
    "cavity1.4.1": ("cavity1.4.1", {}, 2, 20, 2, 4),
    "cavity1.4.6": ("cavity1.4.6", {}, 2, 20, 2, 4),
    "cavity1.4.8": ("cavity1.4.8", {}, 2, 20, 2, 4),
    "cavity1.16.16": ("cavity1.16.16", {}, 1, 10, 1, 4),
    "cavity1.64.64": ("cavity1.64.64", {}, 1, 8, 1, 3),
    "water_bare": ("water", BARE, 32, 20, 32, 10),
    "water": ("water", {}, 32, 20, 32, 10),
    "bare_dipole": ("cavity1", LEARNED_DIPOLE | BARE, 32, 20, 32, 10),
    "bare_learned": ("cavity1", LEARNED | BARE, 32, 20, 32, 10),
    "cavity1_dipole": ("cavity1", LEARNED_DIPOLE, 16, 5, 8, 5),
    "cavity1_learned": ("cavity1", LEARNED | RETUNED, 16, 5, 8, 5),
    "water_bare_dipole": ("water", WATER_DIPOLE | BARE, 8, 5, 8, 10),
    "water_dipole": ("water", WATER_DIPOLE, 4, 5, 1, 3),
}


@cache
def run(name: str) -> tc.Run:
    """The finished run of this name. It is started or resumed if need be."""
    preset, changes, trajectories, duration, replicas, equilibrate = SYSTEMS[name]
    sampling: dict[str, object] = {
        "dynamics.trajectories": trajectories,
        "dynamics.duration": f"{duration} ps",
        "dynamics.replicas": replicas,
        "dynamics.equilibrate": f"{equilibrate} ps",
    }
    if FULL:  # the presets hold the paper's protocol, but for its largest system
        sampling = {"dynamics.trajectories": 10} if name == "cavity1.64.64" else {}
    shown = None

    def report(progress: tc.Progress) -> None:
        nonlocal shown
        if progress.stage not in (shown, "done"):
            print(f"{name}: {(shown := progress.stage)}", file=sys.stderr)

    with warnings.catch_warnings():
        # Several of these grids break the symmetry on purpose.
        warnings.filterwarnings("ignore", "this grid cannot stand", tc.AccuracyWarning)
        return tc.run(preset, FOLDER / name, changes | sampling, resume=True, progress=report)


def sampling(stored: tc.Run) -> str:
    return f"{len(stored.dipole)} × {stored.time[-1] / tc.units.PICOSECOND:g} ps"
