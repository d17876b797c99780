"""The launches, waits and bytes of the calls that have Triton kernels."""

from functools import partial

import pytest
import torch

from benchmarks import _low_rank_sdps as families
from benchmarks import kernels
from benchmarks.launches import sdp_step
from torchprox import _kernels
from torchprox import functional as P
from torchprox._core.iterate import quietly

pytestmark = pytest.mark.skipif(not _kernels.interprets, reason="test_interpreter.py runs it")


@pytest.mark.parametrize("way", [kernels.forward, kernels.backward])
@pytest.mark.parametrize("project", [P.project_simplex, P.project_l1_ball])
@pytest.mark.parametrize("shape", [(16, 1000), (2, 50_000)])
def test_a_threshold_is_one_kernel_with_few_bytes(way, project, shape):
    operations, waits, moved = way(partial(project, dim=1), shape)
    assert (operations, waits) == (1, 0) and moved <= 1.2


@pytest.mark.parametrize("way", [kernels.forward, kernels.backward])
def test_a_capped_simplex_is_one_kernel(way):
    assert way(lambda x: P.project_capped_simplex(x, 4.0, 0.5, 1), (8, 100))[:2] == (1, 0)


def test_selections_move_few_bytes():
    assert kernels.forward(P.project_nm, (8, 256)) == (1, 0, 1)
    assert kernels.forward(lambda x: P.project_sparse(x, 9, 1), (8, 256)) == (1, 0, 1)
    assert kernels.forward(lambda x: P.project_sparse(x, 9999), (1, 150_000))[1:] <= (0, 3)


def test_a_chain_is_one_kernel_after_its_sort():
    assert kernels.forward(lambda x: P.project_monotone(x, False, 1), (4, 8))[:2] == (1, 0)
    assert kernels.forward(lambda x: P.prox_total_variation(x, 0.5, 1), (4, 8))[:2] == (1, 0)
    assert kernels.forward(partial(P.prox_sorted_l1, step=0.5, weights=torch.ones(8), dim=1), (4, 8))[:2] == (3, 0)


def test_a_half_type_is_not_widened_first():
    x = torch.randn(4, 16).bfloat16()
    for project in (P.project_simplex, P.project_capped_simplex, P.project_nm, partial(P.project_sparse, k=3)):
        assert kernels.cost(partial(project, x))[0] == 1


def test_a_grid_takes_under_one_operation_for_each_further_column():
    assert kernels.grid_fit(96)[0] - kernels.grid_fit(32)[0] < 64


def test_a_batch_of_quadratic_programs():
    operations, waits, _ = kernels.quadratic_programs((20, 0, 30), False, 64)
    assert operations <= 1100 / 3 and waits <= 10


def test_a_batch_of_cone_programs():
    operations, waits, _ = kernels.cone_programs("Portfolios", 4)
    assert operations <= 8100 / 3 and waits <= 10


@pytest.mark.parametrize("family", ["completion", "hamming", "phase_retrieval", "bisection", "maxcut", "theta"])
def test_a_step_on_a_factor_takes_twenty_launches_and_one_wait(family):
    with quietly():
        operations, waits = sdp_step(getattr(families, family)(32).sdp())
    assert operations <= 20 and waits == 1
