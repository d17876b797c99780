"""`problems.sdp` as a solver for CVXPY."""

from typing import Any

from scipy import sparse

from torchprox._core.result import Status
from torchprox.problems._conic.form import ConicAnswer, ConicForm
from torchprox.problems._conic.solve import ConicSolve

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC, NonNeg, SvecPSD, Zero
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError('torchprox.cvxpy needs CVXPY 1.9.4 or later: pip install "torchprox[cvxpy]"') from error

__all__ = ["Solver"]

INACCURATE = 1e-3  # the error up to which an unfinished run is "optimal_inaccurate"
_VERDICTS = {
    Status.CONVERGED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_ITER: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.INTERRUPTED: settings.USER_LIMIT,
}


def _status(answer: ConicAnswer) -> str:
    """CVXPY's word."""
    unfinished = settings.OPTIMAL_INACCURATE if answer.error <= INACCURATE else settings.SOLVER_ERROR
    return _VERDICTS.get(answer.status, unfinished)


class Solver(ConicSolver):
    """Solves a CVXPY problem whose cones are linear, second-order or semidefinite, with `problems.sdp`.

    The interior-point method or splitting takes second-order cones and a quadratic cost as they are. A model with
    large matrices becomes an `SDP`, whose variable is the model's own matrix. If it is infeasible, the dual values are
    the proof of that. "optimal" means that the model's own rows
    and its gap meet `tol`, which is 1e-5 by default; a small problem then goes on for as many digits as it can get.
    `solver_stats.extra_stats` is the `SdpResult`, or None if no SDP was needed.

    Args:
        options: Keywords of `problems.sdp`. `problem.solve` takes them too.

    Examples:
        >>> import cvxpy as cp
        >>> from torchprox.cvxpy import Solver
        >>> X = cp.Variable((2, 2), PSD=True)
        >>> round(float(cp.Problem(cp.Minimize(X[0, 1]), [cp.diag(X) == 1]).solve(solver=Solver())), 4)
        -1.0
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD]  # type: ignore[list-item]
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

    def supports_quad_obj(self) -> bool:
        """A sum of squares in the objective stays one."""
        return True

    def cite(self, data: Any) -> str:
        """The library has no paper of its own."""
        return ""

    def apply(self, problem: Any) -> Any:
        """CVXPY's data, with the objective's constant, since the gap is relative to the whole objective."""
        data, inverse_data = super().apply(problem)
        data[settings.OFFSET] = inverse_data[settings.OFFSET]
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        """CVXPY's status, x, the multipliers, the value and the `SdpResult`."""
        dims, options = data[self.DIMS], {"progress": verbose, **self.options, **solver_opts}
        options.pop("use_quad_obj", None)
        c, quadratic = data[settings.C], data.get(settings.P)
        P, A = (
            sparse.csr_array((len(c), len(c)) if quadratic is None else quadratic),
            sparse.csr_array(data[settings.A]),
        )
        form = ConicForm(P, c, A, data[settings.B], dims.zero, dims.nonneg, dims.soc, dims.psd)
        run = ConicSolve(form, float(data.get(settings.OFFSET, 0.0)), options)
        answer = run.solve()
        z = run.certificate(answer.z) if answer.status == Status.INFEASIBLE else answer.z
        return _status(answer), answer.x, z, float(answer.x @ (P @ answer.x / 2 + c)), answer.result

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        """The answer of `solve_via_data`, for CVXPY's variables and constraints."""
        (status, x, z, value, result), zeros = solution, inverse_data[self.DIMS].zero
        figures = {settings.EXTRA_STATS: result}
        if result is not None:
            figures |= {settings.SOLVE_TIME: result.seconds, settings.NUM_ITERS: result.iterations}
        duals: dict[int, Any] = {}
        if z is not None and status in (*settings.SOLUTION_PRESENT, settings.INFEASIBLE):
            for part, kind in (z[:zeros], self.EQ_CONSTR), (z[zeros:], self.NEQ_CONSTR):
                duals |= utilities.get_dual_values(part, utilities.extract_dual_value, inverse_data[kind])
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, figures, duals)
        return Solution(status, value + inverse_data[settings.OFFSET], {inverse_data[self.VAR_ID]: x}, duals, figures)
