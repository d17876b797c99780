"""Keys, Zhou and Lange, "Proximal distance algorithms: theory and practice": min f(x) subject to Dx ∈ C.

Each step majorizes the penalty ρ dist(Dx + u, C)² / 2 at the iterate's projection. The shift u is zero in the paper.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.loop import Iterate
from torchprox._core.operator import Operator
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._autograd import second_order, with_gradient
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._iterative.lbfgs import Oracle, Step, Steps, noise
from torchprox.linalg._iterative.momentum import Momentum
from torchprox.linalg._reductions import dot, norm
from torchprox.solvers._methods.distance_penalty import DistancePenalty
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._methods.splitting import Splitting
from torchprox.solvers._problem import finite_value
from torchprox.solvers._run.scales import ZERO_SIZE, HeldLength

NEWTON_TOL = 1e-4  # of the CG solve; the majorization is a coarser model than that anyway
HALVINGS = 40  # of a Newton step, which is then below the rounding of x
INNER_SHARE, INNER_MOST = 0.1, 0.03  # an inner solve ends a tenth below the gap to the set, and no higher than this
MARGIN = 0.3  # the share of tol under which an error needs no more work
INNER_STEPS_CLOSE, INNER_STEPS_FAR = 2000, 100  # far from a nonconvex set, an exact inner solve is wasted
CLOSE = 1e-2  # the relative gap under which a nonconvex set looks like one smooth piece
GROWTH_CLOSE, GROWTH_FAR, GROWTH_RUNAWAY = 3.0, 1.5, 10  # of ρ
PROGRESS = 0.4  # ρ stays as it is if the gap has fallen by this factor
RUNAWAY = 1e12  # an inner solve that grows its start by this factor has no minimum
ON_RAY = 1e-9  # a point that has run off, and is this near the sets relatively, shows f unbounded on them
RHO_DIGITS = 0.8  # ρ may rise by this share of the dtype's digits, after which f no longer shows beside the penalty


def penalized_step(forward: Tensor, anchor: Tensor, step: Scalar, rho: float) -> Tensor:
    """Update (3) with L = 1/step: the minimizer of |x − forward|² / (2 step) + ρ |x − anchor|² / 2.

    `forward` is the gradient step from the iterate, and `anchor` the iterate's projection.
    """
    share = step * rho / (1 + step * rho)
    return torch.lerp(forward, anchor, share.to(forward.dtype) if isinstance(share, Tensor) else share)


@dataclass
class Distance:
    """f is `smooth` + `term`, either of which may be None. `natural` is a ρ that matches the curvature of f."""

    smooth: Callable[[Tensor], Tensor] | None
    term: Operator | None
    penalty: DistancePenalty
    natural: float
    tol: float
    newton: bool = False
    accelerate: bool = True
    floor: float = 0.0  # stands for the size of an answer that is zero
    reach: HeldLength = field(default_factory=HeldLength)
    last_step: StepSize = field(default_factory=lambda: StepSize(TINY_DOUBLE))

    def _value(self, x: Tensor) -> float:
        value = 0.0 if self.smooth is None else float(self.smooth(x).detach())
        return value + finite_value(self.term, x)

    def _report(self, x: Tensor, nearest: Tensor, gap: float, stationarity: float, rho: float) -> Iterate:
        """The figures, at the point of the set where there is one to land in. `gap` is relative."""
        landed = self.penalty.landing(nearest)
        outside, alone = gap, False
        if landed is not None:
            alone = len(self.penalty.sizes) == 1 and (self.term is None or self.term.is_smooth)
            x, outside = landed, 0.0 if alone else gap
        point = Iterate(x, self._value(x), outside, stationarity, residual=gap, penalty=rho)
        point.merit, point.extras, point.log = point.objective if alone else None, {"rho": rho}, {"rho": rho}
        return point

    def _oracle(self, rho: float, shift: Tensor | float) -> Oracle:
        own = None if self.smooth is None else with_gradient(self.smooth)

        def oracle(x: Tensor) -> tuple[float, Tensor]:
            image = self.penalty.forward(x) + shift
            excess = image - self.penalty.project(image)
            value, grad = rho / 2 * dot(excess, excess), rho * self.penalty.adjoint(excess)
            if own is None:
                return value, grad
            loss, slope = own(x)
            return value + loss, grad + slope

        return oracle

    def _newton_move(self, x: Tensor, grad: Tensor, rho: float) -> Tensor:
        assert self.smooth is not None
        hessian, penalty = second_order(self.smooth, x)[2], self.penalty
        return conjugate_gradient(
            lambda v: hessian(v) + rho * penalty.adjoint(penalty.forward(v)), -grad, tol=NEWTON_TOL
        )[0]

    def _newton_steps(self, oracle: Oracle, x: Tensor, rho: float) -> Steps:
        """Update (4), halved until it descends, from a point that momentum has moved if that is lower."""
        (value, grad), ahead, momentum = oracle(x), x, Momentum(1)
        while True:
            found = (value, grad) if ahead is x else oracle(ahead)
            if not found[0] <= value + noise(value, x):
                ahead, found, momentum = x, (value, grad), Momentum(1)
            move = self._newton_move(ahead, found[1], rho)
            for _ in range(HALVINGS):
                trial = oracle(ahead + move)
                if trial[0] <= found[0] + noise(value, x):
                    break
                move = move / 2
            else:
                return
            before, x, (value, grad) = x, ahead + move, trial
            yield Step(x, value, grad, norm(grad), norm(x))
            ahead = momentum.extrapolate(x, before) if self.accelerate else x

    def _minimizers(self, x: Tensor, rho: float, shift: Tensor | float, step: StepSize) -> Steps:
        """MM steps at one ρ. With the whole of f in the prox, a step of 1/ρ is the exact one; else it is update (3)."""
        if self.newton:
            return self._newton_steps(self._oracle(rho, shift), x, rho)
        self.last_step = step
        step.fixed = self.smooth is None and self.penalty.plain
        step.value = 1 / (rho * self.penalty.bound) if step.fixed else min(step.value, 1 / (rho * self.penalty.bound))
        return apgm(self._oracle(rho, shift), x, self.term, step, self.accelerate)

    def _measure(self, x: Tensor, residual: Tensor | None, rho: float, shift: Tensor | float) -> tuple[Iterate, Tensor]:
        """The figures, and the next shift."""
        image = self.penalty.forward(x)
        nearest = self.penalty.project(image + shift)
        root, length = math.sqrt(self.penalty.bound), norm(x)
        self.floor = self.floor or ZERO_SIZE * max(length, norm(nearest) / root)
        length, new = max(length, self.floor, TINY_DOUBLE), image + shift - nearest
        bend = min(min(rho, self.natural) * self.penalty.bound, 1 / self.last_step.value)  # long steps show a flat f
        slope = max(rho * norm(self.penalty.adjoint(new)), bend * self.reach(length))
        error = math.inf if residual is None else norm(residual) / slope
        point = self._report(x, nearest, norm(image - nearest) / root / length, error, rho)
        point.multipliers = self.penalty.multipliers(new, rho)
        return point, new

    def scheduled(self, x: Tensor, schedule: Callable[[int], float]) -> Iterator[Iterate]:
        """Algorithm 1: the pure penalty at ρ = schedule(k). The momentum restarts when ρ changes."""
        rho, step, count = schedule(0), StepSize(math.inf), 0
        largest = rho * torch.finfo(x.dtype).eps ** -RHO_DIGITS
        yield self._measure(x, None, rho, 0.0)[0]
        while True:
            steps, residual, held = self._minimizers(x, rho, 0.0, step), None, rho
            while rho == held:
                x, _, residual, *_ = next(steps, (x, 0.0, residual))
                point = self._measure(x, residual, rho, 0.0)[0]
                point.status = Status.STALLED if rho > largest else None  # f is lost in the penalty's rounding
                yield point
                count = count + 1
                rho = schedule(count)

    def _is_settled(self, point: Iterate) -> bool:
        """Whether the steps at this ρ have come near enough to their limit for ρ or the shift to move."""
        return point.stationarity <= max(min(INNER_SHARE * point.residual, INNER_MOST), MARGIN * self.tol)

    def _ran_off(self, x: Tensor, start: Tensor) -> bool:
        return not norm(x) < RUNAWAY * max(norm(start), self.floor, TINY)

    def _diagnosis(self, x: Tensor, point: Iterate, ran_off: bool, rise: float) -> Status | None:
        """Why the run cannot go on, now that ρ has risen by this factor; or None."""
        on_ray = ran_off and self.penalty.convex and self.penalty.distance(x) < ON_RAY * norm(x)
        if rise <= torch.finfo(x.dtype).eps ** -RHO_DIGITS and not on_ray:
            return None
        if ran_off:
            return Status.UNBOUNDED
        return Status.INFEASIBLE if point.residual > math.sqrt(self.tol) else Status.STALLED

    def adaptive(self, x: Tensor, rho: float, shifted: bool) -> Iterator[Iterate]:
        """ρ rises, or the shift moves, whenever the MM steps have come near enough to their limit."""
        shift: Tensor | float = 0.0
        step, last_gap, first_rho, start = StepSize(math.inf), math.inf, rho, x
        point, next_shift = self._measure(x, None, rho, shift)
        yield point
        while True:
            # Far from a nonconvex set, a slow rise of ρ lets the point choose its part of it.
            close = self.penalty.convex or last_gap < CLOSE
            for count, (x, _, residual, *_) in enumerate(self._minimizers(start, rho, shift, step)):
                if self._ran_off(x, start) and self.floor:
                    break
                point, next_shift = self._measure(x, residual, rho, shift)
                yield point
                if self._is_settled(point) or count >= (INNER_STEPS_CLOSE if close else INNER_STEPS_FAR):
                    break
            ran_off = self._ran_off(x, start)
            if status := self._diagnosis(x, point, ran_off, rho / first_rho):
                point.status = status
                yield point
            if ran_off:  # the surrogate is unbounded until ρ outweighs the curvature of f
                rho, shift = GROWTH_RUNAWAY * rho, shift / GROWTH_RUNAWAY
                continue
            shifting, growth = shifted and close, GROWTH_CLOSE if close else GROWTH_FAR
            if shifting and point.residual <= max(PROGRESS * last_gap, MARGIN * self.tol):
                growth = 1.0  # the multiplier closes the gap quickly enough by itself
            start, last_gap = x, point.residual
            rho, shift = rho * growth, next_shift / growth if shifting else 0.0

    def splitting(self, x: Tensor, rho: float) -> Iterator[Iterate]:
        """The shift moves after every exact step, which makes this Douglas-Rachford splitting. It needs no maps."""
        penalty, term, inner = self.penalty, self.term, [x]
        assert term is not None

        def exact(v: Tensor, gamma: float) -> Tensor:
            inner[0] = term.prox(penalty.adjoint(v) / penalty.bound, gamma / penalty.bound)
            return penalty.forward(inner[0])

        for state in Splitting(penalty.project, exact, 1 / rho, True).steps(penalty.forward(x)):
            point = self._report(inner[0], state.x, state.gap, state.stationarity, 1 / state.gamma)
            point.status, point.multipliers = state.status, penalty.multipliers(state.z - state.x, 1 / state.gamma)
            yield point
