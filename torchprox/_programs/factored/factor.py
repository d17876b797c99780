"""The augmented Lagrangian as a function of a factor U of X = UUᵀ, and its minimization by conjugate gradients.

With an exact line search they take as few steps as L-BFGS, and each step moves a third of the memory.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._kernels import on_host
from torchprox._programs.factored.line_search import exact_step
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._reductions import Map, dot, largest, norm, product, read
from torchprox.solvers._methods.lagrangian import violation

RAY_STEP = 1e3  # along a ray, a step multiplies the factor by this, so that `on_ray` soon sees it
RAY_COST, RAY_VIOLATION = -1e6, 1e-8  # a unit problem's cost this low, with constraints this small beside it, is a ray
SHORT = 1 << 12  # inequalities up to which a device sends their rows to the line search, and does not wait for each try
HALVINGS = 30  # of a step that the way back to the manifold has turned uphill
LEVEL = 100  # units in the last place, by which the Lagrangian may rise in a step


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.reshape(-1), b.reshape(-1))


class Line(NamedTuple):
    """The points U − tE. `rows` has A(UEᵀ) and A(EEᵀ), and `figures` what has to be read before a step."""

    start: Tensor
    against: Tensor
    image: Tensor
    rows: Tensor
    figures: dict[str, Any]


class Factor:
    """A factor, the multipliers y and the penalty β.

    A face FU = 0 adds ⟨ZU, FU⟩ + β‖FU‖²/2. A multiplier that did not turn with U, as ZU does, would reward a rotation.
    `sides` holds F and Z.

    `tilt` lowers the cost by tilt × tr X, which leaves the dual matrix of the true cost positive definite.
    `values` holds the cost and A(UUᵀ), and `c` the constraints' values. Steps do not keep these two up to date.
    """

    def __init__(self, model: QuadraticModel, u: Tensor, y: Tensor, beta: float, expired: Callable[[], bool]) -> None:
        self.y, self.beta, self.expired, self.tilt, self.steps = y, beta, expired, 0.0, 0
        self.sides = u.new_zeros(0, len(u)) if model.face is None else pad(model.face, (0, 0, 0, len(model.face)))
        self.precondition: Map | None = None
        self._take(model, u)

    def _take(self, model: QuadraticModel, u: Tensor) -> None:
        self.model, self._of_cost = model, None
        self._lowest = pad(u.new_full((1 + model.equalities,), -math.inf), (0, len(model.b) - model.equalities))
        if model.frames:  # the weights of the kept constraints come after the gradient, so they are zero within it
            self._limits = self._lowest.clone(), torch.full_like(self._lowest, math.inf)
            for limit in self._limits:
                limit[1 : 1 + model.kept] = 0
        if model.frames and model.kept == len(model.b):
            self._of_cost = model.operator(pad(u.new_ones(1), (0, model.kept)))
        self.move_to(u)

    def on_model(self, single: QuadraticModel) -> "Factor":
        """A copy that steps on this float32 twin of the model."""
        twin = copy.copy(self)
        twin.sides = self.sides.float()
        twin._take(single, self.u.float())
        if not single.frames:  # steps only add to these, so they start with the digits of float64
            twin.c = self.c
            twin.reprice()
        return twin

    def move_to(self, u: Tensor) -> None:
        """Take this factor, which may be overwritten, and compute its image and values afresh."""
        for frames in self.model.frames:
            frames.retract(u)
        self.u, self.image = u, self.model.image(u)
        self.values = self.model.measure(u, self.image, u)
        self.c = self.values[1:] - self.model.b
        self.c[: self.model.kept] = 0
        self.reprice()

    def reprice(self) -> None:
        """After a change of y or β. `_z` is 1 for the cost, and then y + βc."""
        self._z = pad(self.y.add(self.c, alpha=self.beta), (1, 0), value=1.0).to(self.u.dtype)
        self._cost: Any = self.values[0]
        self._product: Tensor | None = None
        if self.model.frames:
            self._offset = self.y.add(self.model.b, alpha=-self.beta)[self.model.kept :]
        if self.model.face is not None:
            self._mix = np.kron([[self.beta / 2, 0.5], [0.5, 0]], np.eye(len(self.model.face)))
            self._pulls = product(self.sides.T, torch.from_numpy(self._mix).to(self.sides))
            self.across = product(self.sides, self.u)

    def price_face(self) -> None:
        """Take the Z under which the dual matrix no longer links the face with the directions that it forbids."""
        face = self.sides[: len(self.sides) // 2]
        square, slopes = dot(face[0], face[0]), self.model.operator(self.weights())(face.T.contiguous()).T
        self.sides = torch.cat([face, (slopes @ face.T @ face / square - 2 * slopes) / square])

    def face_product(self, v: Tensor) -> Tensor:
        """What the face adds to SV."""
        return self._pulls @ (self.sides @ v)

    def _return_to_manifold(self, u: Tensor) -> None:
        """`move_to` with only what the next step needs."""
        model = self.model
        for frames in model.frames:
            frames.retract(u)
        self.u, self.image = u, model.image(u)
        if self._of_cost is None:
            values = model.measure(u, self.image, u)
            self._cost = values[0]
            torch.add(self._offset, values[1 + model.kept :], alpha=self.beta, out=self._z[1 + model.kept :])
        else:
            self._product = self._of_cost(u)
            self._cost = _inner(self._product, u)
        if model.face is not None:
            self.across = product(self.sides, u)

    def weights(self) -> Tensor:
        """1 for the cost, then the estimate of the multipliers. Those of the frames are from the last `gradient`."""
        return self._z if self.model.equalities == len(self.y) else self._z.maximum(self._lowest)

    def make_tangent(self, v: Tensor, y: Tensor | None = None) -> Tensor:
        """V, less its part across the manifold, in place. `y` gets the multipliers of that part."""
        first, y = 0, v.new_empty(self.model.kept) if y is None else y
        for frames in self.model.frames:
            frames.make_tangent(self.u, v, y[first : first + frames.count])
            first += frames.count
        return v

    def gradient(self) -> Tensor:
        """Half of the gradient, SU for the dual matrix S. The frames' multipliers are those that make it tangent."""
        model = self.model
        if self._of_cost is not None:
            grad, self._product = self._of_cost(self.u) if self._product is None else self._product, None
        else:
            grad = model.combine(self._z.clamp(*self._limits) if model.frames else self.weights(), self.u, self.image)
        if self.tilt:
            grad.add_(self.u, alpha=-self.tilt)
        if model.face is not None:
            grad.addmm_(self._pulls, self.across)
        return self.make_tangent(grad, self._z[1:])

    def _value_figures(self) -> dict[str, Any]:
        figures = {"cost": self._cost}
        if self.model.kept < len(self.y):
            penalized = self.weights()[1 + self.model.kept :]
            figures["penalty"] = torch.dot(penalized, penalized)
        if self.tilt:
            figures["trace"] = _inner(self.u, self.u)
        return figures if self.model.face is None else figures | {"across": self.across}

    def _value_of(self, found: dict[str, Any]) -> float:
        value = found["cost"] + found.get("penalty", 0.0) / (2 * self.beta) - self.tilt * found.get("trace", 0.0)
        return value if self.model.face is None else value + np.vdot(found["across"], self._mix @ found["across"])

    def value(self) -> float:
        """The augmented Lagrangian, less a constant. It is known after `move_to`, and on a manifold after a step."""
        return self._value_of(_read(self._value_figures()))

    def _line(self, against: Tensor) -> Line:
        model, image = self.model, self.model.image(against)
        rows, end = model.line(self.u, self.image, against, image), 1 + model.equalities
        figures = {"first": product(rows[:, :end], self._z[:end])}
        if model.kept < model.equalities:
            figures["gram"] = product(rows[:, 1 + model.kept : end], rows[:, 1 + model.kept : end].T)
        if 0 < len(self._z) - end <= (math.inf if on_host(rows) else SHORT):
            figures["inequalities"] = torch.cat([self._z[None, end:], rows[:, end:]])
        if self.tilt:
            figures |= {"along": _inner(self.u, against), "length": _inner(against, against)}
        if model.face is not None:
            figures |= {"across": self.across, "change": product(self.sides, against)}
        figures |= self._value_figures() if model.frames else {"cost": self._cost, "of cost": rows[:, 0]}
        return Line(self.u, against, image, rows, figures)

    def _follow(self, line: Line, found: dict[str, Any], longest: float) -> float:
        """Move to the minimum along a line, and return the step. A ray of descent is followed a long way."""
        model, first, end = self.model, found["first"], 1 + self.model.equalities
        if self.tilt:
            first = first - self.tilt * np.array([found["along"], found["length"]])
        if model.face is not None:
            first = first + np.tensordot([found["across"], found["change"]], self._mix @ found["change"])
        inequalities = found.get("inequalities")
        if inequalities is None and end < len(self._z):
            inequalities = torch.cat([self._z[None, end:], line.rows[:, end:]])
        t = exact_step(first, found.get("gram", np.zeros((2, 2))), inequalities, self.beta)
        if model.frames:  # the straight line's minimum is that of the manifold to second order
            t = min(t, longest)
        elif t == math.inf:
            t = RAY_STEP * norm(self.u) / norm(line.against) if dot(self.gradient(), line.against) > 0 else 0.0
        if not t > 0:
            return 0.0
        self.steps += 1
        if model.frames:
            self._return_to_manifold(self.u.add(line.against, alpha=-t))
            return t
        self.u, self.image = model.moved(self.u, self.image, line.against, line.image, -t)
        self._cost = found["cost"] + t * (t * found["of cost"][1] - 2 * found["of cost"][0])
        penalized, mixed, square = (own[1 + model.kept :] for own in (self._z, line.rows[0], line.rows[1]))
        penalized.add_(mixed, alpha=-2 * self.beta * t).add_(square, alpha=self.beta * t * t)
        if model.face is not None:
            self.across = self.across.add(line.figures["change"], alpha=-t)
        return t

    def _highest(self, found: dict[str, Any], size: float) -> float:
        """The value that a step from here must not pass. A unit model's cost has terms of about tr X / √n."""
        value = self._value_of(found)
        return value + LEVEL * torch.finfo(self.u.dtype).eps * (abs(value) + size**2 / math.sqrt(self.model.size))

    def _shorten(self, line: Line, t: float, highest: float) -> float:
        """Halve a step on the manifold until it descends."""
        for _ in range(HALVINGS):
            if self.value() <= highest:
                return t
            t /= 2
            self._return_to_manifold(line.start.add(line.against, alpha=-t))
        self._return_to_manifold(line.start.clone())
        return 0.0

    def search(self, against: Tensor) -> float:
        """Move to the minimum of U − tE, for this E, and return t. The `gradient` must have been taken here."""
        line = self._line(self.make_tangent(against))
        found = _read(line.figures)
        if not self.model.frames:
            return self._follow(line, found, math.inf)
        size = norm(self.u)
        t = self._follow(line, found, size / (norm(against) or 1.0))
        return t and self._shorten(line, t, self._highest(found, size))

    def on_ray(self, cost: float | None = None) -> bool:
        """Whether X is so far along a direction of descent that the constraints cannot tell it from a ray."""
        cost = float(self._cost) if cost is None else cost
        if self.model.trace is not None or cost > RAY_COST:
            return False
        values = self.model.measure(self.u, self.image, self.u)
        return largest(violation(values[1:], self.model.equalities)) <= RAY_VIOLATION * -cost

    def _scaled(self, grad: Tensor) -> Tensor:
        return grad if self.precondition is None else self.make_tangent(self.precondition(grad))

    def descend(self, tol: float, max_steps: int) -> bool:
        """Polak and Ribière's method. Returns whether SU came down to `tol`, in the preconditioner's norm.

        A step makes one read. So a step on the manifold is checked only with the figures of the next.
        """
        size, last, before, highest = norm(self.u), None, 0.0, math.inf
        for _ in range(max_steps + 1):
            grad = self.gradient()
            against = scaled = self._scaled(grad)
            square = _inner(grad, scaled)
            if last is not None:
                line, t, earlier = last
                against = torch.addcmul(scaled, line.against, square - _inner(earlier, scaled), value=1 / before)
            if on_host(square) and not self.model.frames and square <= tol * tol:
                return True  # which saves the line
            line = self._line(against)
            found = _read(line.figures | {"square": square})
            if last is not None and self.model.frames and not self._value_of(found) <= highest:
                if not self._shorten(*last[:2], highest) and last[0].against is last[2]:
                    break  # not even the gradient leads down
                last = None
                continue
            if (before := found["square"]) <= tol * tol:
                return True
            if self.expired() or self.on_ray(found["cost"]) or not math.isfinite(before):
                break
            highest = self._highest(found, size) if self.model.frames else math.inf
            t = self._follow(line, found, size / math.sqrt(before))
            if not t and last is None:
                break
            last = (line, t, grad) if t else None
        return False


def _read(figures: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(figures, read(*figures.values()), strict=True))
