"""Solving a conic program on its own cones or through SDPs, with a verdict that has passed the last check.

Far limits are set aside before any variable is eliminated, since a variable that is measured from one loses its digits.
Variables and equations that follow from the others are left out too.
"""

import inspect
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchprox._core.iterate import TimeUp, quietly, until
from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox._programs.judge import Judge
from torchprox._programs.presolve import Stage
from torchprox._programs.program import Program
from torchprox._programs.solve import solved
from torchprox.linalg._equilibration import dependent_columns
from torchprox.problems._conic.by_interior import interior_steps, suits_interior
from torchprox.problems._conic.by_splitting import splitting_steps, trial_of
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

MOST_STEPS = 1000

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
        if unknown := options.keys() - inspect.signature(sdp).parameters.keys():
            raise TypeError(f"the options must be keywords of problems.sdp, got {min(unknown)!r}")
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
            return replace(self._answer(Status.INFEASIBLE if is_proof else Status.STALLED, result), z=ray)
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

    def _run(self, steps: Iterator[Iterate]) -> ConicAnswer:
        """Of a method that takes the form as it is. The `x` of its iterates is a `Point`."""
        limits = self.options.get("max_iter", MOST_STEPS), self._seconds_left()
        loop = Loop("sdp", self.tol, *limits, self.options.get("callback"), self.options.get("progress", False))
        with quietly():
            result = loop.run(SdpResult, steps)
        found = result.x
        if result.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
            result.infeasibility, result.stationarity = self.judge.errors(self.program, found)[0].tolist()
        result.x, result.extras["multipliers"] = found.x[0], found.y[0]
        if result.status == Status.UNBOUNDED:
            return self._of_a_ray(True, found.x[0].numpy(), result)
        error = max(result.infeasibility, result.stationarity)
        return ConicAnswer(result.status, found.x[0].numpy(), found.y[0].numpy(), error, result)

    def _stage(self, relaxed: Program) -> ConicAnswer:
        """An SDP takes over what the method on the cones leaves, since it also caps huge costs."""
        near, kept = self.form.of_stage(relaxed)
        is_wanted = self.options.get("method", "auto") in ("auto", "interior") and self.options.get("rank") is None
        if not (is_wanted and suits_interior(near) and len(near.b)):
            return self._through_sdp(near, kept)
        found = self._run(
            interior_steps(near, kept, self.judge, self.tol, self.given_tol is None and len(near.b) <= SMALL[1])
        )
        is_small = max([*near.second_order, near.P.count_nonzero() ** 0.5]) <= SMALL[0] and len(near.b) <= SMALL[1]
        if found.status != Status.STALLED or not is_small:
            return found
        other = self._through_sdp(near, kept)
        return found if other.status == Status.STALLED and found.error < other.error else other

    def _through_sdp(self, near: ConicForm, kept: np.ndarray) -> ConicAnswer:
        """Without the equations and the variables that follow from the others."""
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
        method = self.options.get("method", "auto")
        if method not in ("auto", "splitting") or self.options.get("rank") is not None:
            return None
        trial = trial_of(self.form) if method == "auto" else None
        if trial is not None and not trial.is_worth_it:
            return None
        device = torch.device(self.options.get("device") or "cpu")
        found = self._run(splitting_steps(self.form, self.judge, trial, self.tol, device))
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

    def certificate(self, ray: np.ndarray) -> np.ndarray | None:
        """From the multipliers of an infeasible answer: a z in the dual cone with Aᵀz = 0 and bᵀz = −1."""
        form, bounds, program = self.form, self.judge.scaling.bounds, self.program.joined
        z = program.by_block("admissible", as_point(form.c, ray).y)
        # The judge's proof leaves out the bounds, which take up what the other rows leave.
        rest = z.masked_fill(bounds.bound, 0.0)
        completed = bounds.taking_up(rest, torch.from_numpy(form.A.T @ rest[0].numpy())[None], program.at)
        for own in (completed[0].numpy(), z[0].numpy()):
            gain = -form.b[own != 0] @ own[own != 0]
            if gain > 0 and np.abs(form.A.T @ own).max() <= self.tol * (abs(form.A.T) @ np.abs(own)).max():
                return own / gain  # type: ignore[no-any-return]
        return None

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
