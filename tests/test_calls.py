"""Every solver and problem: on other devices, on other kinds of input, and with the options that all of them share."""

import functools
import typing

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchprox as tp
from tests.calls import CALLS, lazy, under_global_switches
from torchprox._core.loop import Loop

pytestmark = [
    pytest.mark.parametrize("name", CALLS),
    pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning"),
]


@functools.cache
def expected(name):
    return CALLS[name](torch.tensor)


def value(result):
    return float(torch.as_tensor(result.objective, dtype=torch.float64).sum())


def test_no_call_can_skip_the_registry(name):
    public = {n for module in (tp.solvers, tp.problems) for n in module.__all__ if n.islower()}
    assert name in public and public - set(CALLS) == {"sparse_regression_path"}


@functools.cache
def short(name):
    with tp.use_kernels(False):
        return value(CALLS[name](torch.tensor, max_iter=1))


def test_another_default_device_and_deterministic_algorithms(name):
    with under_global_switches(), tp.use_kernels(False):
        result = CALLS[name](torch.from_numpy, max_iter=1)
    assert value(result) == pytest.approx(short(name))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_whole_run_under_those_switches(name, dtype):
    with under_global_switches():
        result = CALLS[name](lambda a: torch.from_numpy(a).to(dtype))
    assert value(result) == pytest.approx(value(expected(name)), rel=2e-3, abs=1e-4)


@pytest.mark.slow
def test_a_short_run_on_the_lazy_device(name, monkeypatch):
    monkeypatch.setattr("torchprox._programs.batched.run.UNWATCHED", 0)  # it would compile all those steps as one graph
    if name == "matrix_completion" and torch.__version__ < "2.13":
        pytest.skip("the lazy device of older torch computes this differently from the CPU")
    brief = name in ("qap", "ialm", "cluster", "generalized_eigen")  # an iteration of these is a whole inner solve
    result = CALLS[name](lazy(), max_iter=int(name != "qap"), **{"tol": 0.1} if brief else {})
    assert all(part.device.type == "lazy" for part in tree_leaves(result.x))
    reference = value(CALLS[name](torch.tensor, max_iter=int(name != "qap"), tol=0.1)) if brief else short(name)
    assert value(result) == pytest.approx(reference, rel=1e-5, abs=1e-8)


KINDS = {
    "float32": lambda a: torch.tensor(a, dtype=torch.float32),
    "lists of integers": lambda a: a.astype(int).tolist(),
    "sparse": lambda a: sparse.csr_array(a) if a.ndim == 2 else a,
}


@pytest.mark.mostly_slow(every=7)
@pytest.mark.parametrize("kind", KINDS)
def test_other_kinds_of_input_give_the_same_answer(name, kind):
    if (name, kind) == ("generative_inverse", "sparse"):
        pytest.skip("a generator has no sparse form")
    result = CALLS[name](KINDS[kind])
    assert result.converged == expected(name).converged and (result.converged or name == "generative_inverse")
    assert value(result) == pytest.approx(value(expected(name)), rel=2e-3, abs=1e-4)


def test_a_nan_or_a_bad_option_is_named(name):
    def spoiled(a):
        return np.where(
            np.arange(a.size).reshape(a.shape) == 0, np.inf if name in ("matrix_completion", "restore") else np.nan, a
        )

    if name == "generative_inverse":
        assert CALLS[name](spoiled).status == "nonfinite"
    else:
        with pytest.raises(ValueError, match="finite"):
            CALLS[name](spoiled)
    for option in ("tol", "max_iter", "time_limit"):
        with pytest.raises(ValueError, match=option):
            CALLS[name](torch.tensor, **{option: -1})


def test_limits_and_a_callback_stop_the_run(name):
    rng = torch.get_rng_state()
    for option, status in (
        ({"max_iter": 0}, "max_iter"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda r: True}, "interrupted"),
    ):
        result = CALLS[name](torch.tensor, **option)
        assert result.iterations <= 1 and result.status in (status, "converged") and repr(result)
    assert_close(torch.get_rng_state(), rng)


def test_the_default_tol_follows_the_dtype_and_the_extras_are_declared(name, monkeypatch):
    used, run = [], Loop.run
    monkeypatch.setattr(Loop, "run", lambda loop, *a, **k: used.append(loop.tol) or run(loop, *a, **k))
    for dtype in (torch.float64, torch.float32):
        result = CALLS[name](lambda a, dtype=dtype: torch.tensor(a, dtype=dtype), max_iter=1)
        assert set(result.extras) <= set(typing.get_type_hints(type(result)))
    assert used[0] <= used[-1] and used[-1] >= torch.finfo(torch.float32).eps
