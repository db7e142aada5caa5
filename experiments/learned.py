"""Fixed charges against learned surfaces: CO2 in cavity 1, and the infrared spectrum of water.

Writes learned.png, and learned.md with the splittings beside linear response.
"""

import json
import math

import numpy as np

import panels
import systems
import torchcav as tc

COLOURS = "0.2", "tab:red", "tab:blue"
CO2 = {
    "fixed charges": ("cavity1", "bare"),
    "`co2-dipole`": ("cavity1_dipole", "bare_dipole"),
    "`co2-dipole`, `co2-energy`": ("cavity1_learned", "bare_learned"),
}
WATER = {
    "fixed charges": ("water", "water_bare"),
    "`water-dipole`": ("water_dipole", "water_bare_dipole"),
}
WATER_RESOLUTION = 60  # cm⁻¹; its bands are hundreds wide


def label(text, run):
    return f"{text.replace('`', '')}, {systems.sampling(run)}"


def draw(axes, spectrum, span, scale, **style):
    shown = (spectrum.frequency_cm >= span[0]) & (spectrum.frequency_cm <= span[1])
    axes.plot(spectrum.frequency_cm[shown], spectrum.intensity[shown] / scale, **style)
    axes.set(xlabel=panels.FREQUENCY, xlim=span)


def polaritons(spectrum, band):
    """The highest peak on each side of the bare band, and within a factor of two of it."""
    peaks = sorted(spectrum.peaks(), key=lambda peak: -peak.height)
    sides = (0.6 * band, band), (band, 2 * band)
    return [next(p.frequency_cm for p in peaks if a < p.frequency_cm < b) for a, b in sides]


def predicted(name):
    """The peaks of linear response. They are cached, since they can take minutes."""
    path = systems.FOLDER / name / "check.json"
    if not path.exists():
        path.write_text(json.dumps(tc.check(systems.run(name).config).summary["peaks"]))
    peaks = sorted(json.loads(path.read_text()), key=lambda peak: -peak["height"])
    return sorted(peak["frequency_cm"] for peak in peaks[:2])


def row(liquid, text, name, bare, resolution):
    run, lone = systems.run(name), systems.run(bare).dipole_spectrum(resolution_cm=resolution)
    band = max((p for p in lone.peaks() if p.frequency_cm > 2000), key=lambda p: p.height)
    low, high = polaritons(run.photon_spectrum(1, resolution), band.frequency_cm)
    linear = math.dist(*([x] for x in predicted(name)))
    per_5_ps = 5 * tc.units.PICOSECOND / run.time[-1]
    drift = np.abs(run.energy_drift()).max() * per_5_ps / (300 * tc.units.KELVIN)
    return (
        f"| {liquid}, {text} | {systems.sampling(run)} | {band.frequency_cm:.0f} | {low:.0f}, "
        f"{high:.0f} | {high - low:.0f} | {linear:.0f} ({linear / (high - low) - 1:+.1%}) | "
        f"{drift:.0e} |"
    )


picture, ((bare_co2, cavity_co2), (bare_water, cavity_water)) = panels.figure(2, 2)
picture.set_size_inches(11, 7)
table = [
    "| system | runs | bare stretch | polaritons | splitting | linear response | drift in 5 ps |",
    "| --- " * 7 + "|",
]
for liquid, cases, resolution, left, right, spans in (
    ("CO2", CO2, 9, bare_co2, cavity_co2, ((500, 2700), (1900, 3000))),
    ("water", WATER, WATER_RESOLUTION, bare_water, cavity_water, ((0, 4200), (1000, 5200))),
):
    scale = None
    for colour, (text, (name, bare)) in zip(COLOURS, cases.items(), strict=False):
        spectrum = systems.run(bare).dipole_spectrum(resolution_cm=resolution)
        scale = scale or spectrum.intensity.max()
        draw(left, spectrum, spans[0], scale, color=colour, label=label(text, systems.run(bare)))
        spectrum = systems.run(name).photon_spectrum(1, resolution)
        height = spectrum.intensity.max()
        draw(right, spectrum, spans[1], height, color=colour, label=label(text, systems.run(name)))
        right.plot(predicted(name), [1.05, 1.05], "v", color=colour, markersize=5)
        table.append(row(liquid, text, name, bare, resolution))
    left.set(title=f"{liquid}: infrared spectrum", ylabel="intensity (fixed charges = 1)")
    right.set(title=f"{liquid}: lowest photon mode", ylabel="intensity (relative)", ylim=(0, 1.45))
    for axes in (left, right):
        axes.legend(frameon=False, fontsize=8, loc="upper left")
panels.save(picture, "learned")
(systems.FOLDER / "learned.md").write_text("\n".join(table) + "\n", encoding="utf-8")
print("\n".join(table))
