"""What learned surfaces cost: a step with them, over the step with fixed charges.

The cases are the `water` preset with `water-dipole`, and replicas of a small and of a larger box of
acetonitrile with a molecular dipole and energy. These have training's default shape.
Their weights are random, which does not change their cost. The steps are timed in turns.
"""

import itertools
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import torch

import torchcav as tc
from torchcav.config.surface_file import surface_content
from torchcav.learned.description import Architecture, Description, Domain
from torchcav.learned.network import Network
from torchcav.training.recipe import Model

TURNS, STEPS, REPLICAS, MOLECULES = 7, 200, 16, (36, 64)
# The constants are round numbers of the usual size, since only the time of a step is measured.
TYPES = {  # the element, the mass in u, the charge, ε in kcal/mol and σ in Å
    "CT": ("C", 12.011, -0.08, 0.066, 3.3),
    "CZ": ("C", 12.011, 0.46, 0.066, 3.3),
    "N": ("N", 14.007, -0.56, 0.17, 3.2),
    "H": ("H", 1.008, 0.06, 0.015, 2.5),
}
BONDS = {("CT", "CZ"): (1.46, 390), ("CZ", "N"): (1.16, 1000), ("CT", "H"): (1.09, 340)}
ANGLES = {("CT", "CZ", "N"): (180, 50), ("H", "CT", "CZ"): (110, 50), ("H", "CT", "H"): (109, 35)}
SPECIES = """
[species.acetonitrile]
atoms = ["CT", "CZ", "N", "H", "H", "H"]
bonds = [[1, 2], [2, 3], [1, 4], [1, 5], [1, 6]]
angles = [[1, 2, 3], [4, 1, 2], [5, 1, 2], [6, 1, 2], [4, 1, 5], [4, 1, 6], [5, 1, 6]]
geometry = { unit = "angstrom", positions = [
    [0, 0, 0], [0, 0, 1.46], [0, 0, 2.62],
    [1.02, 0, -0.37], [-0.51, 0.89, -0.37], [-0.51, -0.89, -0.37]
] }
"""


def force_field():
    """Returns the text of a force-field file for acetonitrile."""
    lines = ["format = 1", 'cutoff = "18 bohr"', SPECIES]
    for name, (element, mass, charge, _, _) in TYPES.items():
        lines += [f"[types.{name}]", f'element = "{element}"', f'mass = "{mass} u"']
        lines += [f'charge = "{charge} e"']
    for types, (length, k) in BONDS.items():
        lines += ["[[bonds]]", f"types = {list(types)}", 'style = "harmonic"']
        lines += [f'r0 = "{length} angstrom"', f'k2 = "{k} kcal/mol/angstrom^2"']
    for types, (angle, k) in ANGLES.items():
        lines += ["[[angles]]", f"types = {list(types)}", 'style = "harmonic"']
        lines += [f'theta0 = "{angle} deg"', f'k = "{k} kcal/mol/rad^2"']
    for (first, a), (second, b) in itertools.combinations_with_replacement(TYPES.items(), 2):
        lines += ["[[pairs]]", f"types = {[first, second]}", 'style = "12-6"']
        lines += [f'epsilon = "{(a[3] * b[3]) ** 0.5} kcal/mol"']
        lines += [f'sigma = "{(a[4] + b[4]) / 2} angstrom"']
    return "\n".join(lines)


def random_surface(output):
    """Returns the file of a molecular network for H, C and N, which gives small values."""
    sizes = Model().model_dump(include={"radial", "degree", "channels", "hidden", "blocks"})
    cutoff = float(Model().cutoff)
    shape = Architecture(
        size="molecular", elements=[*"CHN"], outputs=[output], cutoff=cutoff, **sizes
    )
    network = Network(shape)
    network.randomize(1)
    network.scales.fill_(1e-3)
    description = Description(architecture=shape, domain=Domain(), atom_energies=[0.0] * 3)
    return surface_content(description, network.state_dict(), torch.zeros(1).long())


def acetonitrile(folder, count):
    """Returns the changes to the preset `cavity0` for fixed charges, and for learned surfaces."""
    (folder / "acetonitrile.toml").write_text(force_field(), "utf-8")
    fixed = {"molecules.model": folder / "acetonitrile.toml", "molecules.count": count}
    # A random energy holds no bond together, so the step is short enough that none stretches far.
    fixed |= {"molecules.density": "0.786 g/cm^3", "dynamics.timestep": "0.05 fs"}
    learned = {f"molecules.{name}": folder / f"{name}.safetensors" for name in ("dipole", "energy")}
    for key, path in learned.items():
        path.write_bytes(random_surface(key.partition(".")[2]))
    return fixed, learned


def seconds_per_step(simulation, state):
    begun = time.perf_counter()
    simulation.rollout(state, STEPS)
    return (time.perf_counter() - begun) / STEPS


def is_within(name, most, preset, fixed, learned, replicas):
    """Prints the cost of a step with learned surfaces, and tells if it meets the target."""
    pair = [
        tc.load(preset, fixed | changes | {"dynamics.device": "cpu"}) for changes in ({}, learned)
    ]
    state, _ = pair[0].rollout(pair[0].initial_state(replicas), 1000 // replicas, thermostat=True)
    pair[1].rollout(state, 1)
    turns = [[seconds_per_step(simulation, state) for simulation in pair] for _ in range(TURNS)]
    plain, slower = (1e3 * statistics.median(times) for times in zip(*turns, strict=True))
    ratios = sorted(second / first for first, second in turns)
    print(
        f"{name}: {slower:.2f} ms per step against {plain:.2f}, which is "
        f"{statistics.median(ratios):.2f} times ({ratios[0]:.2f} to {ratios[-1]:.2f}). "
        f"The target is {most}."
    )
    return statistics.median(ratios) <= most


def main():
    warnings.filterwarnings("ignore", ".* is outside its training range")
    print(f"{torch.get_num_threads()} threads, {TURNS} turns")
    results = [is_within("water", 6, "water", {}, {"molecules.dipole": "water-dipole"}, 1)]
    with tempfile.TemporaryDirectory() as folder:
        for count in MOLECULES:
            name, changes = f"{count} acetonitriles", acetonitrile(Path(folder), count)
            results.append(is_within(name, 4, "cavity0", *changes, REPLICAS))
    raise SystemExit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
