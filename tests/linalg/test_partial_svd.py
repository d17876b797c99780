import pytest
import torch
from torch.testing import assert_close

from torchprox import functional as P
from torchprox.linalg import partial_svd, spectral_map


def with_spectrum(rows, columns, values):
    left, right = (torch.linalg.qr(torch.randn(n, len(values), dtype=torch.float64)).Q for n in (rows, columns))
    return (left * values) @ right.T


def truncated(x, rank):
    left, values, right = torch.linalg.svd(x.double(), full_matrices=False)
    return (left[:, :rank] * values[:rank]) @ right[:rank]


@pytest.mark.parametrize("shape", [(100, 80), (80, 300), (1100, 1030)])
@pytest.mark.parametrize("decay", [0.999, 0.9, 0.3])
def test_a_cold_call_is_exact(shape, decay):
    x = with_spectrum(*shape, decay ** torch.arange(80.0).double()).float()
    assert (P.project_rank(x, 12) - truncated(x, 12)).norm() < 1e-6 * x.norm()


def test_a_cold_call_with_tied_values():
    assert_close(partial_svd(torch.eye(1030), 5)[1], torch.ones(5))


def test_a_warm_start_tracks_a_moving_matrix():
    x = with_spectrum(120, 90, 0.8 ** torch.arange(60.0).double())
    start = partial_svd(x, 6)[2]
    x = x + 1e-4 * torch.randn_like(x)
    errors = [(((u * s) @ v.T) - truncated(x, 6)).norm() for u, s, v in (partial_svd(x, 6, start, n) for n in (1, 12))]
    assert errors[0] < 1e-3
    assert errors[1] < 1e-9
    assert (P.project_rank(x, 6, start=start) - truncated(x, 6)).norm() < 1e-3


def test_a_start_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="start"):
        partial_svd(torch.randn(6, 4), 2, torch.randn(6, 2))


@pytest.mark.parametrize("values", [(3, 3, 1), (2, 2, 2), (3, 0, 0), (0, 0, 0)])
def test_spectral_map_of_a_coupled_function_at_ties(values):
    x = with_spectrum(4, 3, torch.tensor(values).double()).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: spectral_map(x, lambda s: P.project_l1_ball(s, 2.5, dim=-1)), x)
