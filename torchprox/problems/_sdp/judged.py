"""A method's iterates on each stage of an SDP, of which every claim has to pass the last check."""

import copy
import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox._programs.sizes import ZERO_SIZE
from torchprox.linalg._reductions import largest
from torchprox.problems._sdp.check import Figures
from torchprox.problems._sdp.structure import Answer

TIGHTENING = 0.5, 0.01  # the most and the least of its tolerance that a method keeps after a claim that has failed
FINEST = 1e-14  # a tolerance that no method can meet, at which a stage is given up
HOPELESS = 1e-3  # a stage that is solved this much better than asked, and still fails, has set aside too much
REFUSALS = 15  # rays that may fail before a stage is given up
ROUNDING = 1e-14  # of the cost's terms, a gap that float64 cannot tell from none
PATIENCE = 4  # iterates within which the gap has to halve, if the optimum is not to count as zero

Ending = tuple[Iterate, bool]  # a stage's last point, and whether it has met a limit that was set aside


class Checkable(Protocol):
    """As `stages.SdpStage`."""

    @property
    def is_relaxed(self) -> bool: ...
    def checked(self, found: Answer) -> tuple[Answer, Figures, float, float]: ...
    def ray(self, found: Answer, is_direction: bool) -> np.ndarray | None: ...
    def advance(self, met_a_limit: bool) -> bool: ...


def _checked(stage: Checkable, point: Iterate) -> Answer:
    """The answer to the user's problem, with its figures. Their extras have the stationarity if the optimum is zero."""
    found = point.x()
    own, (answer, figures, set_aside, residual) = found.figures or point, stage.checked(found)
    # A stage is a relaxation, so its dual value holds for the user's problem too.
    gap = (own.stationarity * abs(own.objective) if own.gap is None else own.gap) + abs(figures.cost - own.objective)
    noise, size = ROUNDING * figures.terms, abs(figures.cost)
    relative = max(gap - noise, 0.0) / (max(size, noise) or figures.zero)
    judged = Iterate(None, figures.cost, largest(figures.relative), max(relative, residual), gap=gap)
    judged.extras["set aside"] = set_aside
    if size <= 2 * gap + noise or ZERO_SIZE * figures.terms < figures.zero:
        judged.extras["at zero"] = max(min(relative, gap / figures.zero), residual)
    return replace(answer, violations=figures.violations.to(answer.y), figures=judged)


def _claim(shown: Iterate, answer: Answer, stationarity: float) -> Iterate:
    """An iterate with the figures of the last check."""
    assert answer.figures is not None
    figures = replace(answer.figures, stationarity=stationarity)
    found = {name: getattr(figures, name) for name in ("objective", "infeasibility", "stationarity")}
    return replace(shown, x=partial(replace, answer, figures=figures), excess=None, **found)


def _run(stage: Checkable, steps: Iterator[Iterate], inner: Loop, tol: float) -> Generator[Iterate, None, Ending]:
    """One stage, until it can do no more.

    No relative gap can be met if the optimum is zero. A point that cannot be told from such a solution is held back
    while its gap still closes, since the optimum may be only small.
    """
    refused, frozen = 0, copy.copy(stage)  # a point may be looked at after the stage has moved on
    held, held_gap, waited = None, math.inf, 0
    for count, point in enumerate(steps):
        answer = cache(partial(_checked, frozen, point))
        # The method's own figures do not count, so they are kept above the tolerance.
        shown = replace(point, x=answer, status=None, excess=max(point.error, 2 * tol))
        met_a_limit, waited = False, waited + 1
        if point.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            met_a_limit = point.status == Status.UNBOUNDED
            if (ray := stage.ray(point.x(), met_a_limit)) is None:
                refused += 1
            else:
                shown.status, shown.extras = point.status, point.extras | {"ray": ray}
        elif point.error <= tol:
            figures = answer().figures
            assert figures is not None and figures.gap is not None
            shown, met_a_limit = _claim(shown, answer(), figures.stationarity), figures.extras["set aside"] > tol
            at_zero = _claim(shown, answer(), figures.extras.get("at zero", math.inf))
            if at_zero.error > tol:
                held = None
            elif held is None or figures.gap < held_gap / 2:
                held, held_gap, waited = at_zero, figures.gap, 0
            share = min(max(TIGHTENING[0] * tol / max(figures.error, tol), TIGHTENING[1]), TIGHTENING[0])
            inner.tol = share * (point.error or inner.tol) if point.error <= inner.tol else inner.tol
        elif point.status != Status.STALLED:
            shown.status = point.status
        # A method's start may well be feasible, and is no answer.
        shown.merit = shown.objective if count and shown.infeasibility <= tol and not stage.is_relaxed else None
        has_failed = shown.excess is None and (met_a_limit or point.error < HOPELESS * tol)
        is_over = point.status == Status.STALLED or refused > REFUSALS or inner.tol < FINEST
        is_last = is_over or waited > PATIENCE or inner.expired() or count >= inner.max_iter
        yield held if held is not None and is_last and shown.error > tol else shown
        if is_over or (stage.is_relaxed and has_failed and held is None):
            break
    return shown, met_a_limit


def judged(stage: Checkable, method: Callable[[Loop], Iterator[Iterate]], loop: Loop) -> Iterator[Iterate]:
    """`method` gives the iterates on the present stage, whose `x` are functions that give an `Answer`."""
    while True:
        inner = copy.copy(loop)
        point, met_a_limit = yield from _run(stage, method(inner), inner, loop.tol)
        if not stage.advance(met_a_limit):
            yield replace(point, status=Status.STALLED)
