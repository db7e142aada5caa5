import pytest
import torch
from scipy import stats

from torchcav.kernels.cpu import noise as fused
from torchcav.noise import Purpose, normal, splitmix


def draw(seed=1, purpose=Purpose.ATOM_BATH, step=0, shape=(2, 2, 50, 333, 3)):
    return normal(seed, purpose, step, shape, device=torch.device("cpu"))


def test_the_generator_is_splitmix64():
    """The generator's well-known first outputs for the seed 1234567."""
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [splitmix(1234567, n) % 2**64 for n in (1, 2, 3)] == known
    on_tensors = splitmix(torch.tensor(1234567), torch.arange(1, 4))
    assert [word % 2**64 for word in on_tensors.tolist()] == known


def test_noise_is_standard_normal():
    values = draw().flatten().numpy()
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert stats.kurtosis(values) == pytest.approx(0, abs=0.04)


def test_noise_is_uncorrelated_along_every_index():
    values = draw()
    others = [draw(seed=2), draw(step=1), draw(purpose=Purpose.ATOM_MOMENTA)]
    others += [values.roll(1, axis) for axis in range(5)]
    others.append(values.flatten(3).roll(500, 3).view_as(values))  # the Box-Muller partner
    for other in others:
        for a, b in ((values, other), (values.square() - 1, other.square() - 1)):
            assert abs(torch.cosine_similarity(a.flatten(), b.flatten(), 0)) < 0.01


def test_a_box_gets_its_noise_whatever_the_batch():
    assert torch.equal(draw(shape=(1, 1, 7, 333, 3)), draw()[:1, :1, :7])


@pytest.mark.parametrize(
    "shape", [(2, 3, 50, 108, 3), (3, 1, 7, 11, 3), (1, 4, 36, 2), (1, 1, 0, 2), (1, 1, 1, 1, 3)]
)
def test_the_kernel_draws_the_same_numbers(shape):
    drawn = fused.normal(2**62 + 5, Purpose.PHOTON_BATH, 10**9, shape)
    expected = draw(2**62 + 5, Purpose.PHOTON_BATH, 10**9, shape)
    torch.testing.assert_close(drawn, expected, rtol=0, atol=1e-12)
