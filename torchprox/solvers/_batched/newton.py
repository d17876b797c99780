"""Newton's method with the projections' Jacobians.

With N = I − J at z + y/σ, a change e of Dx changes the multipliers by σNe. That makes H = Q + σDᵀND the Hessian of the
augmented Lagrangian (Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving
Lasso problems"). For a stiff σ, a step with H is Newton's step on the optimality conditions, up to a share of 1/σ.
"""

import torch
from torch import Tensor

from torchprox.linalg._live import times
from torchprox.solvers._batched.blocks import normal_times
from torchprox.solvers._batched.model import Model, Point

SEARCHES = 40  # the most projections in one line search
FLAT_ENOUGH = 0.1  # of the first slope along a move, at which a line search ends
LEAST_CUT = 0.1  # the least share of a bracket that a trial takes off


def _add_curvature(hessian: Tensor, normal: Tensor, penalty: Tensor, rows: Tensor | None) -> None:
    """Add DᵀσND for one block. `rows` is its part of D, or None for the identity."""
    count, runs, width, _ = normal.shape
    weighted = normal * penalty.view(count, runs, width, 1)
    if rows is None:
        hessian.view(count, runs, width, runs, width).diagonal(0, 1, 3).add_(weighted.permute(0, 2, 3, 1))
        return
    if rows.ndim == 2 and (weighted == weighted[:1]).all():  # as for equations, so one sample serves all
        weighted = weighted[:1]
    if width == 1:
        hessian += (rows.mT * weighted.view(-1, 1, runs)) @ rows
        return
    pushed = weighted @ rows.unflatten(-2, (runs, width))
    hessian += pushed.flatten(1, 2).mT @ rows


class Linearized:
    """H at the points v, with `proximal` on its diagonal. `penalty` is σ, with a row for each sample."""

    def __init__(self, model: Model, v: Tensor, penalty: Tensor, proximal: Tensor) -> None:
        self.model, self.penalty = model, penalty
        self.normals = [block.normal(part, model.at) for block, part in model.parts(v)]
        hessian = model.Q.expand(len(v), -1, -1).clone(memory_format=torch.contiguous_format)
        hessian.diagonal(0, 1, 2).add_(proximal)
        pieces = zip(self.normals, model.parts(penalty), model.parts(model.D, -2), model.is_plain, strict=True)
        for normal, (_, own), (_, rows), is_plain in pieces:
            _add_curvature(hessian, normal, own, None if is_plain else rows)
        self.factor, failed = torch.linalg.cholesky_ex(hessian.mT)
        if failed.any():  # the Jacobian was no good, so all that is left is a scaled gradient step
            diagonals = (hessian.diagonal(0, 1, 2).abs().nan_to_num(0.0) + proximal) * hessian.shape[1]
            self.factor = self.factor.where(failed[:, None, None] == 0, diagonals.sqrt().diag_embed())

    def normal(self, v: Tensor) -> Tensor:
        """Nv."""
        parts = zip(self.normals, self.model.parts(v), strict=True)
        return torch.cat([normal_times(normal, part) for normal, (_, part) in parts], 1)

    def solve(self, rows: Tensor) -> Tensor:
        """H⁻¹ on rows."""
        half = torch.linalg.solve_triangular(self.factor, rows[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]

    def step(self, point: Point, soft: Tensor) -> Point:
        """Newton's step from a point near v. A projection under the `soft` penalty lets it change its face."""
        model = self.model
        image = times(model.D, point.x)
        y = point.y + self.penalty * self.normal(image - point.z)
        move = -self.solve(model.slope(point.x, y))
        turn = times(model.D, move)
        y = y + self.penalty * self.normal(turn)
        return model.point(point.x + move, image + turn + y / soft, soft)

    def left_over(self, a: Tensor, b: Tensor, u: Tensor, w: Tensor, transposed: bool) -> tuple[Tensor, Tensor]:
        """(a, b) − K(u, w), for the Jacobian K = [Q, Dᵀ; σND, N − I] of the optimality conditions, or its transpose."""
        model, image, normal = self.model, times(self.model.D, u), self.normal(w)
        pull, image = (self.penalty * normal, image) if transposed else (w, self.penalty * self.normal(image))
        return a - times(model.Q, u) - times(model.D.mT, pull), b - image + w - normal

    def nearly_inverse(self, a: Tensor, b: Tensor, transposed: bool) -> tuple[Tensor, Tensor]:
        """The solution (u, w) for K with −I in place of N − I. Refinement makes up for that."""
        model = self.model
        u = self.solve(a + times(model.D.mT, self.penalty * self.normal(b) if transposed else b))
        image = times(model.D, u)
        return u, (image if transposed else self.penalty * self.normal(image)) - b


def _line_search(model: Model, v: Tensor, turn: Tensor, penalty: Tensor, smooth: Tensor, bend: Tensor) -> Tensor:
    """The length, up to 1, at which the augmented Lagrangian is about least along a move that changes v by `turn`.

    Its slope there is `smooth` + length × `bend`, plus that of the penalty. It rises, so a bracket holds its root.
    """

    def slope(length: Tensor) -> Tensor:
        moved = v + length * turn
        return smooth + length * bend + (penalty * (moved - model.project(moved)) * turn).sum(1, keepdim=True)

    low, high = torch.zeros_like(bend), torch.ones_like(bend)
    at_low, at_high = slope(low), slope(high)
    enough = -FLAT_ENOUGH * at_low
    length, is_done = high, ~(at_high > enough) | (enough <= 0)
    for _ in range(SEARCHES):
        if is_done.all():
            break
        share = (at_low / (at_low - at_high)).clamp(2 * LEAST_CUT, 1 - LEAST_CUT).nan_to_num(0.5)
        length = length.where(is_done, low + share * (high - low))
        found = slope(length)
        is_done |= found.abs() <= enough
        falls = found < 0
        low, at_low = length.where(falls, low), found.where(falls, at_low)
        high, at_high = high.where(falls, length), at_high.where(falls, found)
    return length.where(is_done, low)


def descend(model: Model, x: Tensor, centre: Point, penalty: Tensor, proximal: Tensor) -> tuple[Point, Tensor]:
    """A step on the augmented Lagrangian with the multipliers of `centre`, and a proximal term around its x.

    Returns the new point, and a column with the decrease that the step promised.
    """
    v = times(model.D, x) + centre.y / penalty
    smooth = times(model.Q, x) + model.q + proximal * (x - centre.x)
    slope = smooth + times(model.D.mT, model.point(x, v, penalty).y)
    move = -Linearized(model, v, penalty, proximal).solve(slope).nan_to_num(0.0, 0.0, 0.0)
    turn = times(model.D, move)
    bend = (move * (times(model.Q, move) + proximal * move)).sum(1, keepdim=True)
    length = _line_search(model, v, turn, penalty, (move * smooth).sum(1, keepdim=True), bend)
    return model.point(x + length * move, v + length * turn, penalty), -(slope * move).sum(1, keepdim=True)
