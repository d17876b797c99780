"""Nonlinear programs.

`ialm` at default settings, against SciPy with exact derivatives: SLSQP with `ftol=1e-10`, and `trust-constr` with
sparse Hessians and Jacobians. Each run has 30 s. Solved means constraints met to 1e-6 and an objective within 1e-6 of
the published one, relative where that exceeds 1; in float32, 1e-3 beyond what rounding x explains. A control problem
has to come within 1% of the continuous optimum, and 5% on 20 intervals. A false status is "converged" at a point that
is not feasible, or from which SLSQP finds a better one.
"""

import time
import warnings

import torch
from scipy import optimize, sparse
from torch.autograd import functional

import torchprox as tp
from benchmarks._harness import duration, head, row, timed
from tests.solvers import badly_scaled, control, hock_schittkowski

SECONDS = 30


def scipy_run(method, f, x0, eq, ineq, lower, upper):
    end, trust = time.perf_counter() + SECONDS, method == "trust-constr"

    def watch(intermediate_result):
        if time.perf_counter() > end:
            raise StopIteration

    def pair(g, keep=lambda j: j):
        def jacobian(x):
            return keep(functional.jacobian(g, torch.tensor(x), vectorize=True).numpy())

        return {"fun": lambda x: g(torch.tensor(x)).numpy(), "jac": jacobian}

    def hessian(g):
        def at(x, *weights):
            def total(x):
                return g(x) @ torch.tensor(weights[0]) if weights else g(x)

            return sparse.csr_matrix(functional.hessian(total, torch.tensor(x), vectorize=True).numpy())

        return {"hess": at} if trust else {}

    keep = sparse.csr_matrix if trust else lambda j: j
    sides = [(g, low) for g, low in ((eq, 0), (ineq, -torch.inf)) if g]
    limits = [optimize.NonlinearConstraint(lb=low, ub=0, **pair(g, keep), **hessian(g)) for g, low in sides]
    options = {"maxiter": 3000} | ({} if trust else {"ftol": 1e-10})
    given = {"constraints": limits, "bounds": optimize.Bounds(lower, upper), "callback": watch, "options": options}
    with warnings.catch_warnings(action="ignore"):
        try:
            return torch.tensor(optimize.minimize(x0=x0.double(), method=method, **given, **pair(f), **hessian(f)).x)
        except ValueError:  # it met a NaN
            return x0 * torch.nan


def ours(f, x0, eq, ineq, lower, upper, dtype):
    box = tp.sets.Box(lower, upper) if (lower.isfinite() | upper.isfinite()).any() else None
    return tp.solvers.ialm(f, x0.to(dtype), eq, ineq, box, time_limit=SECONDS)


def score(name, cases, dtype=torch.float64):
    """`cases` holds a problem and the relative error that is allowed in its objective."""
    solved, seconds, false, tol = [], [], 0, 1e-6 if dtype == torch.float64 else 1e-3
    for (*given, best), slack in cases:
        f, _, eq, ineq, lower, upper = given

        def feasible(x):
            def met(g, size):
                rounding = 8 * torch.finfo(dtype).eps * functional.jacobian(g, x).abs() @ x.abs() if tol > 1e-6 else 0
                return bool((size(g(x)) <= tol + rounding).all())

            inside = max((lower - x).max(), (x - upper).max()) <= tol
            return inside and (not eq or met(eq, torch.abs)) and (not ineq or met(ineq, torch.relu))

        runs = [timed(lambda: ours(*given, dtype), 1, False)]
        runs += [timed(lambda: scipy_run(m, *given), 1, False) for m in ("SLSQP", "trust-constr")]
        points, margin = [runs[0][1].x.double(), runs[1][1], runs[2][1]], max(slack, tol) * max(1, abs(best))
        solved.append([bool(feasible(x) and abs(f(x) - best) <= margin) for x in points])
        seconds.append([run[0] for run in runs])
        if runs[0][1].converged and not solved[-1][0]:
            after = scipy_run("SLSQP", f, points[0], *given[2:])
            false += bool(not feasible(points[0]) or (feasible(after) and f(after) < f(points[0]) - margin))
    cells = [f"{sum(s[i] for s in solved)}, {duration(sum(t[i] for t in seconds))}" for i in range(3)]
    return row(name, len(cases), cells[0], false, *cells[1:], sum(s[1] or s[2] for s in solved))


def easy(number):
    f, x0, eq, ineq, best = hock_schittkowski.problem(number)
    return f, x0, eq, ineq, torch.full_like(x0, -torch.inf), torch.full_like(x0, torch.inf), best


def run(options):
    yield head("Problems", "Count", "Ours: solved, time", "False statuses", "SLSQP", "`trust-constr`", "Either")
    some = options.pick(None, 1)
    yield score("Hock-Schittkowski", [(easy(n), 0) for n in list(hock_schittkowski.PROBLEMS)[:some]])
    hard = [(badly_scaled.problem(n), 0) for n in list(badly_scaled.PROBLEMS)[:some]]
    yield score("Badly scaled ones", hard)
    yield score("The same, ours in float32", hard, torch.float32)
    for n in options.pick((20, 200, 1000), ()):
        yield score(
            f"Control, {n} intervals", [(make(n), 0.05 if n == 20 else 0.01) for make in control.PROBLEMS.values()]
        )
