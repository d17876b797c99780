"""Solving a conic program by splitting or through SDPs, with a verdict that has passed the last check.

Far limits are set aside before any variable is eliminated, since a variable that is measured from one loses its digits.
Variables and equations that follow from the others are left out too.
"""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from torchprox._core.iterate import quietly
from torchprox._core.result import Status
from torchprox.linalg._equilibration import dependent_columns
from torchprox.problems._sdp.conic import Conic
from torchprox.problems._sdp.conic_check import ConicAnswer, ConicProgram
from torchprox.problems._sdp.conic_lift import Lifted
from torchprox.problems._sdp.conic_splitting import by_splitting, trial_of
from torchprox.problems._sdp.solve import TOL, sdp
from torchprox.results import SdpResult

FINE_TOL, SMALL = 1e-9, (300, 2000)  # what is aimed at up to this many rows and equations; duals may lose half of it
QUICK_WHEN_FINE = None, "auto", "interior"  # the methods for which that costs little
TIGHTENINGS = 1.0, 1e-2, 1e-4  # of the SDP's tolerance, if its answer is not good enough for the model
CONSISTENT = 1e-9  # of its terms, what a dependent variable's cost or a dependent equation's right side may differ by


def _without_dependent(matrix: Any, right: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A mask of independent columns, and a null vector v with ⟨right, v⟩ < 0 if there is one."""
    dependent, vectors = dependent_columns(matrix)
    kept, gains = np.ones(matrix.shape[1], bool), vectors @ right
    kept[dependent] = False
    for vector, gain in zip(vectors, gains, strict=True):
        if abs(gain) > CONSISTENT * (np.abs(vector) @ np.abs(right)):
            return kept, -np.sign(gain) * vector
    return kept, None


def _spread(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole


class ConicSolve:
    """`options` are keywords of `sdp`."""

    def __init__(self, program: ConicProgram, options: dict[str, Any]) -> None:
        self.program, self.options = program, dict(options)
        self.given_tol, limit = self.options.pop("tol", None), self.options.pop("time_limit", None)
        self.tol, self.end = self.given_tol or TOL, time.perf_counter() + (math.inf if limit is None else limit)

    def _seconds_left(self) -> float:
        return max(self.end - time.perf_counter(), 0.0)

    def _sibling(self, program: ConicProgram) -> "ConicSolve":
        """Another program's solve, in the time that is left."""
        return ConicSolve(program, self.options | {"tol": self.given_tol, "time_limit": self._seconds_left()})

    def _answer(self, status: Status, result: SdpResult | None = None) -> ConicAnswer:
        return ConicAnswer(status, 0 * self.program.c, 0 * self.program.finite_b, result=result)

    def _of_a_direction(self, ray: np.ndarray, result: SdpResult | None) -> ConicAnswer:
        """A ray makes the program unbounded only if it has a point."""
        if not self.program.proves_endless(ray):
            return self._answer(Status.STALLED, result)
        found = self._sibling(replace(self.program, c=0 * self.program.c, offset=0.0, P=None)).solve()
        status = Status.UNBOUNDED if found.status == Status.CONVERGED else found.status
        return self._answer(status, result or found.result)

    def _of_multipliers(self, ray: np.ndarray, result: SdpResult | None) -> ConicAnswer:
        return self._answer(Status.INFEASIBLE if self.program.proves_infeasible(ray) else Status.STALLED, result)

    def _by_sdp(self, form: Conic, rows: np.ndarray, columns: np.ndarray) -> ConicAnswer:
        problem, options, tol = form.sdp(), self.options, self.tol
        small = (
            max(problem.blocks) <= SMALL[0] and len(problem.b) <= SMALL[1] and options.get("method") in QUICK_WHEN_FINE
        )
        if small and self.given_tol is None:
            options, tol = {"method": "interior"} | options, FINE_TOL
        best = self._answer(Status.STALLED)
        for share in TIGHTENINGS:
            with quietly():
                result = sdp(problem, tol=share * tol, time_limit=self._seconds_left(), **options)
            if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                is_direction, ray = form.ray(result.ray)
                if is_direction:
                    return self._of_a_direction(_spread(ray, columns), result)
                return self._of_multipliers(_spread(ray, rows), result)
            x, z = form.solution(result.x, result.multipliers)
            x, z = _spread(x, columns), _spread(z, rows)
            found = ConicAnswer(Status.STALLED, x, z, max(self.program.errors(x, z)), result)
            best = found if found.error <= best.error else best
            if best.error <= self.tol:
                return replace(best, status=Status.CONVERGED)
            if not result.converged:
                return replace(best, status=result.status)
            if (np.abs(self.program.A @ x) > np.abs(self.program.b))[~rows].any() and not rows.all():
                break  # it has passed a limit that was set aside, which no tolerance mends
        return best

    def _stage(self, rows: np.ndarray) -> ConicAnswer:
        """With only these rows."""
        program, zeros = self.program, self.program.zeros
        independent, contradiction = _without_dependent(program.A[:zeros].T.tocsr(), program.b[:zeros])
        if contradiction is not None:
            return self._of_multipliers(np.append(contradiction, np.zeros(len(rows) - zeros)), None)
        rows = np.append(independent, rows[zeros:])
        columns, ray = _without_dependent(program.A[rows], program.c)
        if ray is not None:
            return self._of_a_direction(ray, None)
        zeros, nonnegative, _, blocks = program.kept_cones(rows)
        form = Conic(program.c[columns], program.A[rows][:, columns], program.b[rows], zeros, nonnegative, blocks)
        if (ray := form.reduced.ray()) is None:
            return self._by_sdp(form, rows, columns)
        if form.by_slack:
            return self._of_a_direction(_spread(ray, columns), None)
        return self._of_multipliers(_spread(np.append(ray, np.zeros(rows.sum() - len(ray))), rows), None)

    def _by_splitting(self) -> ConicAnswer | None:
        """None if splitting does not suit the program, or has had its trial."""
        program, options = self.program, dict(self.options)
        method = options.pop("method", "auto")
        if method not in ("auto", "splitting") or options.pop("rank", None) is not None:
            return None
        trial = trial_of(program) if method == "auto" else None
        if trial is not None and not trial.is_worth_it:
            return None
        with quietly():
            found = by_splitting(program, trial, tol=self.tol, time_limit=self._seconds_left(), **options)
        if found.status == Status.UNBOUNDED:
            found = self._of_a_direction(found.x, found.result)
        return None if found.status == Status.STALLED and trial is not None else found

    def solve(self) -> ConicAnswer:
        """The answer of the quickest way that gives one."""
        program = self.program
        if (program.b == -np.inf).any():
            return self._answer(Status.INFEASIBLE)
        if (found := self._by_splitting()) is not None:
            return found
        if not (len(program.second_order) or program.P.nnz):
            return self._by_stages()
        lifted = Lifted(program)
        return lifted.back(self._sibling(lifted.program)._by_stages())

    def _by_stages(self) -> ConicAnswer:
        """The first stage's answer that holds for the whole program, or else the best."""
        (distances, reaches), best = self.program.distances(), self._answer(Status.STALLED)
        for reach in reaches:
            found = self._stage((distances <= reach) & np.isfinite(self.program.b))
            if found.status != Status.STALLED:
                return found
            best = found if found.error <= best.error else best
        return best
