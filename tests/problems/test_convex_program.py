"""Batches of convex programs, against CVXPY and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchprox as tp
from torchprox import calculus, sets
from torchprox.problems import convex_program, quadratic_program
from torchprox.solvers import Constraint


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def square(v):
    return cp.reshape(v, (3, 3), order="C")


def psd(v):
    return [square(v) == square(v).T, square(v) >> 0]


# Sets of nine entries that hold the point CENTRE, with their definitions.
CENTRE = torch.eye(3, dtype=torch.float64).flatten() / 3
NORMALS = torch.randn(4, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
LEVELS = NORMALS @ CENTRE
SETS = {
    "ball": (sets.L2Ball(0.8), lambda v: [cp.norm(v) <= 0.8]),
    "l1": (sets.L1Ball(1.5), lambda v: [cp.norm1(v) <= 1.5]),
    "simplex": (sets.Simplex(), lambda v: [v >= 0, cp.sum(v) == 1]),
    "box": (sets.Box(-0.1, 0.5), lambda v: [v >= -0.1, v <= 0.5]),
    "linf": (sets.LinfBall(0.5), lambda v: [cp.abs(v) <= 0.5]),
    "cone": (calculus.Shifted(sets.SecondOrderCone(), -torch.eye(9)[8]), lambda v: [cp.norm(v[:8]) <= v[8] + 1]),
    "psd": (sets.PSD(), psd),
    "spectraplex": (sets.Spectraplex(), lambda v: [*psd(v), cp.trace(square(v)) == 1]),
    "nuclear": (sets.NuclearBall(1.2), lambda v: [cp.normNuc(square(v)) <= 1.2]),
    "capped": (sets.CappedSimplex(1.0, 0.4), lambda v: [v >= 0, v <= 0.4, cp.sum(v) == 1]),
    "affine": (sets.Affine(NORMALS[:3], LEVELS[:3]), lambda v: [NORMALS[:3].numpy() @ v == LEVELS[:3].numpy()]),
    "polyhedron": (sets.Polyhedron(NORMALS, LEVELS + 0.1), lambda v: [NORMALS.numpy() @ v <= LEVELS.numpy() + 0.1]),
    "halfspace": (sets.Halfspace(1.0, 1.1), lambda v: [cp.sum(v) <= 1.1]),
    "groups": (
        Constraint(sets.GroupL1Ball(1.3), shape=(3, 3)),
        lambda v: [cp.sum(cp.norm(square(v), axis=1)) <= 1.3],
    ),
    "rows": (Constraint(sets.L2Ball(0.4, dim=-1), shape=(3, 3)), lambda v: [cp.norm(square(v), axis=1) <= 0.4]),
    "columns": (Constraint(sets.L2Ball(0.4, dim=-2), shape=(3, 3)), lambda v: [cp.norm(square(v), axis=0) <= 0.4]),
    "both": (
        calculus.Intersection(sets.L2Ball(0.7), sets.L1Ball(1.2)),
        lambda v: [cp.norm(v) <= 0.7, cp.norm1(v) <= 1.2],
    ),
}


def draw(seed, batch=3):
    """A bounded program with a point, in which x has 12 entries, and its optima."""
    torch.manual_seed(seed)
    random, inside = np.random.default_rng(seed), randn(12)
    root = randn(12, random.choice([0, 4, 20]))
    Q, q = root @ root.T * 10 ** random.uniform(-2, 1), 3 * randn(batch, 12)
    x, constraints = cp.Variable(12), [Constraint(sets.L2Ball(2 * float(inside.norm())), torch.eye(12).double())]
    definitions = [cp.norm(x) <= 2 * float(inside.norm())]
    for name in [list(SETS)[seed % len(SETS)], *random.choice(list(SETS), random.integers(0, 3))]:
        space, definition = SETS[name]
        D = randn(9, 12)
        if name in ("psd", "spectraplex"):
            D = (D.view(3, 3, 12) + D.view(3, 3, 12).transpose(0, 1)).view(9, 12)
        D += torch.outer(CENTRE - D @ inside, inside) / inside.square().sum()
        constraints.append(Constraint(getattr(space, "space", space), D, shape=getattr(space, "shape", None)))
        definitions += definition(D.numpy() @ x)
    cost = cp.Parameter(12)
    model, optima = cp.Problem(cp.Minimize(cp.quad_form(x, Q.numpy(), True) / 2 + cost @ x), definitions), []
    for cost.value in q.numpy():
        optima.append(model.solve(solver="CLARABEL"))
    return Q, q, constraints, torch.tensor(optima, dtype=torch.float64)


@pytest.mark.parametrize(
    "seed", [*range(len(SETS)), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(100, 140))]
)
def test_optima_in_any_units(seed):
    Q, q, constraints, optima = draw(seed)
    columns, worth = (10 ** (2 * randn(12)), 10 ** float(3 * randn())) if seed % 2 else (torch.ones(12).double(), 1.0)
    scaled = [Constraint(c.space, c.map * columns, shape=c.shape) for c in constraints]
    result = convex_program(worth * Q * columns * columns[:, None], worth * q * columns, scaled)
    assert_close(result.objective / worth, optima, rtol=2e-6, atol=2e-6)
    for constraint in constraints:
        shape = constraint.shape or ((3, 3) if constraint.space.on_matrices else (-1,))
        for image in (result.x * columns) @ constraint.map.T:
            assert constraint.space.distance(image.view(shape)).max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("own", [False, True])
def test_every_tensor_gets_its_gradient(linear, own):
    lead = (2,) if own else ()

    def solve(root, q, D, radius, total, normal, level):
        limits = [sets.Simplex(total), (sets.L2Ball(radius), D), sets.Halfspace(normal, level)]
        return convex_program(None if linear else root @ root.mT, q, limits, differentiable=True).x

    D = torch.eye(5) + 0.1 * randn(*lead, 5, 5)
    numbers = [torch.full((*lead, 1), value).double() for value in (0.6, 1.0, 0.3)]
    inputs = [0.3 * randn(*lead, 5, 5), randn(2, 5) - 3 * torch.eye(5)[0], D, *numbers[:2], D[..., 0, :], numbers[2]]
    inputs = [v.clone().requires_grad_() for v in inputs]
    assert gradcheck(solve, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)
    assert gradgradcheck(solve, inputs, fast_mode=True)


def test_gradients_through_equations_and_a_matrix_set():
    def solve(q, A, b):
        A = (A + A.mT).flatten(1)
        return convex_program(torch.eye(9), q, [sets.PSD(), sets.Affine(A, b + A @ CENTRE)], differentiable=True).x

    inputs = [v.requires_grad_() for v in (randn(2, 9), randn(3, 3, 3), 0.05 * randn(2, 3))]
    assert gradcheck(solve, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)
    assert not convex_program(torch.eye(9), inputs[0], sets.PSD(), differentiable=False).x.requires_grad


@pytest.mark.parametrize("name", ["ball", "simplex", "cone", "psd"])
def test_closed_jacobians_are_those_of_autograd(name):
    space = SETS[name][0]
    for size in (0.1, 0.5, 3.0):
        x = size * randn(3, 3) if space.on_matrices else size * randn(9)
        assert_close(space.jacobians(x)[0], torch.autograd.functional.jacobian(space.project, x).view(9, 9))
    for height in (-9.0, 9.0):
        x, cone = torch.tensor([1.0, 2.0, height]).double(), sets.SecondOrderCone()
        assert_close(cone.jacobians(x)[0], torch.autograd.functional.jacobian(cone.project, x))


class Ball(sets.Set):
    """It knows nothing of batches."""

    def project(self, x):
        return x / max(x.norm(), 1.0)


class NumpyBall(sets.Set):
    dim = -1

    def project(self, x):
        rows = x.numpy()
        return torch.from_numpy(rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(1))


class SingleBall(sets.Set):
    dim = -1

    def project(self, x):
        return x / (x @ torch.eye(4)).norm(dim=-1, keepdim=True).clamp(min=1)


@pytest.mark.parametrize(
    ("space", "dtype"), [(Ball(), torch.float64), (NumpyBall(), torch.float64), (SingleBall(), torch.float32)]
)
def test_a_set_of_your_own(space, dtype):
    root, q, found = randn(4, 4).to(dtype), 3 * randn(3, 4).to(dtype).requires_grad_(), []
    for ball in (space, sets.L2Ball()):
        x = convex_program(root @ root.T, q, [ball, sets.Box(-0.6, 0.6)], differentiable=True).x
        found.append((x, *torch.autograd.grad(x[:, 0].sum(), q)))
    assert x.dtype == dtype
    assert_close(*found, rtol=0, atol=1e-6 if dtype == torch.float64 else 1e-3)


def test_the_batch_may_come_from_a_set_alone():
    radii = torch.tensor([0.5, 1.0, 9.0]).view(3, 1, 1).expand(3, 2, 1)
    result = convex_program(torch.eye(2), torch.tensor([-3.0, -4.0]), sets.L2Ball(radii))
    assert_close(result.x, radii.clamp(max=5) * torch.tensor([0.6, 0.8]))
    assert result.multipliers[0].shape == (3, 2, 2) and result.objective.shape == (3, 2)


def test_a_sample_with_no_solution_is_named_and_spoils_no_other():
    level = torch.tensor([[0.5], [1.001], [-9.0], [0.5]], dtype=torch.float64, requires_grad=True)
    q = torch.tensor([[1.0, 0, 0], [1, 0, 0], [1, 0, -1], [1, 0, torch.nan]], dtype=torch.float64)
    limits = [(sets.L2Ball(), torch.eye(3)[:2]), (sets.Box(level), torch.eye(3)[:1]), (sets.Box(0), torch.eye(3)[2:])]
    with pytest.warns(tp.ConvergenceWarning) as caught:
        result = convex_program(torch.tensor([0.0, 1, 0]).diag(), q, limits, differentiable=True)
    assert "sample 1 is infeasible; sample 2 is unbounded" in str(caught[0].message)
    assert result.solved.tolist() == [True, False, False, False] and result.x[3].isnan().all()
    result.x[:3, 0].sum().backward()
    assert_close(level.grad[:, 0], q.new_tensor([1, 0, 0, 0]))


@pytest.mark.parametrize("far", [1e6, 1e12])
def test_huge_limits_and_costs(far):
    q = torch.tensor([1.0, -2.0, far], dtype=torch.float64)
    result = convex_program(None, q, [sets.Simplex(), sets.L2Ball(0.8), sets.L1Ball(far), sets.Box(-far, far)])
    assert_close(result.x, q.new_tensor([0.5 - 0.07**0.5, 0.5 + 0.07**0.5, 0]))
    assert convex_program(None, q[:2], sets.L2Ball(far)).objective == pytest.approx(-far * 5**0.5, rel=1e-8)


def test_a_warm_start_saves_steps():
    calls = []

    class Counted(sets.L2Ball):
        def project(self, x):
            calls.append(1)
            return super().project(x)

    root, q = randn(20, 20), 10 * randn(8, 20)
    limits = [sets.Simplex(), (Counted(1.0, dim=-1), root)]
    first, nearby = convex_program(None, q, limits), q + 1e-3 * randn(8, 20)
    calls.clear()
    cold, count = convex_program(None, nearby, limits), len(calls)
    assert_close(convex_program(None, nearby, limits, warm_start=first).x, cold.x)
    assert len(calls) - count < 0.6 * count
    with pytest.raises(ValueError, match="warm_start"):
        convex_program(None, q[:2], limits, warm_start=first)


@pytest.mark.parametrize("rank", [6, 2])
def test_a_warm_start_of_a_quadratic_program(rank, both_paths):
    root, q, A = randn(6, rank), 5 * randn(4, 6), randn(15, 6)
    arguments = A, torch.ones(15), -torch.ones(15)
    first = quadratic_program(root @ root.T, q, *arguments)
    cold = quadratic_program(root @ root.T, 1.001 * q, *arguments)
    warm = quadratic_program(root @ root.T, 1.001 * q, *arguments, warm_start=first)
    assert_close(warm.x, cold.x)
    assert warm.iterations <= 1


@pytest.mark.parametrize(
    ("Q", "constraints", "message"),
    [
        (-torch.eye(3), sets.Simplex(), "semidefinite"),
        (None, sets.Sparse(1), "convex"),
        (None, [], "at least one"),
        (None, (sets.L2Ball(), torch.eye(2)), "column"),
        (None, sets.PSD(), "square"),
        (None, sets.L2Ball(torch.ones(5, 1)), "batch dims"),
    ],
)
def test_refusals(Q, constraints, message):
    with pytest.raises(ValueError, match=message):
        convex_program(Q, torch.ones(2, 3), constraints)
