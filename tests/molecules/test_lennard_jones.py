"""Mixing rules, switches, 1-4 constants, exceptions and the tail, against LAMMPS and OpenMM."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torchcav as tc
from tests.support import chains, lammps_peer
from tests.support.chains import ATOMS, CONSTANTS, CONSTANTS_14, CUTOFF, SWITCH_FROM, switched, well
from tests.support.helpers import TIGHT, energy_and_forces, load, rms

pytest.importorskip("lammps")

SIZE = len(ATOMS)
PLAIN = f"pair_style lj/cut/coul/long {CUTOFF}"
CHARMM = f"pair_style lj/charmm/coul/long {SWITCH_FROM} {CUTOFF}"
SCALED = "special_bonds lj 0 0 0.5 coul 0 0 0.8"


def loaded(folder, content):
    overrides, positions = chains.box(folder, content)
    return load(overrides, TIGHT, backend="torch").force_field, positions


def coefficients(one_four=False):
    return "\n".join(
        " ".join(map(str, ("pair_coeff", n, n, *own, *CONSTANTS_14.get(name, own) * one_four)))
        for n, (name, own) in enumerate(CONSTANTS.items(), 1)
    )


@contextlib.contextmanager
def in_lammps(folder, positions, cell, commands):
    """The chains with no bonded energy. Each of a chain's three dihedrals has a type of its own."""
    count, images = len(positions) // SIZE, np.floor(positions / cell).astype(int)
    lines = ["Chains", "", f"{SIZE * count} atoms", f"{5 * count} bonds", f"{3 * count} dihedrals"]
    lines += ["3 atom types", "1 bond types", "3 dihedral types"]
    lines += [f"0 {edge} {axis}lo {axis}hi" for edge, axis in zip(cell, "xyz", strict=True)]
    lines += ["", "Atoms", ""]
    for n, (place, image) in enumerate(zip(positions - images * cell, images, strict=True)):
        name = ATOMS[n % SIZE]
        row = n + 1, n // SIZE + 1, "ABC".index(name) + 1, chains.CHARGES[name], *place, *image
        lines.append(" ".join(map(str, row)))
    for title, length in (("Bonds", 2), ("Dihedrals", 4)):
        lines += ["", title, ""]
        for n, (chain, k) in enumerate(itertools.product(range(count), range(SIZE + 1 - length))):
            atoms = SIZE * chain + k + 1 + np.arange(length)
            lines.append(" ".join(map(str, (n + 1, 1 if length == 2 else k + 1, *atoms))))
    (folder / "chains.data").write_text("\n".join(lines) + "\n")
    with contextlib.closing(lammps_peer.start()) as lammps:
        lammps.commands_string(f"""
            units electron
            atom_style full
            read_data {folder / "chains.data"}
            mass * 12
            bond_style zero
            bond_coeff *
            dihedral_style zero
            dihedral_coeff *
            {commands}
            pair_modify table 0
            kspace_style ewald 1e-10
        """)
        yield lammps


def assert_equals_lammps(folder, content, commands, conservative=True):
    """Unless LAMMPS's forces are `conservative`, differences of its energy take their place."""
    field, positions = loaded(folder, content)
    cell = field.pairs.cell.numpy()

    def answer(positions):
        with in_lammps(folder, positions, cell, commands) as lammps:
            return lammps_peer.forces_of(lammps), *map(
                lammps.get_thermo, ("evdwl", "ecoul", "elong")
            )

    expected, van_der_waals, real, reciprocal = answer(positions)
    energy, forces = energy_and_forces(field.lennard_jones, positions)
    coulomb, electric = energy_and_forces(field.coulomb, positions)
    assert float(energy) == pytest.approx(van_der_waals, rel=1e-9)
    # LAMMPS approximates erfc to 1e-7, and the two parts of its Ewald sum nearly cancel.
    assert float(coulomb) == pytest.approx(real + reciprocal, rel=0, abs=1e-5 * abs(real))
    if conservative:
        assert rms((forces + electric).numpy() - expected) < 1e-5 * rms(expected)
    else:
        step = 1e-4 * forces.numpy() / rms(forces)
        fall = (answer(positions - step)[1] - answer(positions + step)[1]) / 2
        assert (forces.numpy() * step).sum() == pytest.approx(fall, rel=1e-6)


@pytest.mark.parametrize("rule", ["geometric", "arithmetic", "sixthpower"])
def test_a_mixing_rule_and_an_entry_that_overrides_it(tmp_path, rule):
    entry = {"types": ["C", "A"], "style": "12-6"} | well(2e-4, 6.1)
    commands = f"{PLAIN}\npair_modify mix {rule}\n{coefficients()}\npair_coeff 1 3 2e-4 6.1\n"
    assert_equals_lammps(
        tmp_path, chains.force_field(mixing=rule, pairs=[entry]), commands + SCALED
    )


def test_the_nine_six_style_with_the_rule_of_compass(tmp_path):
    commands = f"pair_style lj/class2/coul/long {CUTOFF}\n{coefficients()}\n{SCALED}"
    assert_equals_lammps(tmp_path, chains.force_field(mixing="sixthpower", style="9-6"), commands)


@pytest.mark.parametrize(("switch", "name"), [("charmm", "charmm"), ("charmm_force", "charmmfsw")])
def test_charmm_with_its_switch_and_its_one_four_constants(tmp_path, switch, name):
    entry = {"types": ["B", "A"], "style": "12-6"} | well(2e-4, 5.0) | well(4e-4, 4.5, "_14")
    content = chains.force_field((1, 1), one_four=True, pairs=[entry], **switched(switch))
    commands = f"""
        {CHARMM.replace("charmm", name)}
        {coefficients(one_four=True)}
        pair_coeff 1 2 2e-4 5.0 4e-4 4.5
        special_bonds charmm
        dihedral_style {name}
        dihedral_coeff * 0 1 0 1.0
    """
    # In the range of its switch, the force of lj/charmmfsw is not the gradient of its energy.
    assert_equals_lammps(tmp_path, content, commands, conservative=switch == "charmm")


def test_one_four_constants_are_mixed_and_exceptions_give_the_weights_of_dihedrals(tmp_path):
    exceptions = [
        {"atoms": [4, 1], "lennard_jones": 0.5, "coulomb": 0.5},
        {"atoms": [2, 5], "lennard_jones": 0, "coulomb": 0},
    ]
    content = chains.force_field((1, 1), True, exceptions, **switched("charmm"))
    weights = "\n".join(f"dihedral_coeff {n} 0 1 0 {w}" for n, w in enumerate((0.5, 0, 1), 1))
    commands = f"{CHARMM}\n{coefficients(True)}\nspecial_bonds charmm\ndihedral_style charmm\n"
    assert_equals_lammps(tmp_path, content, commands + weights)


def in_openmm(positions, cell, exceptions):
    """The energy and the forces of chains with the switch of OpenMM, in atomic units.

    Lennard-Jones is the same in any units. The charges are scaled to undo Coulomb's constant.
    """
    openmm = pytest.importorskip("openmm")
    system, force, unit = openmm.System(), openmm.NonbondedForce(), openmm.unit
    system.setDefaultPeriodicBoxVectors(*np.diag(cell))
    charge = {name: q / math.sqrt(138.935457644) for name, q in chains.CHARGES.items()}
    firsts = range(0, len(positions), SIZE)
    for name in ATOMS * len(firsts):
        system.addParticle(12)
        force.addParticle(charge[name], *CONSTANTS[name][::-1])
    bonds = [(first + n, first + n + 1) for first in firsts for n in range(SIZE - 1)]
    force.createExceptionsFromBonds(bonds, 0.8, 0.5)
    for first, ((i, j), (coulomb, epsilon, sigma)) in itertools.product(firsts, exceptions.items()):
        product = coulomb * charge[ATOMS[i - 1]] * charge[ATOMS[j - 1]]
        force.addException(first + i - 1, first + j - 1, product, sigma, epsilon, True)
    force.setNonbondedMethod(force.Ewald)
    force.setEwaldErrorTolerance(1e-9)
    force.setCutoffDistance(CUTOFF)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(SWITCH_FROM)
    force.setUseDispersionCorrection(False)
    system.addForce(force)
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    context.setPositions(positions)
    state = context.getState(getEnergy=True, getForces=True)
    found = state.getPotentialEnergy(), state.getForces(asNumpy=True)
    return [x.value_in_unit_system(unit.md_unit_system) for x in found]


def test_the_quintic_switch_and_exceptions_with_constants_equal_those_of_openmm(tmp_path):
    exceptions = [
        {"atoms": [1, 4], "lennard_jones": 1.5, "coulomb": 1.2} | well(2e-4, 5.5),
        {"atoms": [6, 2], "lennard_jones": 1, "coulomb": 0} | well(4e-4, 6.0),
    ]
    content = chains.force_field(exceptions=exceptions, **switched("quintic"))
    field, positions = loaded(tmp_path, content)
    same = {(1, 4): (1.2, 3e-4, 5.5), (2, 6): (0, 4e-4, 6.0)}
    expected = in_openmm(positions, field.pairs.cell.numpy(), same)
    energy, forces = energy_and_forces(
        lambda x: field.lennard_jones(x) + field.coulomb(x), positions
    )
    assert float(energy) == pytest.approx(expected[0], rel=1e-5)
    assert rms(forces.numpy() - expected[1]) < 1e-5 * rms(expected[1])


@pytest.mark.parametrize(("style", "name"), [("12-6", "cut"), ("9-6", "class2")])
def test_the_tail_equals_that_of_lammps(tmp_path, style, name):
    field, positions = loaded(tmp_path, chains.force_field(mixing="sixthpower", style=style))
    commands = f"""
        pair_style lj/{name}/coul/long {CUTOFF}
        pair_modify mix sixthpower tail yes
        {coefficients()}
    """
    with in_lammps(tmp_path, positions, field.pairs.cell.numpy(), commands) as lammps:
        lammps.command("run 0")
        expected, volume = lammps.get_thermo("etail"), lammps.get_thermo("vol")
    assert field.lennard_jones.tail_energy(volume) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(tc.InputError, match="volume must be positive"):
        field.lennard_jones.tail_energy(math.nan)


@pytest.mark.parametrize("switch", ["charmm", "quintic", "charmm_force"])
def test_the_tail_is_the_integral_of_what_a_switch_leaves_out(tmp_path, switch):
    """Two atoms in a wide cell give the switched energy of a pair at any distance."""
    content = chains.force_field(**switched(switch))
    content["types"]["A"]["charge"] = "0 e"
    content["species"] = {"a": {"atoms": ["A"], "geometry": {"unit": "Å", "positions": [[0] * 3]}}}
    overrides, _ = chains.box(tmp_path, content, (2, 1, 1), (30.0, 60.0, 60.0))
    term, (epsilon, sigma) = load(overrides, TIGHT).force_field.lennard_jones, CONSTANTS["A"]

    def left_out(r):
        r_used = max(r, 5.0)  # Closer than this, the difference is constant but lost in rounding.
        whole = 4 * epsilon * ((sigma / r_used) ** 12 - (sigma / r_used) ** 6)
        pair = torch.tensor([[0, 0, 0], [r_used, 0, 0]], dtype=torch.float64)
        return 4 * math.pi * r**2 * (whole - (float(term(pair)) if r < CUTOFF else 0))

    ranges = itertools.pairwise((0, SWITCH_FROM, CUTOFF, math.inf))
    integral = sum(quad(left_out, *ends, epsabs=1e-13)[0] for ends in ranges)
    assert term.tail_energy(1e3) == pytest.approx(2**2 / 2 * integral / 1e3, rel=1e-9)


@pytest.mark.parametrize("rule", ["geometric", "arithmetic", "sixthpower"])
def test_every_constant_has_the_gradient_of_finite_differences(tmp_path, rule):
    content = chains.with_everything("quintic")
    content["lennard_jones"]["mixing"] = rule
    field, positions = loaded(tmp_path, content)
    term, positions = field.lennard_jones, torch.tensor(positions)
    named = dict(term.named_parameters())
    patterns = "{}", "type_{}", "{}_14", "type_{}_14", "exception_{}"
    assert set(named) == {p.format(key) for p in patterns for key in ("epsilon", "sigma")}

    def energy(logarithms):
        scaled = zip(named.items(), logarithms.exp(), strict=True)
        return torch.func.functional_call(term, {k: x * s for (k, x), s in scaled}, positions)

    start = torch.zeros(len(named), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(energy, start, atol=1e-10, rtol=1e-6)


@pytest.mark.parametrize("rule", ["geometric", "arithmetic", "sixthpower"])
def test_types_without_a_well_leave_all_gradients_finite(tmp_path, rule):
    content = chains.force_field(mixing=rule)
    for name in "AB":
        content["types"][name] |= well(0, 0)
    field, positions = loaded(tmp_path, content)
    term = field.lennard_jones.requires_grad_()
    term(torch.tensor(positions)).backward()
    for parameter in (term.type_epsilon, term.type_sigma):
        assert parameter.grad.isfinite().all()
        assert parameter.grad[2] != 0


def _type(**keys):
    return lambda content: content["types"]["A"].update(keys)


def _settings(**keys):
    return lambda content: content["lennard_jones"].update(keys)


def _exception(**keys):
    entry = {"atoms": [2, 6], "lennard_jones": 1, "coulomb": 1} | keys
    return lambda content: content["species"]["chain"]["exceptions"].append(entry)


def _without(find, *keys):
    return lambda content: [find(content).pop(key) for key in keys]


REFUSED = {
    "need a mixing rule": _without(lambda c: c["lennard_jones"], "mixing"),
    "both switch and switch_from": _without(lambda c: c["lennard_jones"], "switch"),
    "both epsilon and sigma,": _without(lambda c: c["types"]["B"], "sigma"),
    "both epsilon_14 and sigma_14": _without(lambda c: c["pairs"][0], "sigma_14"),
    "types.B has no epsilon and sigma to mix": _without(
        lambda c: c["types"]["B"], "epsilon", "sigma"
    ),
    "needs epsilon and sigma too": _without(lambda c: c["types"]["A"], "epsilon", "sigma"),
    "lennard_jones = false takes no epsilon": _type(lennard_jones=False),
    "must be less than the cutoff": _settings(switch_from=f"{CUTOFF} bohr"),
    r"style is 9-6, but \[\[pairs\]\] have the style 12-6": _settings(style="9-6"),
    "needs the style 12-6": lambda c: c["pairs"][0].update(style="9-6"),
    "needs one entry for .* but has 2": lambda c: c["pairs"].append(c["pairs"][0]),
    "different sites, numbered from 1 to 6": _exception(atoms=[2, 7]),
    r"\[2, 2\] must name different sites": _exception(atoms=[2, 2]),
    r"\[1, 6\] is listed more than once": _exception(atoms=[6, 1]),
    "both epsilon and sigma, or neither": _exception(sigma="3 bohr"),
    "coulomb": _exception(coulomb=-1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(tmp_path, message):
    content = chains.with_everything("charmm_force")
    REFUSED[message](content)
    with pytest.raises(tc.InputError, match=message):
        loaded(tmp_path, content)
