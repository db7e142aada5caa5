"""The suite that every surface passes, and the parts from which surfaces are built."""

import copy
import json
import pickle
import sys
from typing import NamedTuple

import numpy as np
import pytest
import safetensors.torch
import torch
from ase.io import read
from e3nn import o3
from scipy.spatial.transform import Rotation

import torchcav as tc
from tests.support.helpers import ROOT
from tests.support.surfaces import CO2_DATA, anywhere, bohr, liquid, untrained
from torchcav.config.surface_file import pack, read_surface, surface_content, unpack
from torchcav.dynamics.backend import Backend
from torchcav.learned import aggregate, surface
from torchcav.learned.network import ChannelProduct
from torchcav.learned.table import GRADIENT_TOLERANCE, VALUE_TOLERANCE, Table

pytestmark = anywhere

CO2, WATER, MIXTURE = ("CO2",) * 3, ("H2O",) * 8, ("CH3OH", "H2O", "CO2")
# The molecules; a shipped name, or the size and shape of a random network; the output.
CASES = {
    "co2-dipole": (CO2, "co2-dipole", "dipole"),
    "co2-energy": (CO2, "co2-energy", "energy"),
    "water-dipole": (WATER, "water-dipole", "dipole"),
    "water-dipole-2": (WATER, "water-dipole-2", "dipole"),
    "molecular dipole": (MIXTURE, {"size": "molecular", "degree": 3, "blocks": 2}, "dipole"),
    "molecular energy": (MIXTURE, {"size": "molecular", "degree": 1}, "energy"),
    "two tables": (("H2O", "CO2", "H2O"), {"size": "molecular"}, "dipole"),
    "environment dipole": (MIXTURE, {"size": "environment", "blocks": 2}, "dipole"),
    "environment energy": (MIXTURE, {"size": "environment", "degree": 3}, "energy"),
}
# Each case runs in e3nn, on the CPU's kernels, and on those of the GPU.
ENGINES = [
    pytest.param((name, backend), id=f"{name}, {backend}", marks=marks)
    for name in CASES
    for backend, marks in (("torch", ()), ("auto", ()), ("warp", pytest.mark.slow))
    if name != "two tables" or backend == "auto"
]


class Case(NamedTuple):
    atoms: object
    source: object
    output: str
    backend: str
    table: bool

    def on(self, atoms):
        module = tc.load_surface(self.source, atoms, self.output)
        module.backend = Backend(self.backend)
        return module

    def value(self, atoms):
        return self.on(atoms)(bohr(atoms))

    def assert_close(self, first, second):
        # Two tables of one molecule may take its ends in different order.
        tolerance = 10 * VALUE_TOLERANCE if self.table else 1e-10
        torch.testing.assert_close(first, second, rtol=0, atol=tolerance)


@pytest.fixture(scope="module", params=ENGINES)
def case(request, tmp_path_factory):
    (names, source, output), backend = CASES[request.param[0]], request.param[1]
    table = backend == "auto" and names not in (WATER, MIXTURE)
    atoms = liquid(*names, edge=6.3 if names is WATER else 8.0, shake=0.02)
    if isinstance(source, dict):
        source = untrained(tmp_path_factory.mktemp("model") / "m.safetensors", atoms, **source)
    return Case(atoms, source, output, backend, table)


@pytest.fixture(scope="module")
def module(case):
    module = case.on(case.atoms)
    kernel, _ = module.backend.surface_kernel(module)
    assert (kernel is None, isinstance(kernel, Table)) == (case.backend == "torch", case.table)
    assert not case.table or not kernel.sums(bohr(case.atoms)[None]).outside.any()
    return module


def test_the_suite_covers_every_shipped_surface():
    shipped = {path.stem for path in (ROOT / "models").glob("*.safetensors")}
    here = {"co2-dipole", "co2-energy", "water-dipole", "water-dipole-2"}
    assert here <= set(CASES)
    assert shipped == here | {"water-polarizability"}  # which test_polarizability.py covers
    assert all((ROOT / "models" / f"{name}.md").exists() for name in shipped)


def test_its_values_and_gradients_are_those_of_e3nn(case, module):
    """With torch as the backend, this compares two ways to differentiate."""
    plain, positions = case._replace(backend="torch").on(case.atoms), bohr(case.atoms)
    case.assert_close(module(positions), plain(positions))
    found = torch.autograd.functional.jacobian(module, positions)
    tolerance = GRADIENT_TOLERANCE if case.table else 1e-11
    torch.testing.assert_close(found, torch.func.jacrev(plain)(positions), rtol=0, atol=tolerance)


@pytest.mark.parametrize("sign", [1, -1], ids=["rotation", "inversion"])
def test_it_turns_with_the_box(case, module, sign):
    matrix, turned = sign * Rotation.random(random_state=3).as_matrix(), case.atoms.copy()
    turned.positions, turned.cell = turned.positions @ matrix.T, turned.cell.array @ matrix.T
    before = module(bohr(case.atoms))
    assert before.abs().max() > 1e-3
    expected = torch.tensor(matrix) @ before if case.output == "dipole" else before
    case.assert_close(case.value(turned), expected)


def test_translation_and_wrapping_change_nothing(case, module):
    positions = bohr(case.atoms)
    images = np.random.default_rng(0).integers(-9, 9, (len(positions), 3))
    scattered = positions + torch.tensor(images @ case.atoms.cell.array * tc.units.ANGSTROM)
    for moved in (positions + torch.tensor([277.0, -31.0, 5.5]), scattered):
        case.assert_close(module(moved), module(positions))
    wrapped = case.atoms.copy()
    wrapped.wrap()
    assert np.abs(wrapped.positions - case.atoms.positions).max() > 1
    case.assert_close(case.value(wrapped), module(positions))


def test_the_order_of_the_atoms_changes_nothing(case, module):
    shuffled = case.atoms[np.random.default_rng(1).permutation(len(case.atoms))]
    case.assert_close(case.value(shuffled), module(bohr(case.atoms)))


def test_twice_the_cell_gives_twice_the_value(case, module):
    case.assert_close(case.value(case.atoms.repeat((2, 1, 1))), 2 * module(bohr(case.atoms)))


def test_a_batch_is_its_boxes_also_in_chunks(case, module, monkeypatch):
    noise = torch.randn(2, 3, len(case.atoms), 3, generator=torch.Generator().manual_seed(0))
    batch = (bohr(case.atoms) + 0.005 * noise).requires_grad_()
    each = torch.stack([module(box) for box in batch.flatten(0, 1)]).unflatten(0, (2, 3))
    gradient = torch.autograd.grad(each.sum(), batch)
    for chunk, kept in ((1000, 10**6), (1, 10**6), (1, 0)):
        monkeypatch.setattr(surface, "_CHUNK_ATOMS", {"cpu": chunk})
        monkeypatch.setattr(surface, "_MOST_ATOMS_KEPT", kept)
        monkeypatch.setattr("torchcav.learned.network._EDGES_IN_PIECE", 40)
        case.assert_close(together := module(batch), each)
        case.assert_close(torch.autograd.grad(together.sum(), batch), gradient)


def test_first_and_second_derivatives_match_differences(case, module):
    positions = bohr(case.atoms).requires_grad_()
    options = {"atol": 1e-6, "rtol": 1e-4, "eps": 1e-5, "fast_mode": True}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(module, positions, **options)
        assert torch.autograd.gradgradcheck(module, positions, **options)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # within torch
def test_torch_func_gives_the_same_hessian(case, module):
    positions = bohr(case.atoms)
    direction = torch.randn(positions.shape, generator=torch.Generator().manual_seed(0)).double()
    _, expected = torch.autograd.functional.vhp(lambda x: module(x).sum(), positions, direction)
    along = torch.func.hessian(lambda t: module(positions + t * direction).sum())
    found = along(torch.zeros((), dtype=torch.float64))
    assert found.item() == pytest.approx((expected * direction).sum().item(), rel=1e-3)


def test_it_is_smooth_where_a_pair_crosses_the_cutoff(case):
    """Two molecules part; for a molecular model, the two halves of one."""
    atoms = case.atoms.copy()
    atoms.cell, atoms.pbc = np.zeros(3), False
    first, second = case.on(atoms).structure.members[:2]
    shape = read_surface(case.source).description.architecture
    if shape.size == "molecular":
        first, second = first[:-1], first[-1:]
    module, positions = case.on(atoms[first + second]), bohr(atoms[first + second])
    distances = torch.cdist(positions[: len(first)], positions[len(first) :])
    i, j = divmod(int(distances.argmin()), len(second))
    positions[len(first) :] += positions[i] - positions[len(first) + j].clone()
    axis = torch.zeros_like(positions)
    axis[len(first) :, 0] = 1.0

    def derivatives(distance):
        along = torch.tensor(distance, dtype=torch.float64, requires_grad=True)
        found = [module(positions + along * axis).sum()]
        for _ in range(2):
            found += torch.autograd.grad(found[-1], along, create_graph=True)
        return torch.stack(found).detach()

    inside, outside, near = (derivatives(shape.cutoff + step) for step in (-1e-7, 1e-7, -1.0))
    assert (near - outside).abs().min() > 1e-6
    assert ((inside - outside).abs() < 1e-4 * (near - outside).abs()).all()


def test_saving_and_loading_keeps_every_bit(case, module, tmp_path):
    trained, positions = read_surface(case.source), bohr(case.atoms)
    content = surface_content(trained.description, module.network.state_dict(), trained.seen)
    (tmp_path / "model.safetensors").write_bytes(content)
    assert torch.equal(case._replace(source=tmp_path).value(case.atoms), module(positions))
    assert torch.equal(copy.deepcopy(module)(positions), module(positions))


def test_every_molecule_is_neutral(case, module):
    if case.output == "energy":
        with pytest.raises(tc.InputError, match="no Born charges"):
            module.born_charges(bohr(case.atoms))
        return
    charges = module.born_charges(bohr(case.atoms))
    jacobian = torch.func.jacrev(module)(bohr(case.atoms))
    torch.testing.assert_close(charges, jacobian.transpose(0, 1), rtol=0, atol=GRADIENT_TOLERANCE)
    # Carried far from the others, a charged molecule would take a dipole with it.
    apart = case.atoms.copy()
    apart.cell, apart.pbc = np.zeros(3), False
    apart.positions[module.structure.members[0]] += 50
    own = case.on(apart).born_charges(bohr(apart))[module.structure.members[0]]
    assert own.abs().max() > 0.05 and own.sum(0).abs().max() < 1e-10


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e200])
def test_a_lost_atom_spoils_its_box_and_no_other(case, module, bad):
    batch = bohr(case.atoms).repeat(2, 1, 1)
    batch[0, 1, 2] = bad
    values = module(batch)
    assert values[0].isnan().all()
    case.assert_close(values[1], module(batch[1]))


def test_single_precision_is_close(case, module):
    single, positions = copy.deepcopy(module), bohr(case.atoms) + 300
    single.precision = torch.float32
    torch.testing.assert_close(single(positions), module(positions), rtol=1e-5, atol=2e-5)


@pytest.mark.cuda
def test_it_gives_the_same_on_a_gpu(case, module):
    moved = copy.deepcopy(module).cuda()
    case.assert_close(moved(bohr(case.atoms).cuda()).cpu(), module(bohr(case.atoms)))


@pytest.mark.parametrize("name", ["co2-dipole", "co2-energy"])
def test_the_table_is_the_network_over_the_whole_range_and_beyond(name):
    frames = read(CO2_DATA / "train.xyz", ":")
    straight = torch.tensor([[[0, 0, 0], [0, 0, 2.2], [0, 0, -2.1]]], dtype=torch.float64)
    positions = torch.cat((torch.stack(list(map(bohr, frames))), straight, 1.5 * straight))
    module, found = tc.load_surface(name, frames[0]), []
    assert module.backend.surface_kernel(module)[0].sums(positions).outside.tolist() == [
        False
    ] * 241 + [True]
    direction = torch.randn(positions.shape, generator=torch.Generator().manual_seed(0)).double()
    for module.backend in (Backend("auto"), Backend("torch")):
        place = positions.clone().requires_grad_()
        values = module(place)
        (gradient,) = torch.autograd.grad(values.sum(), place, create_graph=True)
        (second,) = torch.autograd.grad(gradient, place, direction, retain_graph=True)
        (again,) = torch.autograd.grad(gradient, place, direction, create_graph=True)
        found.append((values, gradient, second, *torch.autograd.grad(again, place, direction)))
    limits = 2 * VALUE_TOLERANCE, 2 * GRADIENT_TOLERANCE, 2e-3, 1e-9
    for table, network, limit in zip(*found, limits, strict=True):
        torch.testing.assert_close(table, network, rtol=0, atol=limit)
    assert not torch.equal(found[0][0], found[1][0])


def test_the_table_follows_the_weights_and_gives_way_to_their_gradient():
    atoms = liquid(*CO2)
    module, positions = tc.load_surface("co2-dipole", atoms), bohr(atoms)
    before, weight = module(positions), module.network.heads["dipole"].weight
    weight.data *= 1.1
    after = module(positions)
    assert (after - before).abs().max() > 1e-3
    with module.network.heads["dipole"].register_forward_hook(lambda *call: 0 * call[-1]):
        assert module.backend.surface_kernel(module)[0] is None
    weight.requires_grad_()
    # The dipole is linear in this weight.
    (gradient,) = torch.autograd.grad(module(positions)[0], weight)
    assert (gradient * weight).sum().item() / 11 == pytest.approx(
        (after - before)[0].item(), abs=1e-6
    )


def test_the_fused_product_is_e3nns():
    product, irreps = ChannelProduct(2, 2), o3.Irreps("3x0e + 3x1o + 3x2e")
    paths = [(a, b, n) for n, pairs in enumerate(product.paths) for a, b in pairs]
    peer = o3.TensorProduct(
        *(irreps, irreps, o3.Irreps([irreps[n] for *_, n in paths])),
        [(a, b, k, "uuu", False) for k, (a, b, _) in enumerate(paths)],
    )
    factors = torch.randn(2, 9, 3, 5, generator=torch.Generator().manual_seed(0))

    def flat(parts):  # [2l + 1, channel, atom] each → e3nn's [atom, channel × (2l + 1)]
        return torch.cat([part.permute(2, 1, 0).flatten(1) for part in parts], 1)

    expected = peer(*(flat(factor.split([1, 3, 5])) for factor in factors))
    torch.testing.assert_close(flat(product(*factors)), expected)


@pytest.mark.parametrize("rows", [0, 20, 500])
def test_tiled_sums_are_plain_sums(rows):
    generator = torch.Generator().manual_seed(0)
    first, second = torch.randn(2, rows, 4, dtype=torch.float64, generator=generator)
    group = torch.randint(9, (rows,), generator=generator)
    members = torch.nn.functional.one_hot(group, 11).double()
    expected = torch.einsum("rg,rm,rn->gmn", members, first, second)
    torch.testing.assert_close(aggregate.outer_sum_by(first, second, group, 11), expected)


@pytest.mark.extras
def test_torch_scatter_gives_the_same_to_second_order(monkeypatch):
    atoms = liquid(*WATER, edge=6.3)
    module, real, calls, found = (
        tc.load_surface("water-dipole", atoms),
        aggregate._scatter(),
        [],
        [],
    )
    module.backend = Backend("torch")
    assert real.__module__.startswith("torch_scatter")
    for scatter in (lambda *a, **k: calls.append(1) or real(*a, **k), None):
        monkeypatch.setattr(aggregate, "_scatter", lambda scatter=scatter: scatter)
        positions = bohr(atoms).requires_grad_()
        charges = module.born_charges(positions)
        second = torch.autograd.grad(charges.square().sum(), positions)
        found.append((module(positions), charges, *second))
    assert calls
    torch.testing.assert_close(*found)


@pytest.mark.extras
def test_torch_scatter_works_under_vmap():
    assert aggregate._scatter()
    rows = torch.arange(6.0).view(2, 3)
    sums = torch.vmap(lambda x: aggregate.sum_by(x, torch.tensor([1, 0, 1]), 2))(rows)
    assert sums.tolist() == [[1, 2], [4, 8]]


def test_a_broken_torch_scatter_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "torch_scatter.py").write_text("raise OSError('undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torch_scatter", raising=False)
    with pytest.warns(UserWarning, match="not used: undefined symbol"):
        assert aggregate._scatter.__wrapped__() is None


def test_co2_matches_pyscf_on_geometries_that_it_never_saw():
    keys = {"born_key": "pbe0_born", "born_unit": "e", "born_order": "dipole-first"}
    errors = tc.evaluate("co2-dipole", CO2_DATA / "test.xyz", **keys)
    assert errors["frames_seen_in_training"] == 0 and errors["born_relative_rmse"] < 0.005
    for atoms in read(CO2_DATA / "test.xyz", ":"):
        exact = torch.tensor(atoms.arrays["pbe0_born"]).view(3, 3, 3)
        error = tc.load_surface("co2-dipole", atoms).born_charges(bohr(atoms)) - exact
        assert (error.norm(dim=(1, 2)) < 0.02 * exact.norm(dim=(1, 2))).all()


def test_co2_has_pyscfs_harmonic_frequencies():
    exact, atoms = json.loads((CO2_DATA / "harmonic.json").read_text()), liquid("CO2", shake=0)
    energy, positions = tc.load_surface("co2-energy", atoms), bohr(atoms)
    for _ in range(5):  # Newton's method
        hessian = torch.autograd.functional.hessian(energy, positions).reshape(9, 9)
        gradient = torch.autograd.functional.jacobian(energy, positions).flatten()
        positions = positions - (torch.linalg.pinv(hessian, atol=1e-2) @ gradient).view(3, 3)
    assert (positions[1] - positions[0]).norm() == pytest.approx(exact["bond_bohr"], abs=1e-3)
    weight = (torch.tensor(exact["masses_u"]) * tc.units.DALTON).repeat_interleave(3).rsqrt()
    found = torch.linalg.eigvalsh(weight[:, None] * hessian * weight)[-4:].sqrt()
    assert (found / tc.units.WAVENUMBER).tolist() == pytest.approx(exact["frequencies_cm"], abs=5)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("save", [torch.save, lambda x, path: path.write_bytes(pickle.dumps(x))])
def test_a_pickle_is_never_opened(save, tmp_path):
    save(Trap(tmp_path / "opened"), tmp_path / "model.safetensors")
    with pytest.raises(tc.InputError, match="pickle"):
        read_surface(tmp_path)
    assert not (tmp_path / "opened").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda header, _: header.update(format=2, novel=1), "has format 2.*Upgrade"),
        (lambda header, _: header.update(novel=1), "unknown key 'novel'"),
        (lambda header, _: header["architecture"].update(channels=9), "do not fit"),
        (lambda header, _: header["architecture"].update(channels=10**9), "channels"),
        (lambda header, _: header["atom_energies"].pop(), "one value for each element"),
        (lambda _, tensors: tensors.pop("charges"), "do not fit"),
        (lambda _, tensors: tensors["charges"].fill_(torch.nan), "charges is not finite"),
    ],
)
def test_a_spoiled_file_is_refused(spoil, message, tmp_path):
    header, tensors = unpack("surface", read_surface("co2-dipole").content, "", 1)
    spoil(header, tensors)
    (tmp_path / "model.safetensors").write_bytes(pack("surface", header, tensors))
    with pytest.raises(tc.InputError, match=message):
        tc.load_surface(tmp_path, liquid("CO2"))


def test_other_files_are_refused(tmp_path):
    foreign = safetensors.torch.save({"weight": torch.ones(1)})
    for content in (b"", b"text", foreign, read_surface("co2-dipole").content[:-9]):
        (tmp_path / "m").write_bytes(content)
        with pytest.raises(tc.InputError, match="is not a torchcav surface, or it is damaged"):
            read_surface(tmp_path / "m")
    with pytest.raises(tc.InputError, match="Did you mean 'water-dipole'"):
        read_surface("water_dipole")
