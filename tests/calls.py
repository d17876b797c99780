"""A small call of every solver and problem. `put` turns an array into the input to try."""

import contextlib
import functools
import re
import sys

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

from torchprox import losses, penalties, problems, sets, solvers

_source = np.random.default_rng(0)
A, WIDE, b, x = (_source.integers(-3, 4, shape).astype(float) for shape in ((9, 6), (3, 6), 9, 6))
GRAM, RING = A.T @ A, np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)


@functools.cache
def lazy():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    return lambda a: torch.tensor(a).to("lazy")


class _AsOnCuda(TorchDispatchMode):
    """Refuses what `torch.use_deterministic_algorithms(True)` refuses on CUDA alone."""

    NEVER = re.compile(
        r"histc|put_?$|(nan)?median\.dim|(adaptive|fractional|avg_pool3d|grid_sampler|reflection).*backward"
    )

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__.removesuffix(".default")
        is_weighted = name == "bincount" and len(args) > 1 and args[1] is not None
        is_product = name.startswith("scatter_reduce") and "prod" in args[4:5]
        assert not (self.NEVER.match(name) or is_weighted or is_product), f"on CUDA, {name} is not deterministic"
        return function(*args, **kwargs or {})


class _ElsewhereByDefault(TorchFunctionMode):
    """The library's default device is one without values. A test's own tensors, and those of torch.optim, stay."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in _device_constructors() and kwargs.get("device") is None:
            frame = sys._getframe(1)
            while re.match(r"torch\.(?!optim)", frame.f_globals.get("__name__", "")):
                frame = frame.f_back
            if frame.f_globals.get("__name__", "").startswith("torchprox"):
                kwargs = kwargs | {"device": "meta"}
        return function(*args, **kwargs)


@contextlib.contextmanager
def under_global_switches(elsewhere=True):
    """As under `torch.set_default_device` and `torch.use_deterministic_algorithms(True)`."""
    torch.use_deterministic_algorithms(True)  # it also fills new tensors with NaN
    try:
        with _AsOnCuda(), _ElsewhereByDefault() if elsewhere else contextlib.nullcontext():
            yield
    finally:
        torch.use_deterministic_algorithms(False)


def fit(put):
    return losses.LeastSquares(put(A), put(b))


def inverse(put, **options):
    matrix = torch.from_numpy(A)
    return problems.generative_inverse(lambda z: z @ matrix.to(z).T, put(b[None]), 6, norm="l2", restarts=1, **options)


CALLS = {
    "ialm": lambda put, **o: solvers.ialm(fit(put), put(x), eq=lambda v: v.sum() - 1, **o),
    "proximal_distance": lambda put, **o: solvers.proximal_distance(fit(put), put(x), sets.Simplex(), **o),
    "nexos": lambda put, **o: solvers.nexos(fit(put), put(x), sets.Sparse(2), starts=1, max_inner=5, **o),
    "nips": lambda put, **o: solvers.nips([fit(put)] * 2, put(x), penalties.L1(), **o),
    "douglas_rachford": lambda put, **o: solvers.douglas_rachford(fit(put), penalties.L1(), put(x), **o),
    "forward_backward": lambda put, **o: solvers.forward_backward(fit(put), penalties.L1(), put(x), **o),
    "primal_dual": lambda put, **o: solvers.primal_dual(fit(put), None, put(x), [(penalties.L1(), put(WIDE))], **o),
    "restore": lambda put, **o: problems.restore(put(GRAM[None]), prior=penalties.L1(), noise=1.0, bounds=(0, 50), **o),
    "maxcut": lambda put, **o: problems.maxcut(put(RING), **o),
    "sdp": lambda put, **o: problems.sdp(problems.SDP(put(RING), [put(np.eye(6))], put(np.ones(1))), **o),
    "cluster": lambda put, **o: problems.cluster(put(A + 30 * (b[:, None] > 0)), 2, **o),
    "qap": lambda put, **o: problems.qap(put(RING[:3, :3]), put(GRAM[:3, :3]), rounds=2, **o),
    "basis_pursuit": lambda put, **o: problems.basis_pursuit(put(WIDE), put(b[:3]), **o),
    "generalized_eigen": lambda put, **o: problems.generalized_eigen(put(RING), put(GRAM), method="ialm", **o),
    "generative_inverse": inverse,
    "sparse_regression": lambda put, **o: problems.sparse_regression(put(A), put(b), 2, starts=2, **o),
    "low_rank_recovery": lambda put, **o: problems.low_rank_recovery(put(A), put(b), (2, 3), 1, method="gradient", **o),
    "matrix_completion": lambda put, **o: problems.matrix_completion(put(abs(A) + 1), 2, **o),
    "factor_analysis": lambda put, **o: problems.factor_analysis(put(GRAM), 1, **o),
    "hankel_approximation": lambda put, **o: problems.hankel_approximation(put(np.tri(4)[::-1].copy()), 1, **o),
    "nmf": lambda put, **o: problems.nmf(put(abs(A)), 1, **o),
    "linear_program": lambda put, **o: problems.linear_program(put(abs(x)), put(WIDE), put(WIDE.sum(1)), **o),
    "constrained_least_squares": lambda put, **o: problems.constrained_least_squares(
        put(A), put(b), sets.Simplex(), **o
    ),
    "nearest_kinship": lambda put, **o: problems.nearest_kinship(put(RING), **o),
    "cone_projection": lambda put, **o: problems.cone_projection(put(x), put(WIDE), put(b[:3]), put(-x), 1.0, **o),
    "quadratic_program": lambda put, **o: problems.quadratic_program(put(GRAM), put(x), put(WIDE), -1.0, **o),
    "convex_program": lambda put, **o: problems.convex_program(
        put(GRAM), put(x), [sets.Simplex(), (sets.L2Ball(2.0), put(WIDE))], **o
    ),
    "copositivity_index": lambda put, **o: problems.copositivity_index(put(-RING), starts=2, **o),
    "linear_complementarity": lambda put, **o: problems.linear_complementarity(put(GRAM), put(x), **o),
    "sparse_pca": lambda put, **o: problems.sparse_pca(put(A), 2, 2, growth=2.0, **o),
}
