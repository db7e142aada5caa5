"""Shapes a pulse by gradient ascent, so that it leaves most energy in two boxes 35 µm away.

It is compared with the best Gaussian pulse of the same energy, ∫|s|² dt, which is picked from a
grid and refined by the same gradient ascent. Both are then scored on fresh boxes and fresh noise.
"""

import itertools
import math

import numpy as np
import torch

import liquid
import torchcav as tc
from torchcav.units import FEMTOSECOND, MICROMETRE, PICOSECOND, WAVENUMBER

DURATION_PS, STEPS, TARGET = 1.2, 2400, slice(21, 23)  # the boxes at 59.5 and 62.2 µm
ENERGY, ITERATIONS, FRESH = 2e-3, 14, 16
TIMES = torch.linspace(0, DURATION_PS * PICOSECOND, STEPS + 1, dtype=torch.float64)
COMB = 2100 * WAVENUMBER + 2 * math.pi / TIMES[-1] * torch.arange(28)
QUANTUM = 2320 * WAVENUMBER


def gaussian(values):
    """A Gaussian signal, from its frequency in cm⁻¹ and its fwhm and peak time in fs."""
    frequency, fwhm, peak = values[0] * WAVENUMBER, *(values[1:] * FEMTOSECOND)
    return torch.exp(-2 * math.log(2) * ((TIMES - peak) / fwhm) ** 2 - 1j * frequency * TIMES)


def shaped(values):
    """A shaped signal, from the real and imaginary amplitudes [frequency, 2] of the comb."""
    return torch.exp(-1j * TIMES[:, None] * COMB) @ torch.view_as_complex(values)


def drive(samples):
    """The drive whose signal has these samples, scaled to `ENERGY`."""
    scaled = (samples * (ENERGY / torch.trapezoid(samples.abs() ** 2, TIMES)).sqrt()).unbind()
    spot = tc.OnSpot(25 * MICROMETRE, 2.5 * MICROMETRE, 700 * WAVENUMBER)
    return {"pump": tc.Drive(lambda t: scaled[min(round(float(t / TIMES[1])), STEPS)], spot)}


sim = tc.load("cavity1", liquid.FAST | {"dynamics.start": liquid.equilibrated(288)})
states = [sim.rollout(sim.initial_state(), 1000, thermostat=True)[0]]


def delivered(samples):
    sim.drives = drive(samples)
    end, _ = sim.rollout(states[-1], STEPS)
    return (sim.box_energy(end) - sim.box_energy(states[-1]))[..., TARGET].sum() / QUANTUM


def ascend(form, values, scale):
    """Steps of shrinking length along the gradient, each on another state of the liquid."""
    for iteration in range(ITERATIONS):
        states.append(sim.rollout(states.pop(), 200, thermostat=True)[0])
        score = delivered(form(values.requires_grad_()))
        gradient = torch.autograd.grad(score, values)[0] * scale
        length = (1 + math.cos(math.pi * iteration / ITERATIONS)) / 2
        values = values.detach() + length * scale * gradient / gradient.norm()
        print(f"{form.__name__} {iteration + 1}: {score.item():.2f} quanta", flush=True)
    return values.tolist()


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def scan():
    grid = itertools.product(range(2240, 2600, 50), (60, 150, 400), (100, 350, 600))
    return max(grid, key=lambda values: delivered(gaussian(doubles(values))))


def from_gaussian():
    teeth = torch.view_as_real(torch.exp(1j * COMB[:, None] * TIMES) @ signals["Gaussian"])
    return ascend(shaped, teeth / teeth.norm(), 0.6)


coarse = doubles(liquid.kept("gaussian_scan", scan))
best = liquid.kept("gaussian", lambda: ascend(gaussian, coarse, doubles([12, 25, 50])))
print(
    "The best Gaussian: {:.0f} cm^-1, a fwhm of {:.0f} fs, and its peak at {:.0f} fs".format(*best)
)
signals = {"Gaussian": gaussian(doubles(best))}
signals["shaped"] = shaped(doubles(liquid.kept("shaped", from_gaussian)))

picture, (envelopes, profiles, flight) = liquid.figure(3)
results = []
for name, samples in signals.items():
    fresh = liquid.sampling(FRESH, f"{DURATION_PS} ps", 36, seed=2)
    run = tc.run("cavity1", liquid.FOLDER / name, fresh, drives=drive(samples), resume=True)
    gains = (run.box_energy[:, -1] - run.box_energy[:, 0])[:, TARGET].sum(1) / QUANTUM
    results.append((gains.mean(), gains.std(ddof=1) / FRESH**0.5))
    work = run.work[:].sum(1).mean() / QUANTUM
    print("{}: {:.2f} ± {:.2f} quanta in the target,".format(name, *results[-1]), f"of {work:.1f}")
    found = run.vibrational_energy()
    envelopes.plot(TIMES / PICOSECOND, np.abs(run.drives["pump"][0]), label=name)
    profiles.plot(found.position_um, found.values[-1], ".-", label=name)
image = flight.pcolormesh(found.position_um, found.time_ps, found.values, cmap="inferno", vmin=0)
picture.colorbar(image, label=(label := r"energy gained by a box ($\hbar\omega_\perp$)"))
flight.set(xlabel="x (µm)", ylabel="time (ps)", title="with the shaped pulse")
profiles.axvspan(*found.position_um[TARGET] + [-1.35, 1.35], color="0.9", label="target")
profiles.set(xlabel="x (µm)", ylabel=label, title=f"after {DURATION_PS} ps")
envelopes.set(xlabel="time (ps)", ylabel="|force| (atomic units)", title="the pulses")
for axes in (envelopes, profiles):
    axes.legend(frameon=False)
liquid.save(picture, "shaped_pulse")
(before, first), (after, second) = results
raise SystemExit(int(not after - before > 3 * math.hypot(first, second)))
