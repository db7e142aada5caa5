"""Water's n and k, its Rabi splitting between gold mirrors, and what sets the stretch's strength.

`make cells` runs this. The runs go into out/cells, where a second call finds them. The Born charges
of Schienbein are compared if they are in train/water: see train/README.md.
"""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcav as tc
from torchcav.analysis.optical_constants import band_strength
from torchcav.formats.files import write_picture
from torchcav.optics.materials import Material
from torchcav.optics.polaritons import FilledCell

OUT = Path("out/cells")
LABELS = Path(__file__).parents[2] / "train" / "water" / "born-test.xyz"
LABELS_EDGE = 15.6627  # in angstrom
INDEX = 1.33  # that of visible light
STRETCH, BEND = (2800, 3900), (1450, 1850)
GOLD = {"distance": "1.05 um", "order": 1, "window": 1.41}
GOLD["layers"] = [{"material": "Au", "thickness": "10 nm"}]
GRID = np.arange(1800.0, 5000)
DIPOLES = {
    "fixed charges": "point-charge",
    "`water-dipole`": "water-dipole",
    "`water-dipole-2`": "water-dipole-2",
}
CLASSICAL = {"molecules.count": 64, "dynamics.equilibrate": "8 ps", "dynamics.duration": "4 ps"}
CLASSICAL |= {"dynamics.trajectories": 16, "dynamics.replicas": 2}
QUANTUM = {"molecules.count": 32, "dynamics.equilibrate": "3 ps", "dynamics.duration": "2 ps"}
QUANTUM |= {"dynamics.trajectories": 12, "dynamics.replicas": 1, "dynamics.beads": 16}


def simulate(name: str, dipole: str, changes: dict) -> tc.Run:
    """Runs the bare liquid. The dipole exerts no force, so all dipoles see the same motion."""
    liquid = {"cavity": None, "molecules.density": "0.997 g/cm^3", "molecules.dipole": dipole}
    steps = {"dynamics.slow_every": 2, "output.atoms_every": "2 ps"}
    return tc.run("water", OUT / name, liquid | steps | changes, resume=True)


def filled(material: Material) -> FilledCell:
    return FilledCell(tc.load_mirrors(GOLD), material, GRID, "s")


def splitting(material: Material, versions: list[Material]) -> str:
    cell = filled(material)
    size = cell.rabi_splitting(cell.band_cm(), 0).size_cm
    return shown(size, cell.splitting_error(versions, cell.band_cm(), 0))


def shown(value: float, error: float | None, digits: int = 0) -> str:
    return f"{value:.{digits}f}" + (f" ± {error:.{digits}f}" if error else "")


def print_spectra(measured: Material, liquids: dict) -> None:
    """Prints the centre and the plasma frequency of each stretch, the bend's, and the splitting."""
    loss = (measured.frequency_cm * np.square(measured.values).imag)[None]
    known = [band_strength(measured.frequency_cm, loss, *x, INDEX, 0.0) for x in (STRETCH, BEND)]
    rows = {"measured constants": (*known, splitting(measured, []))}
    for name, liquid in liquids.items():
        bands = liquid.band(*STRETCH), liquid.band(*BEND)
        rows[name] = *bands, splitting(liquid.material(), liquid.jackknife())
    for name, (stretch, bend, split) in rows.items():
        centre = shown(stretch.frequency_cm, stretch.frequency_error_cm)
        plasma = (
            shown(x.plasma_frequency_cm, x.plasma_frequency_error_cm) for x in (stretch, bend)
        )
        print(f"| {name} | {centre} | {' | '.join(plasma)} | {split} |")

    # What the force field's O-H frequency does: the same bands, each as strong, at lower ones.
    liquid = liquids["`water-dipole-2`"]
    ratio = known[0].frequency_cm / liquid.band(*STRETCH).frequency_cm

    def moved(x: Material) -> Material:
        permittivity = INDEX**2 + (np.square(x.values) - INDEX**2) / ratio**2
        return Material(x.name, ratio * x.frequency_cm, np.sqrt(permittivity))

    split = splitting(moved(liquid.material()), [moved(x) for x in liquid.jackknife()])
    print(f"`water-dipole-2`, with its stretch moved to the measured centre, splits by {split}")


def stretch_squares(born: Tensor, positions: Tensor, volume: float) -> Tensor:
    """Returns ω_p² of the O-H stretches in cm⁻², `[frame]`, by the sum rule and with no dynamics.

    It is (4π/3V) Σ |∂μ/∂Q|², over mass-weighted coordinates Q that span the bond lengths.

    Args:
        born: the Born charges, `[frame, atom, 3, 3]`, of whole molecules in the order O, H, H.
        positions: `[frame, atom, 3]`, in bohr.
        volume: in bohr³.
    """
    roots = (torch.tensor([15.9994, 1.008, 1.008]).double() * tc.units.DALTON).sqrt()
    atoms = positions.unflatten(1, (-1, 3))
    bonds = torch.nn.functional.normalize(atoms[:, :, 1:] - atoms[:, :, :1], dim=-1)
    ends = torch.tensor([[-1, 1, 0], [-1, 0, 1]]) / roots
    modes = torch.linalg.qr(torch.einsum("bi,fmbx->fmixb", ends, bonds).flatten(2, 3))[0]
    weighted = born.unflatten(1, (-1, 3)) / roots[:, None, None]
    slopes = weighted.transpose(2, 3).flatten(3) @ modes
    return 4 * math.pi / (3 * volume) * slopes.square().sum((1, 2, 3)) / tc.units.WAVENUMBER**2


def born_charges(dipole: str, positions: Tensor, edge: float) -> Tensor:
    """Returns those of a dipole model, `[frame, atom, 3, 3]`, in a cube of this edge in bohr."""
    changes = {"cavity": None, "molecules.count": positions.shape[1] // 3}
    changes |= {"molecules.cell": f"{edge} bohr", "molecules.dipole": dipole}
    module, positions = tc.load("water", changes).dipole, positions.clone().requires_grad_()
    totals = module(positions).sum(0)
    return torch.stack([torch.autograd.grad(x, positions, retain_graph=True)[0] for x in totals], 2)


def print_sum_rule(name: str, positions: Tensor, edge: float, labels: Tensor | None = None) -> None:
    """Prints the mean O-H bond of structures `[sample, frame, atom, 3]`, and each dipole's ω_p."""
    samples, positions = len(positions), positions.flatten(0, 1)
    charges = [born_charges(x, positions, edge) for x in DIPOLES.values()]
    atoms = positions.unflatten(1, (-1, 3))
    length = (atoms[:, :, 1:] - atoms[:, :, :1]).norm(dim=-1).mean() / tc.units.ANGSTROM
    cells = [name, f"{length:.3f}"]
    for born in charges if labels is None else [*charges, labels]:
        squares = stretch_squares(born, positions, edge**3).view(samples, -1).mean(1)
        plasma = float(squares.mean().sqrt())
        cells.append(shown(plasma, float(squares.std()) / math.sqrt(samples) / (2 * plasma)))
    print(f"| {' | '.join(cells)} |")
    if labels is not None:
        errors = (f"{(x - labels).square().mean().sqrt():.3f}" for x in charges)
        print("RMS errors of the Born charges, in e:", ", ".join(errors))


def print_breakdown(classical: tc.Run, quantum: tc.Run) -> None:
    stored = torch.tensor(classical.positions[:, 1:, 0]).double()
    print_sum_rule("q-TIP4P/F, classical", stored, float(classical.cell[0]))
    sim = tc.load(quantum.config, {"molecules.dipole": "point-charge"})
    settings = {"thermostat": True, "observe": lambda x: x.positions[0, ::2, 0], "stride": 400}
    beads = sim.rollout(quantum.final_state(), 4000, **settings)[1]
    print_sum_rule("q-TIP4P/F, ring polymers", beads, float(quantum.cell[0]))
    if not LABELS.exists():
        print(f"{LABELS} is absent, so the row of Schienbein's structures is left out")
        return
    rows = (line.split() for line in LABELS.read_text("utf-8").splitlines())
    table = torch.tensor(np.array([x[1:] for x in rows if len(x) == 13], float)).view(-1, 384, 12)
    atoms = table[..., :3].unflatten(1, (-1, 3))
    whole = atoms - LABELS_EDGE * ((atoms - atoms[:, :, :1]) / LABELS_EDGE).round()
    positions, edge = (x * tc.units.ANGSTROM for x in (whole.flatten(1, 2), LABELS_EDGE))
    labels = table[..., 3:].unflatten(-1, (3, 3)).mT
    print_sum_rule("ab initio, classical", positions[:, None], edge, labels)


def plot(measured: Material, liquids: dict) -> Figure:
    """Draws n and k, and the transmission where each liquid's polaritons are closest."""
    figure = Figure(figsize=(11, 5.2), dpi=100, layout="constrained")
    axes = figure.subplot_mosaic("nnT;kkT")
    frequency = np.arange(100.0, 4300)
    curves = {"measured": measured} | {name: x.material() for name, x in liquids.items()}
    for (name, material), colour in zip(
        curves.items(), ("k", "0.7", "C2", "C0", "C3"), strict=True
    ):
        style = {"color": colour, "linewidth": 2 if material is measured else 1.1}
        index, cell = material.index(frequency), filled(material)
        axes["n"].plot(frequency, index.real, **style)
        axes["k"].plot(frequency, index.imag, label=name.replace("`", ""), **style)
        cell.mirrors.distance.fill_(cell.rabi_splitting(cell.band_cm(), 0).distance)
        axes["T"].plot(GRID, cell.spectra(0)[0], **style)
    for name in "nk":
        axes[name].set(ylabel=f"${name}$", xlim=(0, frequency[-1]))
    axes["T"].set(ylabel="transmittance between gold mirrors", xlim=(2500, 4500), ylim=(0, None))
    for name in "kT":
        axes[name].set(xlabel="frequency (cm$^{-1}$)")
    axes["k"].legend(frameon=False, loc="upper center")
    return figure


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    runs = {name: simulate(f"water-{x}", x, CLASSICAL) for name, x in DIPOLES.items()}
    runs["`water-dipole-2`, ring polymers"] = simulate("water-beads", "water-dipole-2", QUANTUM)
    liquids = {name: tc.optical_constants(run, INDEX) for name, run in runs.items()}
    water = tc.load_material("water")
    print_spectra(water, liquids)
    print_breakdown(*list(runs.values())[-2:])
    write_picture(OUT / "water_constants.png", plot(water, liquids))
