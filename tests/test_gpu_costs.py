"""What is cheap on a CPU and dear on a GPU, counted on the code that a GPU runs."""

import collections

import pytest
import torch
from scipy import sparse
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchprox as tp
from benchmarks._counting import Counts, as_on_a_device
from tests.calls import under_global_switches
from torchprox import sets
from torchprox._weights.team import whole_team
from torchprox.linalg import _data, _decompositions


class Work(TorchDispatchMode):
    """Counts operations by name, and the multiplications in products and factorizations by dtype."""

    def __init__(self):
        super().__init__()
        self.calls, self.products = collections.Counter(), collections.Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        self.calls[name] += 1
        if name in ("mm", "bmm", "linalg_cholesky_ex"):
            self.products[args[0].dtype] += args[0].numel() * args[name != "linalg_cholesky_ex"].shape[-1]
        return function(*args, **kwargs or {})

    @property
    def share_in_double(self):
        return self.products[torch.float64] / self.products.total()


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["10% kept", "2:4", "4 bits"])
@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=[pytest.mark.slow, pytest.mark.fake_gpu])])
def test_the_bytes_and_launches_of_a_step(budget, fused):
    traffic = pytest.importorskip("benchmarks.traffic", exc_type=ImportError)
    count = 32 if fused else 3
    moved, launches = traffic.counted([(128, 256)] * count, *traffic.CASES[budget], fused)
    # Two thirds of the plain bytes go to adopting changes through `.data` without a wait, which fusion makes free.
    assert moved <= (60 if fused else 700) and (launches <= 6 * count or not fused)


@pytest.mark.parametrize("n, m", [(2, 4), (1, 3), (5, 16)])
def test_n_of_m_is_a_stable_sort_without_a_selection(n, m):
    x = torch.randint(-3, 4, (200, m)).float()
    kept = x.abs().sort(descending=True, stable=True).indices[:, :n]
    with as_on_a_device(), Work() as work:
        found = tp.functional.project_nm(x, n, m)
    assert torch.equal(found, torch.zeros_like(x).scatter(1, kept, x.gather(1, kept)))
    assert not {"topk", "cumsum", "sort"} & set(work.calls)


def test_the_svd_driver_follows_the_size_and_a_poor_result_is_mended(monkeypatch):
    calls, real = [], torch.linalg.svd

    def svd(x, full_matrices, driver):
        calls.append((driver, len(x)))
        left, values, right = real(x, full_matrices=full_matrices)
        if driver == "gesvdj":  # all vectors are stretched a little, and one matrix has not converged
            left = left * (1 + 1e-4)
            right[3] = right[3].flip(0)
        return left, values, right

    monkeypatch.setattr(_decompositions, "_has_drivers", lambda x: True)
    monkeypatch.setattr(torch.linalg, "svd", svd)
    for shape in (50, 8, 5), (2, 40, 40):
        x = torch.randn(shape)
        left, values, right = _decompositions.thin_svd(x)
        assert_close(left * values[:, None] @ right.mT, x, atol=2e-5, rtol=0)
        assert_close(left.mT @ left, torch.eye(shape[2]).expand(shape[0], -1, -1), atol=5e-6, rtol=0)
    assert calls == [("gesvdj", 50), ("gesvd", 1), ("gesvd", 2)]


@pytest.mark.gpu
def test_a_batch_of_small_matrices_lands_in_its_set_on_cuda():
    x = torch.randn(500, 12, 6)
    found = sets.Stiefel().project(x.cuda())
    assert sets.Stiefel().contains(found).all()
    assert_close(found.cpu(), sets.Stiefel().project(x), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.0, 1e-6, 1.0])
def test_a_rank_takes_few_qr_decompositions_and_reaches_the_truncated_svd(scale):
    target = torch.randn(24, 16) * torch.logspace(0, -2, 16)
    w = (scale * torch.randn(24, 16)).requires_grad_()
    optimizer = tp.optim.ProximalDistance(torch.optim.SGD([w], 0.5), [(w, sets.Rank(4))], 300)
    with Work() as work:
        for _ in range(300):
            w.grad = w.detach() - target
            optimizer.step()
    assert work.calls["linalg_qr"] <= 0.25 * 300
    assert_close(w.detach(), tp.functional.project_rank(target, 4), atol=1e-4, rtol=0)


@pytest.mark.parametrize("rows, own", [(40, False), (20, True), (150, False)])
def test_a_float32_qp_is_exact_with_little_float64(rows, own):
    root, A = torch.randn(30, 30), torch.randn(*[32] * own, rows, 30)
    Q, q, b, pull = (
        root @ root.T / 30 + torch.eye(30),
        3 * torch.randn(32, 30),
        torch.rand(32, rows),
        torch.randn(32, 30),
    )

    def solve(dtype):
        slope = q.to(dtype).requires_grad_()
        x = tp.problems.quadratic_program(Q.to(dtype), slope, A.to(dtype), b.to(dtype), differentiable=True).x
        return x.float(), torch.autograd.grad(x, slope, pull.to(x))[0].float()

    with as_on_a_device(), Work() as work:
        found = solve(torch.float32)
    assert_close(found, solve(torch.float64), atol=1e-6, rtol=1e-6)
    assert work.share_in_double < 0.4


def test_a_float32_sdp_steps_in_float32_and_is_certified():
    cost = torch.randn(150, 150)
    cost = cost + cost.T
    with Work() as work:
        result = tp.problems.sdp(tp.problems.SDP(cost, [torch.eye(150)], [1.0]), "ialm")
    least = float(torch.linalg.eigvalsh(cost.double())[0])
    assert result.converged and result.bound <= least and result.objective == pytest.approx(least, rel=2e-5)
    assert work.products[torch.float32] > 0 and result.x[0].dtype == torch.float64


@pytest.mark.parametrize("space", [sets.Sparse(density=0.5), sets.NM(), sets.Quantized(4), sets.L2Ball(1.0)], ids=str)
def test_a_checkpoint_copies_nothing(space):
    weights = [torch.randn(64, 64, requires_grad=True) for _ in range(4)]
    method = "auto" if space.convex else "latent"
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(weights), [(weights, space)], 100, method=method)
    for w in weights:
        w.grad = torch.ones_like(w)
    optimizer.step()
    with Counts() as counts:
        optimizer.state_dict()
    assert counts.peak < 100


def test_a_mask_as_an_index_counts_as_a_wait():
    x = torch.randn(5, requires_grad=True)
    mask = x > 0
    calls = [
        lambda: x[mask],
        lambda: x.clone().index_put_((mask,), torch.tensor(1.0)),
        lambda: x[mask].sum().backward(),
    ]
    for call, waits in zip(calls, (1, 0, 2), strict=True):
        with Counts() as counts:
            call()
        assert counts.reads == waits


@pytest.mark.parametrize("decompose", [_decompositions.eigh, _decompositions.eigenvalues])
def test_a_batch_that_is_refused_is_split_and_stays_in_its_dtype(decompose, monkeypatch):
    x = torch.randn(2, 5, 16, 16)
    x = x + x.mT
    expected = decompose(x)

    def refusing(function):
        def call(x):
            assert x.dtype == torch.float32
            if x.shape[:-2].numel() > 3:
                raise torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
            return function(x)

        return call

    for name in ("eigh", "eigvalsh"):
        monkeypatch.setattr(torch.linalg, name, refusing(getattr(torch.linalg, name)))
    assert_close(decompose(x), expected)


@pytest.mark.parametrize("shape", [(96, 64), (2, 64, 96)])
def test_a_rank_takes_no_full_svd_on_a_device(shape, monkeypatch):
    x, sides, svd = torch.randn(shape), [], torch.linalg.svd
    left, values, right = svd(x.double(), full_matrices=False)
    monkeypatch.setattr(torch.linalg, "svd", lambda a, **options: sides.append(min(a.shape[-2:])) or svd(a, **options))
    with as_on_a_device():
        assert_close(
            tp.functional.project_rank(x, 4), (left[..., :4] * values[..., None, :4] @ right[..., :4, :]).float()
        )
    assert sides == [4]


@pytest.mark.parametrize("shape", [(3, 3), (9, 4), (4, 9)])
def test_many_small_polar_factors_need_few_svds(shape):
    x = torch.randn(300, *shape) * torch.logspace(-20, 20, 300)[:, None, None]
    x[0], x[1, 0], x[1, :, 0], x[2, 0, 0] = 0.0, 0.0, 0.0, torch.nan  # these are left to the SVD
    left, _, right = torch.linalg.svd(x[3:].double(), full_matrices=False)
    found = tp.functional.project_stiefel(x)
    assert_close(found[3:], (left @ right).float(), atol=2e-5, rtol=0)
    assert found[2].isnan().all() and sets.Stiefel().contains(found).sum() == 299
    with Work() as work:
        tp.functional.project_stiefel(found[3:] + 0.01 * torch.randn(297, *shape))
    assert not work.calls["_linalg_svd"]


def test_the_plain_simplex_sorts_no_row():
    x, sorted_sizes = torch.randn(5, 1000), []

    class Sorts(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__ == "sort":
                sorted_sizes.append(args[0].shape[-1])
            return function(*args, **kwargs or {})

    with tp.use_kernels(False), Sorts():
        found = tp.functional.project_simplex(x, dim=1)
    assert_close(found, tp.functional.project_simplex(x, dim=1))
    assert max(sorted_sizes, default=0) <= 64


@pytest.mark.parametrize("fault, words", [(torch.nan, "Q must be finite"), (5.0, "symmetric"), (-9.0, "semidefinite")])
def test_checks_that_are_read_together_name_their_cause(fault, words):
    Q = torch.eye(3)
    Q[0, int(fault > 0)] = fault
    with as_on_a_device(), pytest.raises(ValueError, match=words):
        tp.problems.convex_program(Q, torch.ones(3), [sets.Simplex()])


def test_a_sparse_product_on_cuda_follows_the_deterministic_switch(monkeypatch):
    monkeypatch.setattr(_data, "GatheredMatrix", lambda *_: "by gathering")
    with under_global_switches(False):
        assert _data.from_scipy(sparse.eye_array(3), "cuda") == "by gathering"


@pytest.mark.skipif(torch.cuda.is_available(), reason="it is about a machine without CUDA")
def test_ranks_that_named_no_backend_talk_on_the_cpu(monkeypatch):
    torch.distributed.init_process_group(store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(torch.distributed, "get_world_size", lambda group=None: 2)
            assert whole_team().device == torch.device("cpu")
    finally:
        torch.distributed.destroy_process_group()
