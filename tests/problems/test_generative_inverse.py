import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from torchprox.problems import generative_inverse

pytestmark = pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning")


def linear():
    matrix = torch.randn(30, 4, dtype=torch.float64)
    return matrix, lambda z: z @ matrix.T


def least_misfit(a, y, norm):
    if norm == "l2":
        return np.linalg.norm(a @ np.linalg.lstsq(a, y)[0] - y)
    slack = np.ones((30, 1)) if norm == "linf" else np.eye(30)
    cost = np.r_[np.zeros(4), np.ones(slack.shape[1])]
    return optimize.linprog(cost, np.block([[a, -slack], [-a, -slack]]), np.r_[y, -y], bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(("norm", "order"), [("linf", torch.inf), ("l2", 2), ("l1", 1)])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_linear_generator_reaches_the_convex_optimum(norm, order, scale):
    (matrix, generator), y = linear(), torch.randn(3, 30, dtype=torch.float64)
    result = generative_inverse(lambda z: scale * generator(z), scale * y, 4, norm=norm, restarts=1)
    best = torch.tensor([least_misfit(matrix.numpy(), row.numpy(), norm) for row in y], dtype=torch.float64)
    assert_close(result.objective / scale, best, rtol=3e-3, atol=0)
    assert_close(result.x, scale * generator(result.latent))
    assert_close(result.objective, (result.x - scale * y).norm(order, 1))


@pytest.mark.parametrize("wrap", [lambda g: g, lambda g: g.forward, lambda g: lambda z: g(z)])
def test_the_generator_is_handed_back_as_it_was(wrap):
    generator = nn.Sequential(nn.Flatten(), nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 9))
    generator[3].eval()
    generator(torch.randn(5, 2, 3)).sum().backward()
    y = torch.randn(3, 9)
    before, grad, rng = copy.deepcopy(generator.state_dict()), generator[1].weight.grad.clone(), torch.get_rng_state()
    result = generative_inverse(wrap(generator), y.double().numpy(), (2, 3), max_iter=5)
    assert_close((generator.state_dict(), generator[1].weight.grad), (before, grad), rtol=0, atol=0)
    assert [part.training for part in generator] == [True, True, True, False, True]
    assert torch.equal(rng, torch.get_rng_state())
    assert_close(generator.eval()(result.latent), result.x)


def test_a_nan_spoils_only_its_own_image():
    (_, generator), y = linear(), torch.randn(3, 30, dtype=torch.float64)
    whole = generative_inverse(generator, y, 4, max_iter=30)
    y[1, 0] = torch.nan
    result = generative_inverse(generator, y, 4, max_iter=30)
    assert result.status == "nonfinite" and result.objective[1].isnan() and result.x[1].isnan().all()
    assert_close(result.x[::2], whole.x[::2])


@pytest.mark.parametrize("chunk", [2, 5, 256])
def test_a_mask_for_each_image_in_any_chunks(chunk):
    (_, generator), sizes = linear(), []
    clean, hide = generator(torch.randn(3, 4, dtype=torch.float64)), tp.nn.Inpaint(torch.rand(3, 30) < 0.5)

    def counted(z):
        sizes.append(len(z))
        return generator(z)

    result = generative_inverse(counted, hide(clean), 4, hide, "l2", restarts=2, chunk=chunk, tol=2e-3)
    assert result.converged and max(sizes) <= chunk
    assert_close(result.x, clean, atol=0.03, rtol=0)


def test_a_set_on_the_latent_and_a_sparse_deviation():
    matrix, generator = linear()
    y = generator(torch.randn(2, 4, dtype=torch.float64))
    boxed = generative_inverse(generator, y, 4, norm="l2", prox=tp.sets.Box(-0.2, 0.2))
    assert_close(boxed.latent[0].numpy(), optimize.lsq_linear(matrix, y[0], (-0.2, 0.2)).x, atol=5e-3, rtol=0)
    y[:, 7] += 5
    result = generative_inverse(generator, y, 4, norm="l2", deviation=tp.sets.Sparse(1))
    assert result.deviation.nonzero().tolist() == [[0, 7], [1, 7]] and result.objective.max() < 0.05


def test_the_measurement_operators():
    x = torch.randn(2, 1, 20, 20, dtype=torch.float64)
    expected = ndimage.gaussian_filter(x.numpy(), 1.0, axes=(2, 3), truncate=6)
    assert_close(tp.nn.Blur(1.0)(x)[..., 6:-6, 6:-6].numpy(), expected[..., 6:-6, 6:-6], atol=1e-6, rtol=0)
    assert_close(tp.nn.Downsample(2)(x), x.view(2, 1, 10, 2, 10, 2).mean((3, 5)))
    assert_close(tp.nn.CompressedSensing(2000, (20, 20))(x).norm(), x.norm(), rtol=0.05, atol=0)


def test_bad_input_is_named():
    generator, y = nn.Linear(4, 9), torch.zeros(2, 9)
    for arguments, message in [((y, 5), "latent_shape"), ((y[:, :8], 4), "y must"), ((y, 4, None, "l3"), "norm")]:
        with pytest.raises(ValueError, match=message):
            generative_inverse(generator, *arguments)
    assert generator.training


def test_the_shipped_generator_recovers_its_own_digits(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    import dcgan

    clean = (generator := dcgan.pretrained())(torch.randn(3, dcgan.LATENT))
    result = generative_inverse(generator, clean + 0.4 * torch.rand_like(clean) - 0.2, dcgan.LATENT)
    assert result.objective.median() < 0.204 and dcgan.WEIGHTS.stat().st_size < 1e6
