"""Real cells: three routes to the polaritons of CO2, and a designed Bragg cavity.

`make cells` runs this. The runs go into out/cells, where a second call finds them.
"""

import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

import torchcav as tc
from torchcav.optics.polaritons import find_peaks

HERE, OUT = Path(__file__).parent, Path("out/cells")
CM, FS = tc.units.WAVENUMBER, tc.units.FEMTOSECOND
INDEX = 1.2  # about that of liquid CO2
SPACING = 450  # the step of ck between the modes, in cm⁻¹
POLARIZABLE = {"molecules.polarizability": {"refractive_index": INDEX}}


def gold(distance: str, thickness: str) -> dict:
    layers = [{"material": "Au", "thickness": thickness}]
    return {"distance": distance, "order": 1, "window": "CaF2", "layers": layers}


def co2(name: str, seed: int, replicas: int, changes: dict) -> tc.Run:
    """Runs CO2 with its learned dipole, one trajectory of 4 ps for each replica."""
    dynamics = {"equilibrate": "1.5 ps", "duration": "4 ps", "slow_every": 4}
    dynamics |= {"trajectories": replicas, "replicas": replicas}
    common = {f"dynamics.{key}": value for key, value in dynamics.items()}
    common |= {"seed": seed, "molecules.dipole": "co2-dipole"}
    return tc.run("cavity0", OUT / name, common | changes, resume=True)


def polaritons(run: tc.Run, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the frequencies of the two tallest peaks of a mode above 1500 cm⁻¹, and errors."""
    spectrum = run.photon_spectrum(mode, resolution_cm=20)
    rows = zip(spectrum.peaks(), spectrum.peak_errors(), strict=True)
    tallest = sorted((x for x in rows if x[0].frequency_cm > 1500), key=lambda x: x[0].height)[-2:]
    return np.array(sorted((x.frequency_cm, error.frequency_cm) for x, error in tallest)).T


def unshifted(frequency_cm: np.ndarray) -> np.ndarray:
    """Removes the shift by the time step of 0.5 fs, which light in the transfer matrix lacks."""
    half_step = 0.25 * FS * CM
    return np.sin(frequency_cm * half_step) / half_step


def shown(values: np.ndarray, errors: np.ndarray) -> str:
    return ", ".join(f"{x:.1f} ± {error:.1f}" for x, error in zip(values, errors, strict=True))


def three_routes(liquid) -> None:
    table = gold("1.8 um", "25 nm")
    mirrors = tc.load_mirrors(table)
    mode = mirrors.mode(INDEX)
    row = {"modes": 3, "boxes": 3}
    first = {"cavity.mirrors": table, "cavity.refractive_index": INDEX}
    first["cavity.x"] = row | {"spacing": f"{SPACING / INDEX} cm^-1"}
    second = {  # the empty cavity, which the polarizability brings down to the same frequency
        "cavity.frequency": f"{INDEX * float(mode.frequency) / CM:.3f} cm^-1",
        "cavity.lifetime": f"{float(mode.lifetime) / FS:.1f} fs",
        "cavity.coupling": "physical",
        "cavity.x": row | {"spacing": f"{SPACING} cm^-1"},
    }
    runs = co2("mirrors", 2, 16, first), co2("polarizable", 3, 16, second | POLARIZABLE)
    grid = np.arange(1700, 3200, 0.5)
    for number in (1, 2, 3):
        angles = np.degrees(np.arcsin(number * SPACING / grid))  # at the mode's wave vector

        def lines(material, angles=angles):
            material = replace(material, frequency_cm=unshifted(material.frequency_cm))
            peaks = find_peaks(grid, mirrors(material, grid, angles)[0].numpy())
            return sorted(x.frequency_cm for x in sorted(peaks, key=lambda x: x.transmission)[-2:])

        expected, parts = lines(liquid.material()), [lines(x) for x in liquid.jackknife()]
        errors = np.std(parts, axis=0) * np.sqrt(len(parts) - 1)
        found = [(unshifted(x), error) for x, error in (polaritons(run, number) for run in runs)]
        spread = np.ptp([expected, *(x[0] for x in found)], axis=0).max() / np.ptp(expected)
        cells = [shown(*x) for x in (*found, (expected, errors))]
        angle = np.degrees(np.arcsin(number * SPACING / np.mean(expected)))
        print(f"| {angle:.0f}° | {' | '.join(cells)} | {spread:.1%} |")


def bragg() -> None:
    for name in ("bragg.toml", "two_lines.toml"):
        (OUT / name).write_bytes((HERE / name).read_bytes())
    command = "design", OUT / "two_lines.toml", "-o", OUT / "designed", "--overwrite"
    subprocess.run([sys.executable, "-m", "torchcav", *command], check=True)
    table = tomllib.loads((OUT / "designed" / "mirrors.toml").read_text("utf-8"))
    run = co2("bragg", 4, 32, {"cavity.mirrors": table} | POLARIZABLE)
    print("dynamics in the designed cell:", shown(*polaritons(run, 1)))


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    bare = tc.optical_constants(co2("co2", 1, 96, {"cavity": None}), INDEX)
    print("CO2's stretch:", bare.band(2000, 2700))
    three_routes(bare)
    bragg()
