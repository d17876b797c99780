"""Solving a conic program by splitting or through SDPs, with a verdict that has passed the last check.

Far limits are set aside before any variable is eliminated, since a variable that is measured from one loses its digits.
Variables and equations that follow from the others are left out too.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchprox._core.iterate import TimeUp, quietly, until
from torchprox._core.result import Status
from torchprox._programs.judge import Judge
from torchprox._programs.presolve import Stage
from torchprox._programs.program import Program
from torchprox._programs.solve import solved
from torchprox.linalg._equilibration import dependent_columns
from torchprox.problems._conic.by_splitting import by_splitting, trial_of
from torchprox.problems._conic.elimination import Conic
from torchprox.problems._conic.form import ConicAnswer, ConicForm, as_point, spread
from torchprox.problems._conic.lift import AsSemidefinite
from torchprox.problems._lp.solve import TOL as LINEAR_TOL
from torchprox.problems._sdp.solve import TOL, sdp
from torchprox.results import SdpResult

FINE_TOL, SMALL = 1e-9, (300, 2000)  # what is aimed at up to this many rows and equations; duals may lose half of it
QUICK_WHEN_FINE = None, "auto", "interior"  # the methods for which that costs little
TIGHTENINGS = 1.0, 1e-2, 1e-4  # of the SDP's tolerance, if its answer is not good enough for the model
CONSISTENT = 1e-9  # of its terms, what a dependent variable's cost or a dependent equation's right side may differ by

Restore = Callable[[np.ndarray], np.ndarray]


def _without_dependent(matrix: Any, right: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A mask of independent columns, and a null vector v with ⟨right, v⟩ < 0 if there is one."""
    dependent, vectors = dependent_columns(matrix)
    kept, gains = np.ones(matrix.shape[1], bool), vectors @ right
    kept[dependent] = False
    for vector, gain in zip(vectors, gains, strict=True):
        if abs(gain) > CONSISTENT * (np.abs(vector) @ np.abs(right)):
            return kept, -np.sign(gain) * vector
    return kept, None


class ConicSolve:
    """`options` are keywords of `sdp`."""

    def __init__(self, form: ConicForm, offset: float, options: dict[str, Any]) -> None:
        self.form, self.options, self.program = form, dict(options), form.program(offset)
        self.judge = Judge(self.program, coarse=True)
        self.given_tol, limit = self.options.pop("tol", None), self.options.pop("time_limit", None)
        self.tol, self.end = self.given_tol or TOL, time.perf_counter() + (math.inf if limit is None else limit)

    def _seconds_left(self) -> float:
        return max(self.end - time.perf_counter(), 0.0)

    def _answer(self, status: Status, result: SdpResult | None = None) -> ConicAnswer:
        return ConicAnswer(status, np.zeros(len(self.form.c)), np.zeros(len(self.form.b)), result=result)

    def _of_a_ray(self, is_direction: bool, ray: np.ndarray, result: SdpResult | None = None) -> ConicAnswer:
        """A direction makes the program unbounded only if it has a point."""
        if not is_direction:
            is_proof = self.judge.proves_empty(self.program, as_point(0 * self.form.c, ray))
            return self._answer(Status.INFEASIBLE if is_proof else Status.STALLED, result)
        if not self.judge.proves_endless(self.program, torch.from_numpy(ray)[None]):
            return self._answer(Status.STALLED, result)
        options = self.options | {"tol": self.given_tol, "time_limit": self._seconds_left()}
        found = ConicSolve(
            replace(self.form, c=0 * self.form.c, P=type(self.form.P)(self.form.P.shape)), 0.0, options
        ).solve()
        return self._answer(
            Status.UNBOUNDED if found.status == Status.CONVERGED else found.status, result or found.result
        )

    def _by_sdp(self, conic: Conic, to_x: Restore, to_z: Restore, aside: np.ndarray) -> ConicAnswer:
        problem, options, tol = conic.sdp(), self.options, self.tol
        is_small = max(problem.blocks) <= SMALL[0] and len(problem.b) <= SMALL[1]
        if is_small and options.get("method") in QUICK_WHEN_FINE and self.given_tol is None:
            options, tol = {"method": "interior"} | options, FINE_TOL
        best = self._answer(Status.STALLED)
        for share in TIGHTENINGS:
            with quietly():
                result = sdp(problem, tol=share * tol, time_limit=self._seconds_left(), **options)
            if result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                is_direction, ray = conic.ray(result.ray)
                return self._of_a_ray(is_direction, (to_x if is_direction else to_z)(ray), result)
            x, z = conic.solution(result.x, result.multipliers)
            x, z = to_x(x), to_z(z)
            found = ConicAnswer(
                Status.STALLED, x, z, float(self.judge.errors(self.program, as_point(x, z)).max()), result
            )
            best = found if found.error <= best.error else best
            if best.error <= self.tol:
                return replace(best, status=Status.CONVERGED)
            if not result.converged:
                return replace(best, status=result.status)
            if (np.abs(self.form.A @ x) > np.abs(self.form.b))[aside].any():
                break  # it has passed a limit that was set aside, which no tolerance mends
        return best

    def _stage(self, relaxed: Program) -> ConicAnswer:
        """Through an SDP, without the equations and the variables that follow from the others."""
        near, kept = self.form.of_stage(relaxed)
        lifted = AsSemidefinite(near)
        form, zeros = lifted.form, near.zeros
        independent, contradiction = _without_dependent(form.A[:zeros].T.tocsr(), form.b[:zeros])
        if contradiction is not None:
            return self._of_a_ray(False, np.append(contradiction, np.zeros(len(kept) - zeros)))
        rows = np.append(independent, np.ones(len(form.b) - zeros, bool))
        columns, ray = _without_dependent(form.A[rows], form.c)
        if ray is not None:
            return self._of_a_ray(True, lifted.variables(ray))

        def to_x(x: np.ndarray) -> np.ndarray:
            return lifted.variables(spread(x, columns))

        def to_z(z: np.ndarray) -> np.ndarray:
            return spread(lifted.multipliers(spread(z, rows)), kept)

        conic = Conic(
            form.c[columns],
            form.A[rows][:, columns],
            form.b[rows],
            int(independent.sum()),
            form.nonnegative,
            form.blocks,
        )
        if (ray := conic.reduced.ray()) is None:
            return self._by_sdp(conic, to_x, to_z, ~kept)
        if conic.by_slack:
            return self._of_a_ray(True, to_x(ray))
        return self._of_a_ray(False, to_z(np.append(ray, np.zeros(rows.sum() - len(ray)))))

    def _by_splitting(self) -> ConicAnswer | None:
        """None if splitting does not suit the program, or has had its trial."""
        options = dict(self.options)
        method = options.pop("method", "auto")
        if method not in ("auto", "splitting") or options.pop("rank", None) is not None:
            return None
        trial = trial_of(self.form) if method == "auto" else None
        if trial is not None and not trial.is_worth_it:
            return None
        with quietly():
            found = by_splitting(self.form, self.judge, trial, tol=self.tol, time_limit=self._seconds_left(), **options)
        if found.status == Status.UNBOUNDED:
            found = self._of_a_ray(True, found.x, found.result)
        return None if found.status == Status.STALLED and trial is not None else found

    def _as_polyhedral(self, best: ConicAnswer) -> ConicAnswer:
        """The answer of the engines for linear and quadratic programs, if they have a better one."""
        try:
            with until(self.end):
                (x, _, z), errors, status = solved(self.program, min(self.tol, LINEAR_TOL))
        except TimeUp:
            return replace(best, status=Status.TIME_LIMIT)
        return (
            best if status in (None, Status.STALLED) else ConicAnswer(status, x[0].numpy(), z[0].numpy(), max(errors))
        )  # type: ignore[arg-type]

    def solve(self) -> ConicAnswer:
        """The answer of the quickest way that gives one, or else the best point."""
        if (self.form.b == -np.inf).any():
            return self._answer(Status.INFEASIBLE)
        if (found := self._by_splitting()) is not None:
            return found
        stage, best = Stage(self.judge.scaling, caps_costs=False), self._answer(Status.STALLED)  # `sdp` caps them
        while (found := self._stage(stage.relaxed)).status == Status.STALLED:
            best = found if found.error <= best.error else best
            if not stage.advance(torch.from_numpy(found.x)[None], is_ray=False):
                return self._as_polyhedral(best) if self.program.is_polyhedral else best
        return found
