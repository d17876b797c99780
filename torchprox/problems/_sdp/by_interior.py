"""An SDP by the interior-point method."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torchprox._core.loop import Iterate
from torchprox._core.result import Status
from torchprox._programs.factored.outer import GAP_SHARE
from torchprox._programs.interior.method import Interior
from torchprox.linalg._reductions import dot, norm
from torchprox.problems._sdp.scaled import ScaledSdp

STEPS = 20  # that a problem typically takes
EXTRA_STEPS = 4  # that may go to a proof of the bound, once the point is good enough
PATIENCE, IMPROVED = 12, 0.9  # steps in which the error, or the size of the dual slack, has to shrink by this factor


def _proved(
    scaled: ScaledSdp,
    point: Iterate,
    method: Interior,
    x: Tensor,
    steps: Iterator[tuple[Tensor, Tensor, Status | None]],
) -> Iterate:
    """A few more steps may bring a bound as close as the gap.

    With no bound on the trace they need a cost that is tilted by a small multiple of I, so that the dual matrix ends
    definite.
    """

    def is_tight(point: Iterate) -> bool:
        return point.bound is not None and point.objective - point.bound <= 2 * scaled.tol * abs(point.objective)

    if is_tight(point) or not point.objective:
        return point
    if scaled.trace is None:
        tilt = GAP_SHARE * scaled.tol * abs(point.objective) / scaled.worth / dot(scaled.cone.identity, x)
        method.c = method.c - tilt * scaled.cone.identity
    for _, (x, y, status) in zip(range(EXTRA_STEPS), steps, strict=False):
        if status is not None:
            break
        later = scaled.point(x, y, method.z)
        if later.error <= scaled.tol and is_tight(later):
            return later
    return replace(point, bound=scaled.bound if scaled.bound > -math.inf else None)


def by_interior(scaled: ScaledSdp) -> Iterator[Iterate]:
    """The iterates, in the units of the minimization."""
    scaled.prepare()
    cone = scaled.cone
    method, best, idle = Interior(cone, scaled.b, cone.cost), [math.inf, math.inf], 0
    steps = method.steps()
    for x, y, status in steps:
        point = scaled.point(x, y, method.z)
        measures = point.error, 1 / (norm(x) + norm(y))  # on the way to a certificate, the point runs off
        if any(new < IMPROVED * old for new, old in zip(measures, best, strict=True)):
            idle, best = 0, [min(pair) for pair in zip(measures, best, strict=True)]
        else:
            idle += 1
        if point.error <= scaled.tol:
            point = _proved(scaled, point, method, x, steps)
        elif status == Status.UNBOUNDED:
            point.status = scaled.meaning_of_a_ray(Interior(cone, scaled.b, 0 * cone.cost).steps())
        elif status is None and idle > PATIENCE:
            point.status = Status.STALLED
        else:
            point.status = status
        yield point
