"""A method's iterates on each stage of an SDP, of which every claim has to pass the last check."""

import copy
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Status
from torchprox.problems._sdp.check import contradiction, dual_residual, endless_direction, primal_figures
from torchprox.problems._sdp.stages import SdpStage
from torchprox.problems._sdp.structure import Answer, Table

TIGHTENING = 0.5, 0.01  # the most and the least of its tolerance that a method keeps after a claim that has failed
FINEST = 1e-14  # a tolerance that no method can meet, at which a stage is given up
HOPELESS = 1e-3  # a stage that is solved this much better than asked, and still fails, has set aside too much
REFUSALS = 15  # rays that may fail before a stage is given up

Ending = tuple[Iterate, bool]  # a stage's last point, and whether it has met a limit that was set aside


def _checked(stage: SdpStage, point: Iterate) -> Answer:
    """The answer to the user's problem, with its figures."""
    found = point.x()
    own, answer, whole = found.figures or point, stage.answer(found), stage.whole
    cost, scale, violations, relative = primal_figures(whole, answer)
    # A stage is a relaxation, so its dual value holds for the user's problem too.
    gap = (own.stationarity * abs(own.objective) if own.gap is None else own.gap) + abs(cost - own.objective)
    figures = Iterate(None, cost, float(relative.max(initial=0.0)), gap / scale)
    figures.extras["set aside"] = float(relative[stage.aside].max(initial=0.0))
    if whole.parts[0] > 1 and whole.trace is None:
        figures.stationarity = max(figures.stationarity, dual_residual(whole, answer))
    return replace(answer, violations=answer.y.new_tensor(violations), figures=figures)


def _verified_ray(stage: SdpStage, point: Iterate) -> np.ndarray | None:
    found = stage.answer(point.x(), of_a_ray=True)
    if point.status == Status.UNBOUNDED:
        return endless_direction(stage.whole, found.u.cpu().numpy())
    ray = found.y if found.ray is None else found.ray
    return contradiction(stage.whole, ray.cpu().numpy() * ~stage.aside)


def _run(stage: SdpStage, steps: Iterator[Iterate], inner: Loop, tol: float) -> Generator[Iterate, None, Ending]:
    """One stage, until it can do no more."""
    refused, frozen = 0, copy.copy(stage)  # a point may be looked at after the stage has moved on
    for point in steps:
        answer = cache(partial(_checked, frozen, point))
        # The method's own figures do not count, so they are kept above the tolerance.
        shown = replace(point, x=answer, status=None, excess=max(point.error, 2 * tol))
        met_a_limit = False
        if point.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            met_a_limit = point.status == Status.UNBOUNDED
            if (ray := _verified_ray(stage, point)) is None:
                refused += 1
            else:
                shown.status, shown.extras = point.status, point.extras | {"ray": ray}
        elif point.error <= inner.tol:
            figures = answer().figures
            assert figures is not None
            shown.objective, shown.infeasibility = figures.objective, figures.infeasibility
            shown.stationarity, shown.excess = figures.stationarity, None
            met_a_limit = figures.extras["set aside"] > tol
            share = min(max(TIGHTENING[0] * tol / max(figures.error, tol), TIGHTENING[1]), TIGHTENING[0])
            inner.tol = share * (point.error or inner.tol)
        elif point.status != Status.STALLED:
            shown.status = point.status
        yield shown
        is_relaxed = stage.table is not stage.whole
        has_failed = shown.excess is None and (met_a_limit or point.error < HOPELESS * tol)
        if point.status == Status.STALLED or refused > REFUSALS or inner.tol < FINEST or (is_relaxed and has_failed):
            break
    return shown, met_a_limit


def judged(table: Table, method: Callable[[Table, Loop], Iterator[Iterate]], loop: Loop) -> Iterator[Iterate]:
    """`method` gives the iterates on a stage, whose `x` are functions that give an `Answer`."""
    stage = SdpStage(table)
    while True:
        inner = copy.copy(loop)
        point, met_a_limit = yield from _run(stage, method(stage.table, inner), inner, loop.tol)
        if not stage.advance(met_a_limit):
            yield replace(point, status=Status.STALLED)
