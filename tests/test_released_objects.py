"""Objects that the release of commit a591d51 pickled, under their old module paths. The file is never rewritten."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.operators.registry import CASES


@pytest.fixture(scope="module")
def stored():
    pytest.importorskip("numpy._core", reason="this NumPy cannot read the pickles of NumPy 2")
    return torch.load(Path(__file__).with_name("released_objects.pt"), weights_only=False)


def test_operators_keep_their_repr_traits_and_prox(stored):
    traits = "convex", "separable", "on_matrices", "ignores_signs", "is_homogeneous", "is_smooth", "needs_data"
    for name, (old, text) in stored["operators"].items():
        new, x = CASES[name].op, torch.randn(CASES[name].shape, dtype=torch.float64)
        assert type(old) is type(new) and repr(old) == repr(new) == text
        assert [getattr(old, trait) for trait in traits] == [getattr(new, trait) for trait in traits]
        assert_close(old.prox(x, 0.7), new.prox(x, 0.7))


def test_results_keep_their_extras(stored):
    nmf, completion = stored["results"]["nmf"], stored["results"]["matrix_completion"]
    assert nmf.status is tp.Status.CONVERGED
    assert_close(nmf.encode(nmf.x[0][:, 0]), torch.ones(1, dtype=torch.float64))
    assert_close(completion.predict(1, 2), completion.x[0][1] @ completion.x[1][2])


def test_problems_and_layers_still_work(stored):
    old = stored["others"]
    assert tp.problems.sdp(old["SDP"]).objective == pytest.approx(0.5, abs=1e-4)
    assert tp.problems.linear_program(old["LP"]).objective == pytest.approx(2.0, abs=1e-5)
    assert old["IncrementalNMF"].partial_fit(torch.ones(3, 2)).X.shape == (3, 1)
    assert old["Prox"](torch.tensor([3.0])) == 2
    assert isinstance(old["Constraint"], tp.solvers.Constraint) and isinstance(old["Warning"], tp.ConvergenceWarning)


def test_the_maps_stay_where_pickles_of_the_last_release_name_them():
    """A pickle of a layer that holds a function names the function's module."""
    for name in ("project_box_hyperplane", "project_capped_simplex"):
        assert pickle.loads(f"ctorchprox.functional._affine\n{name}\n.".encode()) is getattr(tp.functional, name)
