"""ReaxFF water outside and inside a cavity, with LAMMPS as the client of a socket.

It imports an ordinary LAMMPS script, finds the O-H stretch of the bare liquid, and tunes one cavity
mode to it. The files go to out/reaxff, and an interrupted run resumes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import torchcav as tc

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.support.socket_clients import lammps_clients, unique_name, write_reaxff_water

FOLDER, MOLECULES, COUPLING = Path("out", "reaxff").absolute(), 40, 8e-4
SCRIPT = "minimize 0 0 100 100\nfix 1 all nvt temp 300 300 100\nrun 10000\n"
LENGTHS = {"dynamics.duration": "1 ps", "dynamics.trajectories": 2, "dynamics.backend": "torch"}
RESOLUTION_CM = 50


def stretch_peaks(name: str, run: tc.Run, spectrum: tc.Spectrum) -> list[float]:
    peaks = [peak.frequency_cm for peak in spectrum.peaks(0.05) if peak.frequency_cm > 2500]
    drift = np.abs(run.energy_drift()).max() / run.thermal_energy
    print(
        f"{name}: peaks at {np.round(peaks)} cm^-1, {run.temperature().mean():.0f} K, largest "
        f"drift {drift:.1e} kT per atom"
    )
    return peaks


FOLDER.mkdir(parents=True, exist_ok=True)
write_reaxff_water(FOLDER, MOLECULES, SCRIPT)
config, name = FOLDER / "water.toml", unique_name()
tc.import_inputs(None, FOLDER / "in.lmp", config, overwrite=True)
client = FOLDER / "water.client.lmp"
client.write_text(client.read_text().replace("ipi water", f"ipi {name}"))

with tc.SocketServer(name) as server, lammps_clients(FOLDER) as launch:
    launch(client)
    keys = LENGTHS | {"dynamics.equilibrate": "1.5 ps"}
    bare = tc.run(config, FOLDER / "bare", keys, resume=True, calculator=server)
    outside = bare.dipole_spectrum(resolution_cm=RESOLUTION_CM)
    stretch = round(np.mean(stretch_peaks("bare liquid", bare, outside)), -1)
    keys = LENGTHS | {"dynamics.start": bare.folder, "dynamics.relax": False}
    keys |= {"dynamics.equilibrate": "0.3 ps", "cavity.coupling": COUPLING}
    keys |= {"cavity.frequency": f"{stretch} cm^-1"}
    coupled = tc.run(config, FOLDER / "cavity", keys, resume=True, calculator=server)
    inside = coupled.photon_spectrum(resolution_cm=RESOLUTION_CM)
    stretch_peaks(f"photon at {stretch:.0f} cm^-1", coupled, inside)

picture = Figure(figsize=(7, 3), layout="constrained")
axes = picture.subplots()
for label, spectrum in (("dipole, no cavity", outside), ("photon, in the cavity", inside)):
    shown = (spectrum.frequency_cm > 2500) & (spectrum.frequency_cm < 4800)
    intensity = spectrum.intensity[shown]
    axes.plot(spectrum.frequency_cm[shown], intensity / intensity.max(), label=label)
axes.axvline(stretch, color="grey", linestyle=":", label="empty cavity")
axes.set(xlabel="frequency (cm⁻¹)", ylabel="intensity, scaled to 1", title="ReaxFF water")
axes.legend(frameon=False)
picture.savefig(FOLDER / "reaxff.png", dpi=110)
