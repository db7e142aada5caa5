"""Every bonded style on the kernels, against plain torch."""

import pytest
import torch

from tests.support.bonded_styles import STYLES, chains, content, displaced, loaded
from tests.support.boxes import always, in_torch
from tests.support.helpers import WARP, assert_same_state, both_kernels, energy_and_forces
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels import bonded_tables
from torchcav.kernels.cpu.terms import dihedrals

pytestmark = pytest.mark.slow  # They wait for the compiler, if they are the first.
EVERYTHING = content(*STYLES.values())


def assert_equals_torch(field, positions):
    kernel, direction = kernel_of(field), positions.flip(-2).sin()

    def plain(x):
        return in_torch(field, x)

    expected = energy_and_forces(plain, positions)
    torch.testing.assert_close(kernel.energy_and_forces(positions), expected, rtol=0, atol=1e-11)
    product = torch.autograd.functional.vhp(lambda x: plain(x).sum(), positions, direction)[1]
    found = kernel.hessian_vector_product(positions, direction)
    torch.testing.assert_close(found, product, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", STYLES)
def test_each_style_alone_equals_torch_on_the_cpu_s_kernel(name, tmp_path):
    field = loaded(content(STYLES[name]), tmp_path, 12).force_field
    assert_equals_torch(field, displaced(12))


@pytest.mark.parametrize(
    ("backend", "method", "count"),
    [
        ("auto", "all_pairs", 13),
        ("auto", "all_pairs", 16),  # in quarters
        ("auto", "clusters", 19),
        pytest.param("warp", "all_pairs", 19, marks=WARP.marks),
    ],
)
def test_all_styles_together_equal_torch(backend, method, count, tmp_path):
    with always(method):
        field = loaded(EVERYTHING, tmp_path, count, backend=backend).force_field
        box = displaced(count)
        assert_equals_torch(field, torch.stack((box, -box, 1.1 * box)))
        if backend == "auto":
            chosen = kernel_of(field).method(3)
            assert getattr(chosen, "lanes_per_box", None) == {13: 1, 16: 4, 19: None}[count]


@both_kernels
def test_planar_and_straight_molecules_equal_torch(kernels, tmp_path):
    shapes = (110, 120, 0), (110, 120, 180), (180, 120, 30), (110, 180, 30), (180, 180, 0)
    smooth = [
        x for name, x in STYLES.items() if not name.endswith(("planar improper", "trans improper"))
    ]
    smooth.remove(STYLES["unsigned improper"])  # These have a kink at one of the planar shapes.
    field = loaded(content(*smooth), tmp_path, len(shapes), backend=kernels).force_field
    assert_equals_torch(field, chains(*shapes).round(decimals=12))
    for word, shape in zip(("planar", "trans"), shapes, strict=False):
        minimum = [x for name, x in STYLES.items() if word in name]
        field = loaded(content(*smooth, *minimum), tmp_path, 1, backend=kernels).force_field
        assert_equals_torch(field, chains(shape).round(decimals=12))
    assert dihedrals.STRAIGHT == bonded_tables.STRAIGHT


@both_kernels
def test_a_trajectory_and_its_gradients_equal_those_of_torch(kernels, tmp_path):
    found = []
    for backend in ("torch", kernels):
        sim = loaded(EVERYTHING, tmp_path, 3, backend=backend)
        if not found:
            positions = displaced(3)[None, None, None]
            bare = loaded(content(), tmp_path, 3, backend=backend)  # The terms are at odds.
            start = bare.initial_state().replace(positions=positions)
        end = sim.rollout(start, 5)[0]
        assert backend == "torch" or sim.backend()["step"] == "fused"
        assert backend == "torch" or "torch" not in sim.backend()["forces"]
        terms = [term for term in sim.force_field.terms().values() if hasattr(term, "ATOMS")]
        free = [x.requires_grad_() for term in terms if len(term.atoms) for x in term.parameters()]
        free.append(positions.clone().requires_grad_())
        last = sim.rollout(start.replace(positions=free[-1]), 5)[0]
        found.append((end, torch.autograd.grad(last.momenta.square().sum(), free)))
    assert_same_state(found[0][0], found[1][0], 1e-10)
    torch.testing.assert_close(found[0][1], found[1][1], rtol=1e-8, atol=1e-9)


def test_a_hook_on_any_form_keeps_its_energy(tmp_path):
    field, positions = loaded(EVERYTHING, tmp_path, 3).force_field, displaced(3)
    expected = energy_and_forces(field, positions)
    for term in field.terms().values():
        if hasattr(term, "ATOMS"):
            term.register_forward_hook(lambda _, __, energy: 2 * energy)
    found = energy_and_forces(field, positions)
    torch.testing.assert_close(found, [2 * x for x in expected], rtol=0, atol=1e-11)
