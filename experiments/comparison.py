"""One table of our values against the published ones. It exits with 1 if any is out of bounds.

It reads what table_2.py wrote, and computes any run that is missing.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import panels
import published
import repeated_momenta
import systems
import torchcav as tc

LEAST_HEIGHT = 0.2  # lower peaks of CO2 are listed, and not judged
PREDICTED = "cavity1", "cavity2", "cavity3", "cavity4", "cavity5"


class Row(NamedTuple):
    system: str
    quantity: str
    sampling: str
    theirs: float
    ours: float
    error: float | None
    bound: float | None
    digits: int = 1

    def fails(self) -> bool:
        return self.bound is not None and not abs(self.ours - self.theirs) <= self.bound

    def text(self) -> str:
        def shown(value: float, sign: str = "") -> str:
            return f"{value:{sign}.{self.digits}f}"

        ours = shown(self.ours) + ("" if self.error is None else f" ± {shown(self.error)}")
        difference = shown(self.ours - self.theirs, "+z").replace("-", "−")
        bound = "" if self.bound is None else f"{self.bound:.{self.digits + (self.bound < 0.1)}f}"
        cells = (
            *self[:3],
            shown(self.theirs),
            ours,
            difference,
            bound + " **missed**" * self.fails(),
        )
        return f"| {' | '.join(cells)} |"


def nearest(peaks: list[Any], frequency_cm: float) -> int:
    return min(range(len(peaks)), key=lambda n: abs(peaks[n].frequency_cm - frequency_cm))


def measured(spectrum: tc.Spectrum, theirs: list[Any], min_height: float = 0.03) -> Iterator[Any]:
    """Each published peak, with ours nearest to it and its standard errors."""
    peaks, errors = spectrum.peaks(min_height), spectrum.peak_errors(min_height)
    numbers = [nearest(peaks, peak[0]) for peak in theirs]
    tallest = max(p.height for p in peaks if p.frequency_cm > 1000)  # as the published range
    for peak, number in zip(theirs, numbers, strict=True):
        yield peak, replace(peaks[number], height=peaks[number].height / tallest), errors[number]


def label(signal: Any) -> str:
    return "dipole" if isinstance(signal, str) else f"mode {signal}"


def peak_rows() -> Iterator[Row]:
    # The published TRPMD values stand beside ours at the stated density too, and are not judged.
    liquid = {(name.replace("dilute_", ""), s): p for (name, s), p in published.PEAKS.items()}
    for (name, signal), theirs in (published.PEAKS | liquid).items():
        run, spectrum, min_height = systems.run(name), panels.spectrum_of(name, signal), 0.03
        if name == "cavity4":  # in thermal equilibrium, most of its published lines are faint
            spectrum, min_height = run.photon_spectrum(signal, resolution_cm=0), 0.001
        for (frequency, width, height), peak, error in measured(spectrum, theirs, min_height):
            bound = 15 if "water" in name else 6 if "trpmd" in name else 4
            judged = (name, signal) in published.PEAKS and (height >= LEAST_HEIGHT or bound == 15)
            what = f"{label(signal)}: peak (height {height:g}, ours {peak.height:.2g})"
            values = frequency, peak.frequency_cm, error.frequency_cm
            yield Row(name, what, systems.sampling(run), *values, bound if judged else None)
            if name in ("cavity1", "cavity1_lossy") and signal == 1:
                # No error is published: take ours, scaled to their number of trajectories.
                both = error.fwhm_cm * math.sqrt(1 + len(run.dipole) / published.TRAJECTORIES)
                values = width, peak.fwhm_cm, error.fwhm_cm
                yield Row(name, "its width", systems.sampling(run), *values, 3 * both)


def repeated_momenta_rows() -> Iterator[Row]:
    """Rows for cavity 4 with repeated momenta. Its correlated trajectories give no errors."""
    sampling, theirs = f"{repeated_momenta.TRAJECTORIES} × 20 ps", published.PEAKS["cavity4", 1]
    for (frequency, _, height), peak, _ in measured(repeated_momenta.spectrum(), theirs):
        what = f"mode 1: peak (height {height:g}, ours {peak.height:.2g})"
        bound = 4 if height >= LEAST_HEIGHT else None
        yield Row("cavity4", what, sampling, frequency, peak.frequency_cm, None, bound)


def scattering_rows() -> Iterator[Row]:
    for name, windows in published.SCATTERING.items():
        run = systems.run(name)
        energy = run.photon_energy(bare=True)
        for span, theirs in zip(published.WINDOWS_PS, windows, strict=True):
            parts = zip(("kicked mode", "others"), theirs, energy.window(*span), strict=True)
            for part, (mean, deviation), ours in parts:
                both = math.hypot(ours.error, deviation / math.sqrt(published.TRAJECTORIES))
                what = f"{part}, {span[0]} to {span[1]} ps"
                yield Row(name, what, systems.sampling(run), mean, *ours, 3 * both)


def symmetry_rows() -> Iterator[Row]:
    ours = json.loads((systems.FOLDER / "table_2.json").read_text(encoding="utf-8"))
    for name, theirs in published.SYMMETRY_ERRORS.items():
        for key, value in zip(("mean_abs", "nonzero_fraction"), theirs, strict=True):
            yield Row(name, f"Err(k): {key}", "exact", value, ours[name][key], None, 0.005, 2)


def prediction_rows() -> Iterator[Row]:
    """Rows that compare the peaks of linear response with those of our own dynamics."""
    liquid = tc.load("cavity1")
    bands = {thermal: tc.vibrational_bands(liquid, thermal=thermal) for thermal in (True, False)}
    for name, mode in published.PEAKS:
        if name not in PREDICTED:
            continue
        responses = [tc.linear_response(tc.load(name), bands[key]) for key in (True, False)]
        thermal, harmonic = (response.spectrum(mode).peaks(0.003) for response in responses)
        for peak in panels.spectrum_of(name, mode).peaks():
            values = (p[nearest(p, peak.frequency_cm)].frequency_cm for p in (thermal, harmonic))
            ours, plain = values
            what = f"{label(mode)}: peak (harmonic: {plain - peak.frequency_cm:+.1f})"
            yield Row(name, what.replace("-", "−"), "", peak.frequency_cm, ours, None, 10)


sections = {
    "Spectra, in cm⁻¹": list(peak_rows()),
    "Cavity 4 with repeated momenta": list(repeated_momenta_rows()),
    "Scattering, in ħω_⊥": list(scattering_rows()),
    "Table II": list(symmetry_rows()),
    "Linear response against our dynamics, in cm⁻¹": list(prediction_rows()),
}
lines = ["| system | quantity | sampling | reference | torchcav | difference | bound |"]
lines.append("| --- | --- | --- | ---: | ---: | ---: | ---: |")
for title, rows in sections.items():
    lines += [f"| **{title}** |{' |' * 6}", *(row.text() for row in rows)]
(systems.FOLDER / "comparison.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
misses = sum(row.fails() for rows in sections.values() for row in rows)
print(*lines, f"\n{misses} out of bounds. Wrote {systems.FOLDER / 'comparison.md'}", sep="\n")
raise SystemExit(int(misses > 0))
