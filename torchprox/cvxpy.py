"""`problems.sdp` as a solver for CVXPY."""

import warnings
from typing import Any

import numpy as np

from torchprox._core.iterate import ConvergenceWarning
from torchprox._core.result import Status
from torchprox.problems._sdp.conic import Conic
from torchprox.problems._sdp.solve import TOL, sdp
from torchprox.results import SdpResult

try:
    from cvxpy import settings
    from cvxpy.constraints import NonNeg, SvecPSD, Zero
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError('torchprox.cvxpy needs CVXPY 1.9.4 or later: pip install "torchprox[cvxpy]"') from error

__all__ = ["Solver"]

FINE_TOL, SMALL = 1e-9, (300, 2000)  # what is aimed at up to this many rows and equations; duals may lose half of it
INACCURATE = 1e-3  # the error up to which an unfinished run is "optimal_inaccurate"


def _status(result: SdpResult, tol: float, by_slack: bool) -> str:
    """CVXPY's word. If the multiplier was the variable, a ray of it proves the model infeasible."""
    if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        if result.status == Status.UNBOUNDED:
            return settings.UNBOUNDED if by_slack else settings.INFEASIBLE
        return settings.INFEASIBLE if by_slack else settings.INFEASIBLE_OR_UNBOUNDED
    if (error := max(result.infeasibility, result.stationarity)) <= tol:
        return settings.OPTIMAL
    if result.status in (Status.MAX_ITER, Status.TIME_LIMIT, Status.INTERRUPTED):
        return settings.USER_LIMIT
    return settings.OPTIMAL_INACCURATE if error <= INACCURATE else settings.SOLVER_ERROR


class Solver(ConicSolver):
    """Solves a CVXPY problem whose cones are linear, second-order or semidefinite, with `problems.sdp`.

    A matrix variable arrives as the SDP's own, so its structure is used. "optimal" means that `tol` is met, which is
    1e-5 by default; a small problem then goes on for as many digits as it can get. `solver_stats.extra_stats` is the
    `SdpResult`.

    Args:
        options: Keywords of `problems.sdp`. `problem.solve` takes them too.

    Examples:
        >>> import cvxpy as cp
        >>> from torchprox.cvxpy import Solver
        >>> X = cp.Variable((2, 2), PSD=True)
        >>> round(float(cp.Problem(cp.Minimize(X[0, 1]), [cp.diag(X) == 1]).solve(solver=Solver())), 4)
        -1.0
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SvecPSD]  # type: ignore[list-item]
    REQUIRES_CONSTR = True
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True  # type: ignore[assignment]

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options = options

    def name(self) -> str:
        """The name in CVXPY's messages."""
        return "TORCHPROX"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        """The library has no paper of its own."""
        return ""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        """CVXPY's status, x, the multipliers, the value and the `SdpResult`."""
        dims, options = data[self.DIMS], {"progress": verbose, **self.options, **solver_opts}
        options.pop("use_quad_obj", None)
        c, A, b, cones = data[settings.C], data[settings.A], data[settings.B], (dims.zero, dims.nonneg, dims.psd)
        form = Conic(c, A, b, *cones)
        problem, tol = form.sdp(), options.pop("tol", None)
        small = max(problem.blocks) <= SMALL[0] and len(problem.b) <= SMALL[1] and options.get("method") != "ialm"
        if small and tol is None:
            options = {"method": "interior", "tol": FINE_TOL} | options
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = sdp(problem, **{"tol": tol} | options)
        status = _status(result, tol or TOL, form.by_slack)
        if form.reduced.has_ray:  # a free variable that has a cost and is in no constraint
            status = settings.INFEASIBLE_OR_UNBOUNDED if form.by_slack else settings.INFEASIBLE
        if status == settings.INFEASIBLE_OR_UNBOUNDED and c.any():
            without_cost = self.solve_via_data(data | {settings.C: 0 * c}, False, False, solver_opts)[0]
            status = {settings.OPTIMAL: settings.UNBOUNDED, settings.INFEASIBLE: without_cost}.get(without_cost, status)
        x, z = form.solution(result.x, result.multipliers)
        return status, x, z, float(np.dot(c, x)), result

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        """The answer of `solve_via_data`, for CVXPY's variables and constraints."""
        (status, x, z, value, result), zeros = solution, inverse_data[self.DIMS].zero
        figures = {
            settings.SOLVE_TIME: result.seconds,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: result,
        }
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, figures)
        duals: dict[int, Any] = {}
        for part, kind in (z[:zeros], self.EQ_CONSTR), (z[zeros:], self.NEQ_CONSTR):
            duals |= utilities.get_dual_values(part, utilities.extract_dual_value, inverse_data[kind])
        return Solution(status, value + inverse_data[settings.OFFSET], {inverse_data[self.VAR_ID]: x}, duals, figures)
