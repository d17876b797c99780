"""The iterations of the proximal distance method, for min f(x) subject to Dx ∈ C.

Each majorizes the penalty ρ dist(Dx + u, C)² / 2 at the iterate's projection. The shift u is zero in the paper.
An iterate's `hidden` is the multiplier: the penalty's gradient in Dx.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._iterate import nesterov
from torchprox._operator import Operator
from torchprox._result import Status
from torchprox.linalg._autograd import second_order, with_gradient
from torchprox.linalg._cg import conjugate_gradient, dot, norm
from torchprox.linalg._lbfgs import Oracle, Steps, noise
from torchprox.solvers._apgm import StepSize, apgm, finite_value
from torchprox.solvers._distance_model import Stack
from torchprox.solvers._loop import Iterate
from torchprox.solvers._scales import Reach
from torchprox.solvers._splitting import Splitting


@dataclass
class Distance:
    """f is `smooth` + `term`, either of which may be None. `natural` is a ρ that matches the curvature of f."""

    smooth: Callable[[Tensor], Tensor] | None
    term: Operator | None
    stack: Stack
    natural: float
    tol: float
    newton: bool = False
    accelerate: bool = True
    floor: float = 0.0  # stands for the size of an answer that is zero
    reach: Reach = field(default_factory=Reach)
    last_step: StepSize = field(default_factory=lambda: StepSize(1e-300))

    def _value(self, x: Tensor) -> float:
        value = 0.0 if self.smooth is None else float(self.smooth(x).detach())
        return value + finite_value(self.term, x)

    def _report(self, x: Tensor, nearest: Tensor, gap: float, stationarity: float, rho: float) -> Iterate:
        """The figures, at the point of the set where there is one to land in. `gap` is relative."""
        landed = self.stack.landing(nearest)
        outside = gap
        if landed is not None:
            alone = len(self.stack.sizes) == 1 and (self.term is None or self.term._smooth)
            x, outside = landed, 0.0 if alone else gap
        point = Iterate(x, self._value(x), outside, stationarity, residual=gap)
        point.extras, point.log = {"rho": rho}, {"rho": rho}
        return point

    def _oracle(self, rho: float, shift: Tensor | float) -> Oracle:
        own = None if self.smooth is None else with_gradient(self.smooth)

        def oracle(x: Tensor) -> tuple[float, Tensor]:
            image = self.stack.forward(x) + shift
            excess = image - self.stack.project(image)
            value, grad = rho / 2 * dot(excess, excess), rho * self.stack.adjoint(excess)
            return (value, grad) if own is None else (value + (f := own(x))[0], grad + f[1])

        return oracle

    def _newton_move(self, x: Tensor, grad: Tensor, rho: float) -> Tensor:
        assert self.smooth is not None
        hessian, stack = second_order(self.smooth, x)[2], self.stack
        return conjugate_gradient(lambda v: hessian(v) + rho * stack.adjoint(stack.forward(v)), -grad, tol=1e-4)[0]

    def _newton_steps(self, oracle: Oracle, x: Tensor, rho: float) -> Steps:
        """Update (4), halved until it descends, from a point that momentum has moved if that is lower."""
        (value, grad), before, count = oracle(x), x, 0
        while True:
            ahead = torch.lerp(before, x, 1 + nesterov(count + 1)) if self.accelerate and count else x
            found = (value, grad) if ahead is x else oracle(ahead)
            (ahead, found, count) = (
                (ahead, found, count + 1) if found[0] <= value + noise(value, x) else (x, (value, grad), 1)
            )
            move = self._newton_move(ahead, found[1], rho)
            for _ in range(40):
                if (trial := oracle(ahead + move))[0] <= found[0] + noise(value, x):
                    break
                move = move / 2
            else:
                return
            before, x, (value, grad) = x, ahead + move, trial
            yield x, value, grad

    def _minimizers(self, x: Tensor, rho: float, shift: Tensor | float, step: StepSize) -> Steps:
        """MM steps at one ρ. With the whole of f in the prox, a step of 1/ρ is the exact one; else it is update (3)."""
        if self.newton:
            return self._newton_steps(self._oracle(rho, shift), x, rho)
        self.last_step = step
        step.fixed = self.smooth is None and self.stack.plain
        step.value = 1 / (rho * self.stack.bound) if step.fixed else min(step.value, 1 / (rho * self.stack.bound))
        return apgm(self._oracle(rho, shift), x, self.term, step, self.accelerate)

    def _measure(self, x: Tensor, residual: Tensor | None, rho: float, shift: Tensor | float) -> tuple[Iterate, Tensor]:
        """The figures, and the next shift."""
        image = self.stack.forward(x)
        nearest = self.stack.project(image + shift)
        root, length = math.sqrt(self.stack.bound), norm(x)
        self.floor = self.floor or 1e-6 * max(length, norm(nearest) / root)
        length, new = max(length, self.floor, 1e-300), image + shift - nearest
        bend = min(min(rho, self.natural) * self.stack.bound, 1 / self.last_step.value)  # long steps show a flat f
        slope = max(rho * norm(self.stack.adjoint(new)), bend * self.reach(length))
        error = math.inf if residual is None else norm(residual) / slope
        point = self._report(x, nearest, norm(image - nearest) / root / length, error, rho)
        point.hidden = rho * new
        return point, new

    def scheduled(self, x: Tensor, schedule: Callable[[int], float]) -> Iterator[Iterate]:
        """Algorithm 1: the pure penalty at ρ = schedule(k). The momentum restarts when ρ changes."""
        rho, step, count = schedule(0), StepSize(math.inf), 0
        yield self._measure(x, None, rho, 0.0)[0]
        while True:
            steps, residual, held = self._minimizers(x, rho, 0.0, step), None, rho
            while rho == held:
                x, _, residual = next(steps, (x, 0.0, residual))
                yield self._measure(x, residual, rho, 0.0)[0]
                rho = schedule(count := count + 1)

    def adaptive(self, x: Tensor, rho: float, shifted: bool) -> Iterator[Iterate]:
        """ρ rises, or the shift moves, whenever the MM steps have come near enough to their limit."""
        shift: Tensor | float = 0.0
        step, last, first, kept = StepSize(math.inf), math.inf, rho, x
        point, new = self._measure(x, None, rho, shift)
        yield point
        while True:
            close = self.stack.convex or last < 1e-2
            for count, (x, _, residual) in enumerate(self._minimizers(kept, rho, shift, step)):
                if not norm(x) < 1e12 * max(norm(kept), self.floor, 1e-30) and self.floor:
                    break
                point, new = self._measure(x, residual, rho, shift)
                yield point
                if point.stationarity <= max(min(0.1 * point.residual, 0.03), 0.3 * self.tol):
                    break
                if count >= (2000 if close else 100):
                    break
            ran_off = not norm(x) < 1e12 * max(norm(kept), self.floor, 1e-30)
            if rho > first / torch.finfo(x.dtype).eps ** 0.8 or (
                ran_off and self.stack.convex and self.stack.distance(x) < 1e-9 * norm(x)
            ):
                point.status = (
                    Status.UNBOUNDED
                    if ran_off
                    else Status.INFEASIBLE
                    if point.residual > self.tol**0.5
                    else Status.STALLED
                )
                yield point
            if ran_off:  # the surrogate is unbounded until ρ outweighs the curvature of f
                rho, shift = 10 * rho, shift / 10
                continue
            moving = shifted and close
            growth = 1.0 if moving and point.residual <= max(0.4 * last, 0.3 * self.tol) else 3.0 if close else 1.5
            kept, last, rho, shift = x, point.residual, rho * growth, new / growth if moving else 0.0

    def splitting(self, x: Tensor, rho: float) -> Iterator[Iterate]:
        """The shift moves after every exact step, which makes this Douglas-Rachford splitting. It needs no maps."""
        stack, term, inner = self.stack, self.term, [x]
        assert term is not None

        def exact(v: Tensor, gamma: float) -> Tensor:
            inner[0] = term.prox(stack.adjoint(v) / stack.bound, gamma / stack.bound)
            return stack.forward(inner[0])

        for state in Splitting(stack.project, exact, 1 / rho, True).steps(stack.forward(x)):
            point = self._report(inner[0], state.x, state.gap, state.stationarity, 1 / state.gamma)
            point.status, point.hidden = state.status, (state.z - state.x) / state.gamma
            yield point
