"""Operations and reads in a solver's step.

What one inner step asks of a device: the operations that it launches, without views, and how often the host waits to
read values back. Each figure is the difference between a longer and a shorter run, over the difference in steps, on the
code that a GPU runs. It includes the problem's own functions, and the trial points that a line search rejects.
"""

from unittest import mock

import torch

import torchprox as tp
from benchmarks._counting import Counts, as_on_a_device
from benchmarks._harness import head, row
from torchprox._programs.factored.factor import Factor

SHORT, LONG = 20, 60


def calls(device):
    """Each takes a number of inner steps, on a problem that needs many more."""
    source = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=source, dtype=torch.float64).to(device)

    A, b, x, B = normal(200, 100) * torch.logspace(0, -3, 100).to(device), normal(200), normal(100), normal(5, 100)
    fit, l1, ring = tp.losses.LeastSquares(A, b), tp.penalties.L1(1e-3), torch.eye(60).roll(1, 0).to(x)

    def own(v):
        return (A @ v - b).square().sum()

    def gradient(f, g):
        return lambda n: tp.solvers.forward_backward(f, g, x, max_iter=n, tol=0)

    def ialm(inner, **options):
        warm = {"multipliers": x.new_zeros(5), "max_iter": 1, "tol": 0}
        return lambda n: tp.solvers.ialm(own, x, inner=inner, max_inner=n, **warm, **options)

    yield "`forward_backward`, lasso", gradient(fit, l1)
    yield "`forward_backward`, a function in a box", gradient(own, tp.sets.Box(-1, 1))
    yield "`ialm` by L-BFGS, equalities", ialm("lbfgs", eq=lambda v: B @ v)
    yield "`ialm` by L-BFGS, inequalities", ialm("lbfgs", ineq=lambda v: B @ v)
    yield "`ialm` by proximal gradients", ialm("apgm", eq=lambda v: B @ v, prox=l1)

    graph, dense = ring + ring.T + (normal(60, 60) > 1.5).triu(1), [normal(30, 30) for _ in range(21)]
    graph, (C, *constraints) = torch.maximum(graph, graph.T), [M + M.T for M in dense]
    general = tp.problems.SDP(C @ C, constraints, torch.stack([M.trace() for M in constraints]))
    yield "`sdp` by iALM", factored(lambda: tp.problems.sdp(general, method="ialm", max_iter=1))
    diagonal = tp.problems.SDP(graph, [row.diag() for row in torch.eye(60).to(x)], x.new_ones(60))
    yield (
        "`sdp` by iALM, with the diagonal kept exactly",
        factored(lambda: tp.problems.sdp(diagonal, method="ialm", max_iter=1)),
    )
    yield "`maxcut` by iALM", factored(lambda: tp.problems.maxcut(graph, method="ialm", max_iter=1))


def factored(solve):
    """An SDP takes no count of inner steps, so its first inner solve is given one."""

    def call(n, lbfgs=Factor.lbfgs):
        with mock.patch.object(Factor, "lbfgs", lambda self, tol, _: lbfgs(self, 1e-30, n) or True):
            solve()

    return call


def run(options):
    yield head("Solver", "Operations a step", "Reads a step")
    for name, call in calls(options.device):
        found = []
        for steps in (SHORT, LONG):
            with as_on_a_device(), Counts() as counts:
                call(steps)
            found.append((counts.operations, counts.reads))
        operations, reads = ((late - early) / (LONG - SHORT) for early, late in zip(*found, strict=True))
        yield row(name, f"{operations:.0f}", f"{reads:.2f}")
