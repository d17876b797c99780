"""Operations and reads in a solver's step.

What one inner step asks of a device: the operations that it launches, without views, and how often the host waits to
read values back. Each figure is the difference between a longer and a shorter run, over the difference in steps, on the
code that a GPU runs. It includes the problem's own functions, and the trial points that a line search rejects.
Triton's kernels count as one operation each, so the table is made with `TRITON_INTERPRET=1`.
"""

import copy
from unittest import mock

import torch

import torchprox as tp
from benchmarks import _low_rank_sdps as families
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
    fit, l1 = tp.losses.LeastSquares(A, b), tp.penalties.L1(1e-3)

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


def sdp_step(problem):
    """The operations and reads of a step on a factor. `sdp` takes no count of steps, so its first solve gets one."""
    found = []

    def counted(factor, tol, steps, descend=Factor.descend):
        for count in (2, 6):
            with Counts() as counts:
                descend(copy.copy(factor), 0.0, count)
            found.append((counts.operations, counts.reads))
            factor.reprice()
        return True

    with as_on_a_device(), mock.patch.object(Factor, "descend", counted):
        tp.problems.sdp(problem, "ialm", max_iter=1)
    return [(late - early) / 4 for early, late in zip(*found[:2], strict=True)]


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
    for family in ("completion", "hamming", "phase_retrieval", "bisection", "rotations"):
        operations, reads = sdp_step(getattr(families, family)(64).sdp())
        yield row(f"`sdp`, {family.replace('_', ' ')}", f"{operations:.0f}", f"{reads:.2f}")
