"""The program that each rank runs in `test_sharding`. One process runs it too, for comparison."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, SHORT, SMALL, assert_same_state, merged, stop_after

FIVE = merged(SMALL, DOUBLE, {"dynamics.device": "cpu", "cavity.x.boxes": 5})
LOSSY = {"cavity.lifetime": "40 fs"}
WAVE = {"frequency": "2340 cm^-1", "centre": "60 um", "width": "12 um"}
DRIVEN = {
    "cavity.weights": [1, 2, 0.5, 1, 3],
    "cavity.edges": {"width": "20 um", "lifetime": "50 fs"},
    "drives.spot": WAVE | {"on": "spot", "force": 1e-4},
    "drives.field": WAVE | {"on": "dipoles", "field": "3 V/nm"},
}
SIMULATIONS = {
    "fused": LOSSY | DRIVEN,
    "resonator": {},
    "own coupling": {"cavity.coupling": 1e-3},
    "constant polarizability": LOSSY
    | DRIVEN
    | {"molecules.polarizability": {"refractive_index": 1.3}},
    "learned polarizability": {
        "molecules.model": "water",
        "molecules.count": 2,
        "molecules.density": "0.5 g/cm^3",
        "molecules.polarizability": "water-polarizability",
    },
    "sines": {
        "cavity.x.boxes": 260,
        "cavity.x.modes": 260,
        "cavity.x.spacing": "5 cm^-1",
        "molecules.count": 1,
    },
    "warp": LOSSY
    | {k: v for k, v in DRIVEN.items() if k != "cavity.edges"}
    | {"dynamics.backend": "warp"},
    "plain ring": {"dynamics.backend": "torch", "dynamics.beads": 2, "dynamics.slow_every": 2},
}
KICK = {
    "kick.mode": 2,
    "kick.quanta": 3,
    "dynamics.decorrelate": "4 fs",
    "output.atoms_every": "20 fs",
}
RUNS = {
    "boxes": merged(
        FIVE, SHORT, KICK, LOSSY, DRIVEN, {"dynamics.replicas": 1, "dynamics.trajectories": 2}
    ),
    # In the last round, some ranks have no replica.
    "replicas": merged(FIVE, SHORT, KICK, {"dynamics.replicas": 6, "dynamics.trajectories": 7}),
    "ring": merged(
        FIVE, SHORT, {"dynamics.beads": 2, "dynamics.replicas": 1, "dynamics.trajectories": 1}
    ),
}


class Screened(tc.LightMatterCoupling):
    """Its parameter acts both box by box, on one rank, and on all boxes, on every rank."""

    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(0.5).double(), requires_grad=False)

    def box_properties(self, positions):
        return self.factor * (positions[..., 0, :1] - positions[..., 1, :1]).square()

    def forward(self, cavity, dipoles, properties, photon_q):
        return self.factor * cavity(dipoles / (1 + properties), photon_q)


def simulate(changes, sharded):
    warnings.filterwarnings("ignore", ".* is outside its training range")
    if changes:
        sim = tc.load("cavity1", merged(FIVE, changes), sharded=sharded)
    else:
        functions = torch.arange(30.0).sin().view(2, 5, 3)
        cavity = tc.Resonator(0.0106, 5e-4, [0.0106, 0.011], functions, lifetime=2000.0)
        liquid = {key: value for key, value in FIVE.items() if not key.startswith("cavity")}
        sim = tc.load("cavity1", liquid, cavity=cavity, sharded=sharded)
    if changes is SIMULATIONS["own coupling"]:
        sim.light_matter = Screened()
    start, _ = sim.rollout(sim.initial_state(2), 10, thermostat=True)
    results = {"start": sim.gathered(start).tensors(), "energies": sim.energies(start)}
    results["kinetic"] = sim.quantum_kinetic(start)

    sim.cavity.requires_grad_()
    sim.drives.requires_grad_()
    sim.light_matter.requires_grad_()
    sim.force_field.bonds.k2.requires_grad_()
    sim.dipole.charges.requires_grad_()
    start.positions.requires_grad_()
    wanted = [parameter for parameter in sim.parameters() if parameter.requires_grad]
    for steps in (3, 12):  # as one graph, and as segments

        def observe(state):
            return (
                state.photon_q.square().sum()
                + sim.dipoles(state).sum()
                + sim.potential(state).sum()
            )

        loss = sim.rollout(start, steps, observe, 3)[1].sum()
        by_positions, *by_parameters = torch.autograd.grad(loss, [start.positions, *wanted])
        results[f"{steps} steps"] = loss.detach(), sim.shard.all_gather(by_positions), by_parameters
    return results


def compiled(patch):
    """The all-reduce is part of the graph, which runs here with no C++."""
    patch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    plain, traced = (
        tc.load("cavity1", FIVE | {"dynamics.backend": backend}, sharded=True)
        for backend in ("torch", "compile")
    )
    start = plain.initial_state()
    assert_same_state(traced.rollout(start, 5)[0], plain.rollout(start, 5)[0], 1e-11)


def refusals(folder):
    """Every rank must raise, and the group must still work afterwards."""
    rank = int(os.environ["RANK"])
    with pytest.raises(tc.InputError, match="cannot share 1 boxes"):
        tc.load("cavity0", sharded=True)
    with pytest.raises(tc.InputError, match="as many boxes or replicas"):
        tc.run("cavity0", folder / "none", merged(SHORT, {"dynamics.replicas": 1}))
    with pytest.raises(tc.InputError, match="configs or folders differ"):
        tc.run("cavity1", folder / "none", merged(RUNS["boxes"], {"seed": rank}))
    with pytest.raises(tc.InputError, match="already holds a run"):
        tc.run("cavity1", folder / "boxes", RUNS["boxes"])

    sim = tc.load("cavity1", FIVE, sharded=True)
    state = sim.initial_state()
    hot = state.replace(
        momenta=state.momenta * (1e5 ** (torch.tensor(sim.shard.own) == 4))[:, None, None]
    )
    with pytest.raises(tc.InputError, match="box 5 of replica 1"):
        sim.rollout(hot, 1)
    hidden = torch.ones((), dtype=torch.float64, requires_grad=True)
    sim.dipole.register_forward_hook(lambda _, __, dipole: hidden * dipole)
    with pytest.raises(tc.InputError, match="must hold each tensor"):
        sim.rollout(state, 1)


def main(folder):
    warnings.simplefilter("error")
    torch.set_num_threads(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 5)
        patch.setattr("torchcav.sharding._MOST_DIRECT_RANKS", 2)  # three ranks take the other way
        results = {name: simulate(changes, True) for name, changes in SIMULATIONS.items()}
        compiled(patch)
    torch.save(results, folder / f"{os.environ['RANK']}.pt")
    for name, config in RUNS.items():  # which may have been begun on fewer ranks
        tc.run("cavity1", folder / name, config, resume=True)
    refusals(folder)


def begin(folder):
    for name in ("boxes", "replicas"):
        with pytest.raises(KeyboardInterrupt):
            tc.run("cavity1", folder / name, RUNS[name], progress=stop_after(4))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
