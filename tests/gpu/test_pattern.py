"""The products on a shared pattern and the sweeps, on each path, against dense matrices."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torchprox as tp
from benchmarks import _low_rank_sdps as families
from torchprox._programs.factored.matrices import MatrixStack, SharedPattern

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("width", [1, 2, 3, 5, 8, 21])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_products(width, dtype, device):
    random, n = np.random.default_rng(width), 37
    row, column = (ends.astype(np.int32) for ends in np.triu(random.random((n, n)) < 0.1).nonzero())
    row, column = (np.append(ends, np.int32([n, n + 1])) for ends in (row, column))
    table, vectors = (
        random.normal(size=(5, len(row))) * (random.random((5, len(row))) < 0.5),
        random.normal(size=(2, n)),
    )
    own = MatrixStack(
        sparse.csr_array(table),
        SharedPattern(row, column, n + 2, torch.device(device)),
        sparse.csr_array(vectors),
        dtype,
    )
    lifted, lift = np.zeros((5, n + 2, n + 2)), np.r_[np.eye(n), vectors]
    lifted[:, row, column] = lifted[:, column, row] = table
    matrices, weights = torch.tensor(lift.T @ lifted @ lift).to(device, dtype), torch.randn(5).to(device, dtype)
    u, v = torch.randn(2, n, width).to(device, dtype)
    tolerance = {"rtol": 1e3 * torch.finfo(dtype).eps, "atol": 1e4 * torch.finfo(dtype).eps}
    wanted = torch.stack([(matrices @ first * v).sum((1, 2)) for first in (u, v)])
    torch.testing.assert_close(own.line(own.lifted(u), own.lifted(v)), wanted, **tolerance)
    torch.testing.assert_close(
        own.operator(weights)(own.lifted(u)), torch.tensordot(weights, matrices, 1) @ u, **tolerance
    )


def test_the_sweeps_of_a_graph_with_a_hub(device, monkeypatch):
    """An even ring, and a hub on every other node, so that all edges can be cut."""
    monkeypatch.setattr("torchprox._programs.factored.row_sweeps.LONGEST", 8)
    weights = torch.nn.functional.pad(torch.eye(24).roll(1, 0), (0, 1, 0, 1))
    weights[24, :24:2] = 1
    result = tp.problems.maxcut((weights + weights.T).to(device), tol=1e-3)
    assert result.converged and result.objective == 36 == pytest.approx(result.relaxation, rel=1e-3)


@pytest.mark.many_launches
@pytest.mark.parametrize("family", ["completion", "hamming", "bisection", "rotations", "phase_retrieval"])
def test_an_sdp_on_a_factor(family, device):
    problem = getattr(families, family)(256 if device.type == "cuda" else 16).sdp()
    result = tp.problems.sdp(problem, "ialm", device=device)
    assert result.converged and result.x[0].device.type == device.type
    with tp.use_kernels(False):
        assert result.objective == pytest.approx(tp.problems.sdp(problem).objective, rel=3e-5)
