"""Deviating layers, and generators and measurements as they come."""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox.problems import generative_inverse

early = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


class Conditional(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.label = nn.Linear(3, 20), nn.Embedding(5, 20)

    def forward(self, z, labels):
        return self.linear(z) + self.label(labels)


def network():
    return nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 24))


@pytest.mark.parametrize("chunk", [None, 3])
def test_each_image_has_its_own_label(chunk):
    generator, labels, z = Conditional(), torch.tensor([4, 0, 2, 1]), torch.randn(4, 3)
    result = generative_inverse(generator, generator(z, labels), 3, norm="l2", condition=labels, chunk=chunk, tol=1e-3)
    assert_close(result.latent, z, atol=0.02, rtol=0)


def test_a_closure_over_labels_is_lined_up_or_refused():
    generator, labels, z = Conditional(), torch.tensor([4, 0, 2, 1]), torch.randn(4, 3)
    y = generator(z, labels)
    assert_close(
        generative_inverse(lambda z: generator(z, labels), y, 3, norm="l2", tol=1e-3).latent, z, atol=0.02, rtol=0
    )
    with pytest.raises(ValueError, match="condition="):
        generative_inverse(lambda z: generator(z, labels[: len(z)]), y, 3, chunk=2)
    with pytest.raises(ValueError, match="a row for each of the 4"):
        generative_inverse(generator, y, 3, condition=labels[:3])


@early
def test_a_random_generator_s_image_can_be_reproduced():
    linear = nn.Linear(3, 20)

    def generator(z):
        return linear(z) + 0.1 * torch.randn(len(z), 20)

    with pytest.warns(UserWarning, match=r"manual_seed\(7\)"):
        result = generative_inverse(generator, torch.randn(2, 20), 3, seed=7, max_iter=20)
    torch.manual_seed(7)
    assert_close(generator(result.latent), result.x)


@early
@pytest.mark.parametrize("norm", ["l2", "linf", "l1"])
def test_complex_measurements(norm):
    generator, z = nn.Linear(3, 20), torch.randn(2, 3)

    def spectrum(x):
        return torch.fft.fft(x)[:, 1:5]

    result = generative_inverse(generator, spectrum(generator(z)), 3, spectrum, norm)
    assert_close(result.latent, z, atol=0.02, rtol=0)


def test_a_physics_of_deepinv_is_taken_without_its_noise():
    physics = pytest.importorskip("deepinv.physics")
    generator, z = nn.Sequential(nn.Linear(3, 64), nn.Unflatten(1, (1, 8, 8))), torch.randn(2, 3)
    hide = physics.Inpainting((1, 8, 8), 0.5, noise_model=physics.GaussianNoise(1.0))
    result = generative_inverse(generator, hide.A(generator(z)), 3, hide, "l2", tol=1e-3)
    assert_close(result.latent, z, atol=0.02, rtol=0)


def test_an_output_object():
    outputs = pytest.importorskip("transformers.modeling_outputs")
    linear, z = nn.Linear(3, 20), torch.randn(2, 3)
    result = generative_inverse(
        lambda z: outputs.ImageSuperResolutionOutput(reconstruction=linear(z)), linear(z), 3, norm="l2", tol=1e-3
    )
    assert_close(result.latent, z, atol=0.02, rtol=0)


def test_the_noise_level_ends_a_run():
    generator = network()
    y = generator(torch.randn(3, 3)) + 0.01 * torch.randn(3, 24)
    result = generative_inverse(generator, y, 3, noise=0.02)
    assert result.converged and result.iterations < 250 and (result.objective <= 0.02 * 24**0.5).all()


@early
def test_layers_by_name_leave_the_range_and_no_hook():
    generator, y = network(), 0.3 * torch.randn(2, 24)
    plain = generative_inverse(generator, y, 3, norm="l2", max_iter=100)
    named, given = (
        generative_inverse(generator, y, 3, layers=layers, noise=0.01, max_iter=100)
        for layers in (["0", "4"], [generator[0], generator[4]])
    )
    assert torch.equal(named.x, given.x) and (named.objective < 0.75 * plain.objective).all()
    assert not any(part._forward_hooks for part in generator.modules())
    for layers, message in (("9", "layers must"), (nn.ReLU(), "called once")):
        with pytest.raises(ValueError, match=message):
            generative_inverse(generator, y, 3, layers=layers)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_real_digits_come_out_better_than_by_total_variation(noise, data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    import dcgan
    from _peers import psnr, tuned_total_variation

    clean, operator = dcgan.digits(data / "mnist")[1][0][50:53], nn.Identity() if noise else tp.nn.Downsample(4)
    y = operator(clean) + noise * torch.randn_like(operator(clean))
    result = generative_inverse(dcgan.pretrained(), y, dcgan.LATENT, operator, layers="auto", noise=noise)
    assert result.converged and psnr(result.x, clean) > psnr(tuned_total_variation(y, operator, clean), clean) + 0.5
