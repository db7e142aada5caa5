"""How near the kernel of small boxes comes to the processor's arithmetic limit, on one core.

The limit is the time that the operations of cavity 1's forces take at the peak rates, which are
measured in the same run. An operation is one instruction on 16 float32 lanes; loads, stores and
waits are free. The parts are timed as differences between kernels with and without their terms.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch

import torchcav as tc
from cavity1_speed import BOXES, core_count, processor
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels.cpu.force_field import aligned
from torchcav.kernels.cpu.polynomials import FAR_TERMS
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import inline, load, store
from torchcav.kernels.cpu.small_box import SmallBoxKernel
from torchcav.kernels.cpu.tables import BondedTable

ROUNDS = 20_000


@inline
def _six(rows, first):
    a, b, c = load(rows, first), load(rows, first + 1), load(rows, first + 2)
    return a, b, c, load(rows, first + 3), load(rows, first + 4), load(rows, first + 5)


@inline
def _multiply_add(x, a, b):
    return x[0] * a + b, x[1] * a + b, x[2] * a + b, x[3] * a + b, x[4] * a + b, x[5] * a + b


@inline
def _add(x, b):
    return x[0] + b, x[1] + b, x[2] + b, x[3] + b, x[4] + b, x[5] + b


@numba.njit(nogil=True)
def chains(rows, with_sums):
    """Each round has 12 independent multiply-adds and, `with_sums`, 12 additions beside them."""
    a, b = load(rows, 24), load(rows, 25)
    p, q, r, s = _six(rows, 0), _six(rows, 6), _six(rows, 12), _six(rows, 18)
    for _ in range(0 if with_sums else ROUNDS):
        p, q = _multiply_add(p, a, b), _multiply_add(q, a, b)
    for _ in range(ROUNDS if with_sums else 0):
        p, q, r, s = _multiply_add(p, a, b), _multiply_add(q, a, b), _add(r, b), _add(s, b)
    for n in range(6):
        store(rows, n, p[n] + q[n] + r[n] + s[n])


def operations(tables):
    """For each part: operations that need a multiplier, and others. float64 counts twice."""
    pairs, waves, bonded = tables.pairs, tables.waves, tables.bonded
    between = (len(pairs.types) - pairs.molecule_end).sum()
    # 1/r by one Newton step, its powers, the polynomial, and both terms; then the cutoff.
    derivative = np.array([5 + 4 + (len(pairs.screening_derivative) + 1) + 3, 2])
    images = np.array(
        [3 + 3 + 3 + 3 + 2, 3 + 3 + 3 + 9 + 4]
    )  # nearest, second, and test for a third
    second = np.array([FAR_TERMS - 1, 2]) if len(pairs.far) else derivative
    within = len(pairs.weights) * (derivative + np.array([14, 19]))
    real = between * (images + derivative + second + np.array([6, 6])) + within

    columns, raised = len(waves.columns), len(waves.weights) - len(waves.columns)
    phases = 3 * np.array([22 + 4 * (waves.orders - 1), 2])
    factors = np.array([4 * columns + 8 * raised, 4 * columns])
    gradient = np.array([18 * columns + 18 * raised, 0])
    reciprocal = len(waves.charged) * (phases + factors + gradient)

    # Divisions and square roots count as one multiplication, though they take far longer.
    bonds, angles = len(bonded.bond_atoms), len(bonded.angle_atoms)
    terms = 2 * (bonds * np.array([17, 4]) + angles * np.array([82, 28]))
    return {"real space": real, "reciprocal space": reciprocal, "bonded": terms}


def fastest(calls, seconds):
    """The shortest time of each call. They take turns, so that a busy host slows all alike."""
    best, end = dict.fromkeys(calls, np.inf), time.perf_counter() + seconds
    while time.perf_counter() < end:
        for name, call in calls.items():
            for _ in range(5):
                start = time.perf_counter()
                call()
                best[name] = min(best[name], time.perf_counter() - start)
    return best


def gain_of_all_cores(cores, seconds):
    """The peak rate of all cores over that of one. Virtual cores may share their multipliers."""

    def work(_):
        rows = aligned(np.float32, 26, WIDTH)
        rows[:] = 0.25
        for _ in range(200):
            chains(rows, False)

    times = {1: [], cores: []}
    with ThreadPoolExecutor(cores) as pool:
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            for count, taken in times.items():
                start = time.perf_counter()
                list(pool.map(work, range(count)))
                taken.append(time.perf_counter() - start)
    return cores * np.median(times[1]) / np.median(times[cores])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5.0)
    seconds = parser.parse_args().seconds
    torch.set_num_threads(1)
    simulation = tc.load("cavity1", {"dynamics.device": "cpu"})
    liquid, _ = simulation.rollout(simulation.initial_state(), 400, thermostat=True)
    positions = liquid.positions[0, 0, :WIDTH].flatten(1).numpy()
    forces, energies = np.empty_like(positions), np.empty(WIDTH)
    kernel = kernel_of(simulation.force_field)
    whole = kernel.all_pairs
    tables, waves = whole.tables, whole.tables.waves
    none = {name: getattr(waves, name)[:0] for name in ("charged", "columns", "weights")}
    no_waves = SmallBoxKernel(tables._replace(waves=waves._replace(**none)), len(simulation.masses))
    no_bonds = SmallBoxKernel(
        tables._replace(bonded=BondedTable(*(x[:0] for x in tables.bonded))), len(simulation.masses)
    )
    rows = aligned(np.float32, 26, WIDTH)
    rows[:] = 0.25
    calls = {
        "multiply": lambda: chains(rows, False),
        "mixed": lambda: chains(rows, True),
        "all": lambda: whole.write(positions, forces, None, 1.0),
        "with energy": lambda: whole.write(positions, forces, energies, 1.0),
        "no waves": lambda: no_waves.write(positions, forces, None, 1.0),
        "no pairs": lambda: whole.write(positions, forces, None, 0.0),
        "no terms": lambda: no_bonds.write(positions, forces, None, 0.0),
        "no boxes": lambda: no_bonds.write(positions[:0], forces[:0], None, 0.0),
    }
    for call in calls.values():
        call()
    t = {name: 1e6 * value for name, value in fastest(calls, seconds).items()}

    multiplies = 12 * ROUNDS / t["multiply"]
    any_kind = max(24 * ROUNDS / t["mixed"], multiplies)
    print(f"{processor()}, one core, {WIDTH} boxes")
    print(f"peak per ns: {multiplies / 1e3:.1f} multiply-adds, {any_kind / 1e3:.1f} with sums")
    counts = operations(kernel.arrays)
    limits = {k: max(n[0] / multiplies, n.sum() / any_kind) for k, n in counts.items()}
    counts["all"], limits["all"] = sum(counts.values()), sum(limits.values())
    taken = t["no waves"] - t["no pairs"], t["all"] - t["no waves"], t["no pairs"] - t["no terms"]
    print(f"{'part':18}{'operations':>12}{'limit, µs':>12}{'taken, µs':>12}{'reached':>10}")
    for (name, limit), own in zip(limits.items(), (*taken, t["all"]), strict=True):
        print(f"{name:18}{counts[name].sum():12,}{limit:12.1f}{own:12.1f}{limit / own:10.0%}")
    print(
        f"All includes {t['no terms'] - t['no boxes']:.1f} µs into lanes and back, and "
        f"{t['no boxes']:.1f} µs for the call. With the energy it takes {t['with energy']:.1f} µs."
    )
    gain = gain_of_all_cores(cores := core_count(), seconds)
    print(
        f"{cores} cores have {gain:.2f} times the peak of one, so the forces of cavity 1 "
        f"need {limits['all'] * BOXES / WIDTH / gain / 1e3:.2f} ms or more."
    )


if __name__ == "__main__":
    main()
