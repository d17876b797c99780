"""`restore` on pictures as people have them: any range, layout, file, noise, size and operator."""

import io
import itertools
import math
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import torchprox as tp
from benchmarks import _imaging
from torchprox._core.fusion import fusing
from torchprox.priors import Denoiser, Generator
from torchprox.problems import restore
from torchprox.problems._imaging import networks
from torchprox.problems._imaging.fourier_admm import _variation_pass
from torchprox.problems._imaging.measurements import UNBOUNDED, Measurements


def psnr(x, clean):
    return float(-10 * (x - clean).abs().square().mean().log10())


def scene(side=48, channels=3):
    """Shaded discs that overlap."""
    i, j = torch.meshgrid(*[torch.linspace(0, 1, side)] * 2, indexing="ij")
    image = (0.4 + 0.2 * i).expand(channels, side, side)
    for a, b, r, light in torch.rand(10, 4):
        colour = 0.1 + 0.6 * light + 0.15 * torch.rand(channels, 1, 1) + 0.1 * j
        image = torch.where((i - a).hypot(j - b) < 0.1 + 0.2 * r, colour, image)
    return image[None]


def as_file(x, kind="JPEG", **options):
    file = io.BytesIO()
    Image.fromarray((x[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze().numpy()).save(
        file, kind, **options
    )
    return Image.open(file)


def reread(x, *kind, **options):
    return torch.tensor(np.atleast_3d(as_file(x, *kind, **options))).permute(2, 0, 1)[None] / 255


def by_variation(x, sigma):
    """A denoiser for pixels in [0, 1], and no others."""
    return tp.penalties.TotalVariation2d(0.9 * sigma, coupled=True, tol=1e-2).prox(x.clamp(-0.5, 1.5)).clamp(0, 1)


def grainy(x):
    noise = tp.nn.Blur(0.8)(torch.randn_like(x))
    return x + 0.04 * noise / noise.std()


NOISES = {
    "white": lambda x: x + 0.04 * torch.randn_like(x),
    "light": lambda x: x + 0.003 * torch.randn_like(x),
    "correlated": grainy,
    "grey": lambda x: x + 0.04 * torch.randn_like(x[:, :1]),
    "PNG": lambda x: reread(x + 0.02 * torch.randn_like(x), "PNG"),
    "JPEG": lambda x: reread(x + 0.02 * torch.randn_like(x), quality=90),
}
RANGES = (0, 1), (-1, 1), (0, 255), (-2.1, 2.6), (300, 301), (0, 4095), (0, 1e-3)
LAYOUTS = {
    "NCHW": lambda x: x,
    "NHWC": lambda x: x.permute(0, 2, 3, 1),
    "alone": lambda x: x[0].permute(1, 2, 0).squeeze().numpy(),
}


@pytest.mark.mostly_slow(every=4)
@pytest.mark.parametrize("seed", range(84))
def test_the_result_is_never_worse_than_the_input(seed):
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    damage, turn = list(NOISES.values())[seed % 6], list(LAYOUTS.values())[random.integers(3)]
    (black, white), is_blurred = RANGES[seed % 7], random.random() < 0.5
    prior = Denoiser(by_variation) if random.random() < 0.3 else None
    whole = scene(72, random.choice([1, 3]))
    clean, y = (x[..., 4:-4, 4:-4] for x in (whole, tp.nn.Blur(1.2)(whole) if is_blurred else whole))
    clean, y = (turn(black + (white - black) * x) for x in (clean, damage(y)))
    result = restore(y, tp.nn.Blur(1.2) if is_blurred else None, prior)
    assert result.converged and result.x.shape == y.shape
    assert psnr(result.x, torch.as_tensor(clean)) >= psnr(torch.as_tensor(y), torch.as_tensor(clean))


@pytest.mark.parametrize("name", ["white", "correlated", "grey"])
def test_the_size_of_the_noise_is_found(name):
    y = NOISES[name](clean := scene(128))
    assert float(restore(y).noise) == pytest.approx(float((y - clean).std()), rel=0.3)


@pytest.mark.parametrize("quality", [75, 95])
def test_a_blurred_jpeg_gains(quality, data):
    clean, blur = _imaging.pictures(SimpleNamespace(data=data, device="cpu"), "kodak", [22]), tp.nn.Blur(1.5)
    y = reread(blur(clean) + 0.01 * torch.randn_like(clean), quality=quality)
    assert psnr(restore(y, blur).x, clean) > psnr(y, clean) + 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["5dmark3_iso3200_2", "d800_iso6400_1"])
def test_the_noise_of_a_camera_is_removed(name, data):
    y, clean = (Image.open(data / "camera" / f"{name}_{kind}.png").convert("RGB") for kind in ("real", "mean"))
    before, clean = torch.tensor(np.array(y)), torch.tensor(np.array(clean))
    prior = Denoiser(_imaging.ffdnet(SimpleNamespace(data=data, device="cpu")), evaluations=1)
    gains = [psnr(restore(y, prior=own).x, clean) - psnr(before.float(), clean) for own in (None, prior)]
    assert gains[0] > 1 and gains[1] > 2.5


@pytest.mark.parametrize("index", [0, 4, 12, 17])
def test_fine_texture_is_not_taken_for_noise(index, data):
    clean = _imaging.pictures(SimpleNamespace(data=data, device="cpu"), "kodak", [index]).mean(1, keepdim=True)
    y = clean + 0.004 * torch.randn_like(clean)
    assert psnr(restore(y).x, clean) > psnr(y, clean) - 0.1


def test_the_default_bounds_are_those_of_the_unit_range_if_that_fits():
    clean, sensing = (3 * scene(16, 1) - 1).clamp(0, 1), tp.nn.CompressedSensing(120, (1, 16, 16))
    for operator in (nn.Identity(), tp.nn.Blur(1.0), sensing, lambda x: torch.fft.fft2(x, norm="ortho")):
        y = operator(clean) + 0.03 * torch.randn_like(operator(clean))
        found, bounded = (restore(y, operator, None, 0.03, shape=clean.shape, bounds=own).x for own in ("auto", (0, 1)))
        assert torch.equal(found, bounded)


@pytest.mark.parametrize("scale", [-2.0, 40.0, 1j])
def test_another_range_is_found_through_any_operator(scale):
    clean, lines = scale * scene(24, 1), (torch.rand(24) < 0.5) | (torch.fft.fftfreq(24).abs() < 0.15)

    def scan(x):
        return lines * torch.fft.fft2(x, norm="ortho")

    result = restore(
        scan(clean) + 0.01 * abs(scale) * lines * torch.randn_like(scan(clean)), scan, noise=0.01 * abs(scale)
    )
    assert psnr(result.x / scale, clean / scale) > 30


def test_a_picture_of_pillow_comes_back_in_its_layout_and_units():
    picture = as_file(scene() + 0.05 * torch.randn(1, 3, 48, 48), "PNG")
    x = restore(picture, prior=Denoiser(by_variation)).x
    expected = restore(torch.tensor(np.array(picture)).permute(2, 0, 1)[None] / 255, prior=Denoiser(by_variation)).x
    assert_close(x.permute(2, 0, 1)[None] / 255, expected, atol=2e-3, rtol=0)


def test_a_denoiser_gets_its_own_range():
    y = scene() + 0.05 * torch.randn(1, 3, 48, 48)
    signed = Denoiser(lambda x, sigma: 2 * by_variation((x + 1) / 2, sigma / 2) - 1, range=(-1, 1))
    assert_close(restore(y, None, signed, 0.05).x, restore(y, None, Denoiser(by_variation), 0.05).x, atol=2e-3, rtol=0)


@pytest.mark.parametrize("operator", [None, tp.nn.Blur(1.0)])
@pytest.mark.parametrize("prior", [None, Denoiser(by_variation)])
def test_nan_marks_a_missing_pixel(operator, prior):
    clean = scene(32)
    y = (operator(clean) if operator else clean) + 0.01 * torch.randn_like(clean)
    assert psnr(restore(y.where(torch.rand(32, 32) < 0.7, math.nan), operator, prior).x, clean) > 27


KERNEL = torch.tensor([[0.0, 1, 0, 0, 0], [0, 2, 1, 0, 0], [0, 1, 3, 1, 0], [0, 0, 1, 2, 2], [0, 0, 0, 0, 1]]) / 15


def convolved(x, mode="constant", ends=2, stride=1):
    return F.conv2d(
        F.pad(x, [ends] * 4, mode).flatten(0, 1)[:, None], KERNEL[None, None].to(x), stride=stride
    ).unflatten(0, x.shape[:2])[:, :, 0]


CONVOLUTIONS = {
    "zeros": convolved,
    "mirrored": lambda x: convolved(x, "reflect"),
    "ring": lambda x: convolved(x, "circular"),
    "valid": lambda x: convolved(x, ends=0),
    "strided": lambda x: convolved(x, "replicate", stride=2),
    "tiles": tp.nn.Downsample(2),
}


@pytest.mark.mostly_slow(every=5)
@pytest.mark.parametrize("name", CONVOLUTIONS)
@pytest.mark.parametrize("prior", [None, Denoiser(by_variation)])
def test_a_convolution_is_recognized_and_solved(name, prior):
    clean, operator = F.interpolate(scene(50), 100, mode="bilinear"), CONVOLUTIONS[name]
    y = operator(clean) + 0.005 * torch.randn_like(operator(clean))
    assert Measurements.of(y, operator, 0 * clean, UNBOUNDED).convolution is not None
    result = restore(y, operator, prior, 0.005, shape=clean.shape)
    general = restore(y.flatten(1), lambda x: operator(x).flatten(1), prior, 0.005, shape=clean.shape)
    inner = ..., slice(4, -4), slice(4, -4)
    assert result.converged and psnr(result.x[inner], clean[inner]) > psnr(general.x[inner], clean[inner]) - 1


def test_measurements_with_more_rows_than_the_picture():
    def operator(x):  # its middle third is a convolution
        return torch.cat([x.roll(15, -2), x, x.flip(-2)], -2)

    clean = scene(40)
    y = operator(clean) + 0.01 * torch.randn_like(operator(clean))
    assert psnr(restore(y, operator, None, 0.01, shape=clean.shape).x, clean) > 40


def test_a_blur_that_changes_across_the_picture_is_no_convolution():
    def operator(x):
        return torch.lerp(x, tp.nn.Blur(1.0)(x), torch.linspace(0.9, 1, 40))

    assert Measurements.of(operator(x := scene(40)), operator, 0 * x, UNBOUNDED).convolution is None


@pytest.mark.parametrize("name", ["zeros", "ring", "mirrored"])
def test_light_from_beyond_the_frame_is_solved_for(name):
    whole = scene(56)
    clean, y = whole[..., 8:-8, 8:-8], convolved(whole)[..., 8:-8, 8:-8]
    assert psnr(restore(y + 0.002 * torch.randn_like(y), CONVOLUTIONS[name]).x, clean) > psnr(y, clean) + 8


def test_a_small_picture_gains_from_the_operator_s_own_border_if_it_was_made_so():
    clean, operator = scene(32), CONVOLUTIONS["mirrored"]
    y = operator(clean) + 0.003 * torch.randn_like(clean)
    general = restore(y.flatten(1), lambda x: operator(x).flatten(1), noise=0.003, shape=clean.shape)
    assert psnr(restore(y, operator, noise=0.003).x, clean) > psnr(general.x, clean) - 0.2


@pytest.mark.parametrize("is_blurred", [False, True])
def test_the_fft_solver_against_cvxpy(is_blurred, both_paths):
    """Its weight and the pixels beyond the frame are taken over, so that both solve one problem."""
    clean, operator = scene(12, 1).double(), CONVOLUTIONS["valid"] if is_blurred else nn.Identity()
    y = operator(clean) + 0.05 * torch.randn_like(operator(clean))
    result = restore(y, operator, noise=0.05, shape=clean.shape, bounds=(0.3, 0.7), tol=1e-6, max_iter=2000)
    x, matrix = cp.Variable((12, 12)), operator(torch.eye(144).double().view(144, 1, 12, 12)).flatten(1).T.numpy()
    across, down = cp.hstack([cp.diff(x, axis=1), np.zeros((12, 1))]), cp.vstack([cp.diff(x), np.zeros((1, 12))])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(across, order="C"), cp.vec(down, order="C")]), axis=0))
    cost = cp.sum_squares(matrix @ cp.vec(x, order="C") - y.flatten().numpy()) / 2 + float(result.weight) * variation
    best = cp.Problem(cp.Minimize(cost), [x >= 0.3, x <= 0.7]).solve(cp.CLARABEL)
    x.value = result.x[0, 0].numpy()
    assert cost.value == pytest.approx(best, rel=1e-4) == result.objective


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("slices", [1, 4])
def test_the_fused_passes_agree(slices, compiled):
    x, state, thresholds = (
        torch.randn(2, 3, slices, 7, 9),
        torch.randn(2, 2 + (slices > 1), 3, slices, 7, 9),
        torch.tensor([0.5, 3]),
    )
    found = tp._kernels.run("pictures.variation_pass", x, own := state.clone(), thresholds, 1.8)
    with fusing(compiled):
        assert_close((*found, own), (*_variation_pass(x, state, thresholds, 1.8), state), atol=1e-4, rtol=1e-4)


def test_a_large_picture_takes_its_weight_from_crops_and_calls_its_operator_a_few_times():
    clean, calls = F.interpolate(scene(80), 400, mode="bilinear"), []
    y = tp.nn.Blur(2.0)(clean) + 0.02 * torch.randn_like(clean)
    result = restore(y, lambda x: calls.append(0) or tp.nn.Blur(2.0)(x))
    assert result.converged and len(calls) < 12 and psnr(result.x, clean) > psnr(y, clean) + 6


def test_a_blur_of_a_large_picture_is_that_of_its_matrices():
    blur, x = tp.nn.Blur(1.5), torch.rand(2, 300, 333)
    down, across = blur.separable_factors(x)
    assert_close(blur(x), down @ x @ across.T)


@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
def test_no_time_still_gives_a_better_picture():
    clean, blur = scene(), tp.nn.Blur(1.5)
    y = blur(clean) + 0.02 * torch.randn_like(clean)
    assert psnr(restore(y, blur, time_limit=0).x, clean) > psnr(y, clean)


@pytest.mark.parametrize("turn", [lambda x: x, lambda x: x.movedim(1, -1), lambda x: x.movedim(1, 2)])
@pytest.mark.parametrize("operator", [None, pytest.param(lambda x: x + 0.1 * x.flip(2), marks=pytest.mark.slow)])
def test_a_volume_or_a_video_is_smoothed_along_its_depth(turn, operator):
    clean = scene(24)[:, :, None].expand(-1, -1, 10, -1, -1)
    measure = operator or torch.clone
    y = measure(turn(clean)) + 0.1 * torch.randn_like(turn(clean))
    flat = restore(clean[0].transpose(0, 1) + 0.1 * torch.randn(10, 3, 24, 24), noise=0.1).x
    assert psnr(restore(y, operator, noise=0.1).x, turn(clean)) > psnr(flat, clean[0].transpose(0, 1)) + 1.5


def test_a_network_is_padded_and_runs_on_tiles(monkeypatch):
    monkeypatch.setattr(networks, "TILE", 80)
    sizes = []

    def network(x, sigma):
        sizes.append(max(x.shape[-2:]))
        return tp.nn.Blur(1.0)(F.pixel_shuffle(F.pixel_unshuffle(x, 8), 8))

    for shape in (45, 61), (131, 170):
        y = 0.5 + 0.1 * torch.randn(1, 1, *shape)
        x = restore(y, None, Denoiser(network, evaluations=1), 0.1).x
        assert_close(x[..., :-4, :-4], tp.nn.Blur(1.0)(y)[..., :-4, :-4], atol=1e-3, rtol=0)
    assert max(sizes) <= 80


def test_a_denoiser_of_upright_pictures_sees_no_others():
    mean = scene(80)
    clean = mean + 0.02 * torch.randn_like(mean)
    y = clean + 0.1 * torch.randn_like(clean)

    def posterior_mean(x, sigma):
        return mean + (x - mean) * 0.02**2 / (0.02**2 + sigma**2)

    assert_close(restore(y, None, Denoiser(posterior_mean), 0.1).x, posterior_mean(y, 0.1).clamp(0, 1))


@pytest.mark.parametrize(
    "options", [{"prior": Denoiser(lambda x, sigma: 0 * x), "operator": tp.nn.Blur(0.5)}, {"bounds": (0, 0.5)}]
)
def test_a_result_far_from_its_measurements_has_not_converged(options):
    with pytest.warns(tp.ConvergenceWarning, match="times the noise"):
        assert not restore(scene() + 0.01 * torch.randn(1, 3, 48, 48), noise=0.01, **options).converged


@pytest.mark.parametrize("kind", ["salt and pepper", "any value"])
@pytest.mark.parametrize("prior", [None, Denoiser(by_variation)])
def test_outliers_against_a_median_filter(kind, prior):
    clean = scene()
    wrong = torch.rand_like(clean) if kind == "any value" else torch.rand_like(clean).round()
    y = wrong.where(torch.rand_like(clean) < 0.15, clean + 0.01 * torch.randn_like(clean))
    median = max(psnr(torch.tensor(ndimage.median_filter(y, (1, 1, k, k))), clean) for k in (3, 5))
    assert psnr(restore(y, prior=prior, likelihood="l1").x, clean) > median + 1


def test_the_l1_misfit_with_a_prior_of_one_s_own():
    y, x = torch.rand(1, 1, 5, 6).double(), cp.Variable((5, 6))
    best = cp.Problem(cp.Minimize(cp.sum(cp.abs(x - y[0, 0].numpy())) + 2 * cp.sum_squares(x))).solve(cp.CLARABEL)
    assert restore(y, prior=tp.penalties.SquaredL2(4.0), likelihood="l1", tol=1e-6).objective == pytest.approx(
        best, rel=1e-5
    )


@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
@pytest.mark.mostly_slow(every=2)
@pytest.mark.parametrize(
    ("name", "prior"), itertools.product(["phase", "saturation", "gamma"], [Denoiser(by_variation), None])
)
def test_nonlinear_operators(name, prior):
    clean = scene(24)
    operator = _imaging.nonlinear_operators(clean)[name]
    y = operator(clean) + 0.02 * torch.randn_like(operator(clean))
    seen = clean < 0.6 if name == "saturation" else clean < 2
    assert psnr(restore(y, operator, prior, 0.02, shape=clean.shape).x[seen], clean[seen]) > (
        32 if name == "gamma" else 36
    )  # its inverse gives 30


class Modulated(nn.Module):
    """As in StyleGAN: a style scales a weight, the functional convolution takes it, and noise is a further latent."""

    def __init__(self):
        super().__init__()
        self.start, self.style = nn.Parameter(torch.randn(1, 4, 16, 16)), nn.Linear(3, 4)
        self.weight = nn.Parameter(torch.randn(1, 4, 3, 3))

    def forward(self, z, noise):
        return F.conv2d(
            self.start * self.style(z)[..., None, None] + 0.1 * F.interpolate(noise, 16), self.weight / 6, padding=1
        )


@pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")
def test_a_generator_with_functional_layers_two_latents_and_a_tanh():
    body = Modulated().requires_grad_(False)
    clean = (3 * body(torch.randn(2, 3), torch.randn(2, 1, 2, 2))).tanh() / 2 + 0.5
    y, prior = (
        clean + 0.1 * torch.randn_like(clean),
        Generator(lambda z, noise: (3 * body(z, noise)).tanh(), [(3,), (1, 2, 2)]),
    )
    result = restore(y, None, prior, 0.1, max_iter=150)
    assert psnr(result.x, clean) > psnr(restore(y, noise=0.1).x, clean) + 0.5
    assert [z.shape for z in result.latent] == [(2, 3), (2, 1, 2, 2)]


@pytest.mark.slow
def test_operators_of_deepinv_without_an_adjoint_and_stacked():
    physics, clean = pytest.importorskip("deepinv.physics"), scene(24, 1)
    halves = [physics.Inpainting((1, 24, 24), 0.5), physics.Downsampling((1, 24, 24), "bilinear", 2)]
    blur = physics.Blur(KERNEL[None, None], padding="valid")
    for own in (
        physics.LinearPhysics(lambda x, **_: x / 2),
        physics.Physics(lambda x, **_: x**2),
        physics.stack(*halves),
        blur,
    ):
        assert psnr(restore(own.A(clean), own, noise=0.002).x, clean) > 30
