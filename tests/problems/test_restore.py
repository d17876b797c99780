"""`restore`, with each kind of prior."""

from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.solvers.test_primal_dual import coupled_variation, deblurring
from torchprox.priors import Denoiser, Diffusion, Generator
from torchprox.problems import restore

TV = tp.penalties.TotalVariation2d


def psnr(x, clean):
    return float(-10 * (x - clean).abs().flatten(1).square().mean(1).log10().mean())


def tiles(count=2, channels=1, side=32):
    """Pictures of a few flat squares."""
    return nn.functional.interpolate(0.2 + 0.6 * torch.rand(count, channels, 4, 4), side)


@pytest.fixture
def imaging(data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    import _peers

    from benchmarks import _imaging

    options = SimpleNamespace(data=data, device="cpu")
    return SimpleNamespace(**vars(_imaging), options=options, tuned=_peers.tuned_total_variation)


def test_an_operator_as_the_prior_keeps_its_weight():
    blur, y, optimum = deblurring()
    result = restore(y, blur, TV(0.02, coupled=True), 0.1, tol=1e-6)
    assert result.objective == pytest.approx(optimum, rel=1e-6) and result.bound <= optimum + 1e-7


def test_a_prior_that_is_not_convex():
    y = torch.tensor([[0.9, 0.1, 0.5, 0.2]])
    assert_close(restore(y, prior=tp.sets.Sparse(2), noise=0.1).x, torch.tensor([[0.9, 0, 0.5, 0]]), atol=1e-3, rtol=0)


def test_the_poisson_likelihood():
    y, u = torch.poisson(3 * torch.rand(1, 1, 5, 6)).double(), cp.Variable((5, 6))
    counts = y[0, 0].numpy()
    cp.Problem(cp.Minimize(cp.sum(u - cp.multiply(counts, cp.log(u))) + 0.3 * coupled_variation([u]))).solve("CLARABEL")
    result = restore(y, prior=TV(0.3), bounds=(0, 20), likelihood="poisson", tol=1e-7)
    assert_close(result.x[0, 0], torch.tensor(u.value), atol=2e-3, rtol=0)
    assert result.noise == 1


def test_counts_need_no_settings():
    clean = tiles()
    y = torch.poisson(20 * clean) / 20
    result = restore(y, likelihood="poisson")
    assert_close(result.noise, torch.full((2,), 0.05))
    assert psnr(result.x, clean) > max(psnr(TV(w).prox(y, 1.0), clean) for w in (0.15, 0.25)) - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("task", ["denoise", "blur", "mask"])
def test_the_noise_of_each_image_is_estimated(task):
    A = {"denoise": nn.Identity(), "blur": tp.nn.Blur(1.0), "mask": tp.nn.Inpaint(torch.rand(2, 1, 32, 32) < 0.5)}[task]
    clean, levels = tiles(), torch.tensor([0.03, 0.1])
    result = restore(A(clean) + levels[:, None, None, None] * torch.randn_like(clean), A)
    assert_close(result.noise, levels, rtol=0.25, atol=0)


def test_noise_that_differs_by_pixel_is_used():
    clean, levels = tiles(), torch.where(torch.rand(32, 32) < 0.5, 0.02, 0.3)
    y = clean + levels * torch.randn_like(clean)
    assert psnr(restore(y, noise=levels).x, clean) > psnr(restore(y, noise=levels.square().mean().sqrt()).x, clean) + 3


def test_the_units_do_not_matter():
    clean, blur = tiles(1, 3, 16), tp.nn.Blur(1.0)
    y = blur(clean) + 0.02 * torch.randn_like(clean)
    scaled = restore(255e3 * y, lambda x: 1e3 * blur(x), noise=255e3 * 0.02, bounds=(0, 255))
    assert_close(scaled.x / 255, restore(y, blur, noise=0.02).x, atol=3e-3, rtol=0)


def test_a_complex_image_from_part_of_its_spectrum():
    clean, mask = tiles(1) * torch.exp(3j * tiles(1)), torch.rand(32, 32) < 0.4
    mask[0, 0] = True

    def sampled(x):
        return mask * torch.fft.fft2(x, norm="ortho")

    result = restore(sampled(clean) + 0.01 * mask * torch.randn_like(clean), sampled, noise=0.01, bounds=None)
    assert result.x.is_complex() and psnr(result.x, clean) > 35


@pytest.mark.slow
def test_a_physics_of_deepinv_gives_the_shape_and_not_its_noise():
    physics = pytest.importorskip("deepinv.physics")
    clean = tiles(1)
    smaller = physics.Downsampling((1, 32, 32), "bilinear", 2, noise_model=physics.GaussianNoise(1.0))
    assert psnr(restore(smaller.A(clean), smaller, noise=0.0).x, clean) > 33


@pytest.mark.parametrize("shape", [(1, 16, 16), (1, 1, 16, 16)])
def test_the_shape_may_have_the_batch_dim(shape):
    clean = tiles(1, side=16)
    assert psnr(restore(tp.nn.Downsample(2)(clean), tp.nn.Downsample(2), noise=0.01, shape=shape).x, clean) > 28


def test_a_trainable_operator_is_held_fixed_with_a_message():
    layer = nn.Conv2d(1, 1, 1, bias=False)
    with pytest.warns(UserWarning, match="holds fixed"):
        result = restore(layer(tiles(1, side=8)), layer, noise=0.01)
    assert not result.x.requires_grad and layer.weight.grad is None and layer.training


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"y": 255 * torch.rand(1, 1, 8, 8), "bounds": (0, 1)}, ValueError, "too large"),
        ({"operator": tp.nn.Downsample(2)}, ValueError, "shape="),
        ({"operator": lambda x: x + torch.randn_like(x)}, ValueError, "draw no noise"),
        ({"y": torch.rand(3, 8, 8)}, ValueError, "ambiguous"),
        ({"y": torch.full((1, 1, 8, 8), torch.inf)}, ValueError, "finite"),
        ({"bounds": "unit"}, TypeError, "bounds"),
        ({"prior": lambda x, sigma: x}, TypeError, "prior must be"),
        ({"noise": torch.ones(3)}, ValueError, "noise must be"),
        ({"noise": -1.0}, ValueError, "negative"),
        ({"samples": 2}, ValueError, "Diffusion"),
        ({"bounds": (1, 0)}, ValueError, "bounds"),
        ({"y": -torch.ones(1, 1, 8, 8), "likelihood": "poisson"}, ValueError, "negative"),
        ({"prior": Denoiser(lambda x, sigma: x[..., 1:])}, ValueError, "call must return"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        restore(**{"y": torch.rand(1, 1, 8, 8), "noise": 0.1} | options)


def gaussian_model(spread, prediction):
    """The exact diffusion model of independent pixels around 1/2, and its scheduler."""
    signals = torch.linspace(1e-4, 0.02, 1000).neg().add(1).cumprod(0)

    def unet(x, t):
        signal = signals[t].view(-1, 1, 1, 1)
        clean = signal.sqrt() * 4 * spread**2 / (signal * 4 * spread**2 + 1 - signal) * x
        noise = (x - signal.sqrt() * clean) / (1 - signal).sqrt()
        velocity = signal.sqrt() * noise - (1 - signal).sqrt() * clean
        return {"epsilon": noise, "sample": clean, "v_prediction": velocity}[prediction]

    return unet, SimpleNamespace(alphas_cumprod=signals, config=SimpleNamespace(prediction_type=prediction))


@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
def test_an_exact_model_gives_the_posterior_mean(prediction):
    y = 0.5 + 0.1 * torch.randn(2, 1, 8, 8)
    result = restore(y, prior=Diffusion(*gaussian_model(0.1, prediction)), noise=torch.tensor([0.1, 0.05]))
    assert_close(result.x, 0.5 + torch.tensor([0.5, 0.8]).view(2, 1, 1, 1) * (y - 0.5), atol=5e-3, rtol=0)


def test_samples_of_an_exact_model_have_about_the_posterior_s_spread():
    mask, clean = torch.rand(16, 16) < 0.5, 0.5 + 0.1 * torch.randn(1, 1, 16, 16)
    y = mask * (clean + 0.02 * torch.randn_like(clean))
    samples = restore(y, tp.nn.Inpaint(mask), Diffusion(*gaussian_model(0.1, "epsilon")), 0.02, samples=20).samples
    spreads = samples.std(0)[0, 0]
    assert samples.shape == (20, 1, 1, 16, 16)
    assert spreads[~mask].mean() == pytest.approx(0.1, rel=0.2) and spreads[mask].mean() == pytest.approx(0.02, rel=0.3)


def test_a_denoiser_is_called_as_often_as_asked_and_in_eval_mode():
    dropout, levels, blur = nn.Dropout(0.9), [], tp.nn.Blur(1.0)

    def call(x, sigma):
        levels.append(sigma)
        return TV(sigma).prox(dropout(x), 0.5)

    y = blur(clean := tiles(1, side=16))
    result = restore(y, blur, Denoiser(call, evaluations=7), 0.01)
    assert result.evaluations == len(levels) == 7 and levels == sorted(levels, reverse=True) and dropout.training
    assert result.data_step == "separable" and psnr(result.x, clean) > psnr(y, clean) + 3


@pytest.mark.slow
def test_photographs_against_tuned_total_variation(imaging):
    clean, blur = imaging.photographs(imaging.options, 1, 32), tp.nn.Blur(1.0)
    y = blur(clean) + 0.02 * torch.randn_like(clean)
    tuned, plain = psnr(imaging.tuned(y, blur, clean), clean), psnr(restore(y, blur).x, clean)
    learned = psnr(restore(y, blur, Denoiser(imaging.ffdnet(imaging.options))).x, clean)
    assert tuned - 0.3 < plain < learned


@pytest.mark.parametrize("noise", [None, pytest.param(0.03, marks=pytest.mark.slow)])
def test_a_generator_of_other_pictures_does_no_harm(imaging, noise):
    clean = imaging.photographs(imaging.options, 2, 32).mean(1, keepdim=True)
    y = clean + 0.03 * torch.randn_like(clean)
    prior = Generator(imaging.fashion_decoder(imaging.options.data), 20, restarts=1)
    ours, plain = (restore(y, prior=own, noise=noise, max_iter=150).x for own in (prior, None))
    assert psnr(ours, clean) > max(psnr(plain, clean) - 0.15, psnr(y, clean) + 0.5)


def test_each_image_has_its_own_noise_under_a_generator():
    generator, levels = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 64)), torch.tensor([0.01, 0.05, 0.2])
    clean = generator(torch.randn(3, 4)).detach()
    y = clean + levels[:, None] * torch.randn_like(clean)
    result = tp.problems.generative_inverse(generator, y, 4, noise=1.2 * levels)
    assert (result.objective <= 1.2 * 8 * levels).all() and ((result.x - clean).norm(dim=1) < 8 * levels).all()
