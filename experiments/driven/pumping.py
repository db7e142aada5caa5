"""Pumps the lower polariton of one mode of cavity 1 at rising strength, and shows where it goes."""

import liquid
import torchcav as tc

MODE, FORCES, WINDOW_PS = 12, (1e-4, 2e-4, 4e-4, 8e-4), (2.0, 4.0)
QUANTUM = 2320 * tc.units.WAVENUMBER

found = tc.linear_response(tc.load("cavity1")).polaritons(MODE)
lower = float(found.frequency_cm[found.weight > 0.1][0])
pump = {"on": "modes", "modes": [MODE], "frequency": f"{lower:.0f} cm^-1"}
pump |= {"peak": "0.8 ps", "fwhm": "0.4 ps"}

picture, (decay, populations, shares) = liquid.figure(3)
print(f"The lower polariton of mode {MODE} is at {lower:.0f} cm^-1. In units of ħω_⊥:")
print("force, work, and from {} to {} ps the pumped mode and all others".format(*WINDOW_PS))
for force in FORCES:
    changes = liquid.sampling(8, "4 ps", 36) | {"drives.pump": pump | {"force": force}}
    run = tc.run("cavity1", liquid.FOLDER / f"pump_{force:g}", changes, resume=True)
    energy, work = run.photon_energy(bare=True), run.work[:].sum(1).mean() / QUANTUM
    pumped, others = energy.window(*WINDOW_PS)
    print(f"{force:g}, {work:.1f},", *("{:.2f} ± {:.2f},".format(*x) for x in (pumped, others)))

    (line,) = decay.plot(
        energy.time_ps, energy.excited.mean / work, lw=0.8, label=f"{work:.0f} quanta"
    )
    late = energy.modes.mean[energy.time_ps >= WINDOW_PS[0]].mean(0)
    populations.plot(range(1, len(late) + 1), late + run.thermal_energy / QUANTUM, ".-")
    for part, marker in ((pumped, "o"), (others, "s")):
        shares.errorbar(work, part.mean / work, part.error / work, fmt=marker, c=line.get_color())
decay.legend(frameon=False, title="work of the pulse")
decay.set(xlabel="time (ps)", ylabel=f"energy of mode {MODE} / work")
window = "from {:g} to {:g} ps".format(*WINDOW_PS)
populations.set_ylim(bottom=0)
populations.set(xlabel="$l_x$", ylabel=r"energy, $kT$ included ($\hbar\omega_\perp$)", title=window)
shares.set(xlabel=r"work ($\hbar\omega_\perp$)", ylabel="energy / work", xscale="log")
shares.set_xlim(10, 1000)
shares.tick_params(which="minor", labelbottom=False)
shares.set_title(f"● mode {MODE}, ■ all others, {window}")
liquid.save(picture, "pumping")
