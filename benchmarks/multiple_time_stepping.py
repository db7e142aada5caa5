"""Compares multiple time stepping (r-RESPA, `slow_every = 4`) with plain steps in cavity 1.

It checks the peak positions, the scattering of a kicked mode's energy, and the energy drift.
The runs are kept in out/multiple-time-stepping, and resume after an interruption.
"""

import argparse
import math
from pathlib import Path

import numpy as np

import torchcav as tc

MOST_SHIFT_CM, MOST_DRIFT_KT, MOST_ERRORS = 2.0, 0.01, 3.0  # errors: as for the published figures
MODES, LEAST_HEIGHT = (1, 12), 0.2
WINDOWS_PS = (0, 5), (5, 10), (15, 20)
KICK = {"kick.mode": 12, "kick.displacement": "100 angstrom", "kick.bare": True}


def both(name, changes, trajectories):
    sampling = {"dynamics.trajectories": trajectories, "dynamics.equilibrate": "8 ps"}
    for every in (1, 4):
        settings = changes | sampling | {"dynamics.replicas": 8, "dynamics.slow_every": every}
        yield tc.run(
            "cavity1",
            Path("out", "multiple-time-stepping", f"{name}-{every}"),
            settings,
            resume=True,
        )


def peaks(plain, respa):
    for mode in MODES:
        spectra = [run.photon_spectrum(mode) for run in (plain, respa)]
        expected, found = (
            list(zip(x.peaks(height), x.peak_errors(height), strict=True))
            for x, height in zip(spectra, (LEAST_HEIGHT, LEAST_HEIGHT / 2), strict=True)
        )
        for peak, error in expected:
            other, its = min(found, key=lambda x: abs(x[0].frequency_cm - peak.frequency_cm))
            shift = other.frequency_cm - peak.frequency_cm
            print(
                f"mode {mode}: the peak at {peak.frequency_cm:.1f} cm^-1 moves by {shift:+.2f} ± "
                f"{math.hypot(error.frequency_cm, its.frequency_cm):.2f} (target {MOST_SHIFT_CM})"
            )
            yield abs(shift) <= MOST_SHIFT_CM


def scattering(plain, respa):
    energies = [run.photon_energy(bare=True) for run in (plain, respa)]
    for window in WINDOWS_PS:
        parts = zip(
            ("kicked mode", "other modes"), *(x.window(*window) for x in energies), strict=True
        )
        for name, first, second in parts:
            errors = abs(second.mean - first.mean) / math.hypot(first.error, second.error)
            print(
                f"{name}, {window[0]} to {window[1]} ps: {first.mean:.2f} ± {first.error:.2f} and "
                f"{second.mean:.2f} ± {second.error:.2f} quanta, {errors:.1f} standard errors apart"
            )
            yield errors <= MOST_ERRORS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trajectories", type=int, default=16)
    count = parser.parse_args().trajectories
    thermal, kicked = list(both("thermal", {}, count)), list(both("kicked", KICK, count))
    met = [*peaks(*thermal), *scattering(*kicked)]
    for name, runs in (("thermal", thermal), ("kicked", kicked)):
        plain, respa = (np.abs(x.energy_drift()).max() / (300 * tc.units.KELVIN) for x in runs)
        print(f"{name}, largest drift in kT per atom: {plain:.1e} and {respa:.1e}")
        met.append(respa < MOST_DRIFT_KT)
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
