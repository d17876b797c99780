"""Newton's method with the projections' Jacobians.

With N = I − J at z + y/σ, a change e of Dx changes the multipliers by σNe. That makes H = Q + σDᵀND the Hessian of the
augmented Lagrangian (Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving
Lasso problems"). For a stiff σ, a step with H is Newton's step on the optimality conditions, up to a share of 1/σ.
"""

import torch
from torch import Tensor

from torchprox._core.points import row_norms
from torchprox._core.waits import maybe
from torchprox._programs.blocks import Interval, normal_times
from torchprox._programs.program import Point, Program
from torchprox._programs.scaling import Scaling
from torchprox.linalg._iterative.gmres import gmres
from torchprox.linalg._live import times

DEPENDENT = 1e-12  # a relative singular value of the equations that is the rounding of a zero
SEARCHES = 40  # the most projections in one line search
FLAT_ENOUGH = 0.1  # of the first slope along a move, at which a line search ends
LEAST_CUT = 0.1  # the least share of a bracket that a trial takes off
REFINEMENTS, PLAIN_REFINEMENTS, KRYLOV_STEPS = 8, 4, 30  # of the solve for a gradient; the later ones are by GMRES
REFINED = 1e-8  # a relative correction that ends them; where Q is nearly flat, a larger one can hide an error of 1%


def equalities(program: Program) -> Tensor:
    """A mask of the rows of D that are equations in every sample."""
    return torch.eq(*program.limits()).all(0)


def _add_curvature(hessian: Tensor, normal: Tensor, penalty: Tensor, rows: Tensor | None) -> None:
    """Add DᵀσND for one block. `rows` is its part of D, or None for the identity."""
    count, runs, width, _ = normal.shape
    penalty = penalty.view(count, runs, width, 1)
    if rows is None:
        blocks = hessian.view(count, runs, width, runs, width).diagonal(0, 1, 3).permute(0, 3, 1, 2)
        blocks.addcmul_(normal, penalty)
    elif width == 1:
        weights = (normal * penalty).view(count, 1, runs)
        if rows.ndim == 2 and not maybe(weights != weights[:1]):  # as for equations, so one sample serves all
            weights = weights[:1]
        hessian += (rows.mT * weights) @ rows
    else:
        pushed = normal[:, 0] @ rows if runs == 1 else (normal @ rows.unflatten(-2, (runs, width))).flatten(1, 2)
        hessian.baddbmm_(rows.mT.expand(count, -1, -1), pushed.mul_(penalty.view(count, -1, 1)))


class NullSpace:
    """Rows E of a shared D that are equations in every sample. Newton's method then works in their null space."""

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.mask, rows, columns = equalities(program), scaling.rows, scaling.columns
        at = self.mask.nonzero()[:, 0]
        left, values, right = torch.linalg.svd((program.D * rows[:, None] * columns)[at])
        rank = int((values > DEPENDENT * values[0]).sum())
        self.null = columns[:, None] * right[rank:].mT
        # The pseudo-inverse has a column for each row of D, with zeros for those that are no equations.
        self.inverse = program.D.new_zeros(program.D.mT.shape)
        self.inverse[:, at] = (columns[:, None] * right[:rank].mT / values[:rank]) @ left[:, :rank].mT
        self.inverse *= rows

    @classmethod
    def of(cls, program: Program, scaling: Scaling) -> "NullSpace | None":
        """None unless there are enough of them to pay, and room is left."""
        if program.D.ndim > 2 or not any(isinstance(block, Interval) for block in program.blocks):
            return None
        count, size = int(equalities(program).sum()), program.D.shape[-1]
        return cls(program, scaling) if size / 4 <= count < size else None


class Linearized:
    """H at the points v, with `proximal` on its diagonal. `penalty` is σ, with a row for each sample."""

    def __init__(
        self, program: Program, v: Tensor, penalty: Tensor, proximal: Tensor, equations: NullSpace | None = None
    ) -> None:
        self.program, self.penalty, self.equations = program, penalty, equations
        self.normals = [block.normal(part, program.at) for block, part in program.parts(v)]  # type: ignore[attr-defined]
        Q, D, is_plain = program.Q, program.D, program.is_plain
        self.soft = penalty  # with zeros in the rows that are met exactly
        if equations is not None:
            Q, D, is_plain = equations.null.mT @ Q @ equations.null, D @ equations.null, [False] * len(is_plain)
            self.soft, proximal = penalty.masked_fill(equations.mask, 0.0), proximal @ equations.null.square()
        hessian = Q.expand(len(v), -1, -1).clone(memory_format=torch.contiguous_format)
        hessian.diagonal(0, 1, 2).add_(proximal)
        pieces = zip(self.normals, program.parts(self.soft), program.parts(D, -2), is_plain, strict=True)
        for normal, (_, own), (_, rows), plain in pieces:
            if equations is None or maybe(own):
                _add_curvature(hessian, normal, own, None if plain else rows)
        self.factor, failed = torch.linalg.cholesky_ex(hessian.mT)
        if maybe(failed):  # the Jacobian was no good, so all that is left is a scaled gradient step
            diagonals = (hessian.diagonal(0, 1, 2).abs().nan_to_num(0.0) + proximal) * hessian.shape[1]
            self.factor = self.factor.where(failed[:, None, None] == 0, diagonals.sqrt().diag_embed())

    def normal(self, v: Tensor) -> Tensor:
        """Nv."""
        parts = zip(self.normals, self.program.parts(v), strict=True)
        return torch.cat([normal_times(normal, part) for normal, (_, part) in parts], 1)

    def solve(self, rows: Tensor) -> Tensor:
        """H⁻¹ on rows."""
        half = torch.linalg.solve_triangular(self.factor, rows[..., None], upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]

    def _response(self, force: Tensor, miss: Tensor) -> tuple[Tensor, Tensor]:
        """The move u and the change w = σN(Du + miss) of the multipliers for which Qu + Dᵀw = force."""
        program, equations = self.program, self.equations

        def pull(u: Tensor) -> Tensor:
            return self.soft * self.normal(times(program.D, u) + miss)

        def unbalanced(u: Tensor, w: Tensor) -> Tensor:
            return force - program.curved(u) - times(program.D.mT, w)

        if equations is None:
            first = self.soft * self.normal(miss)
            u = self.solve(force - times(program.D.mT, first))
            return u, first + self.soft * self.normal(times(program.D, u))
        u = -times(equations.inverse, miss)
        u = u + times(equations.null, self.solve(unbalanced(u, pull(u)) @ equations.null))
        w = pull(u)
        return u, w + unbalanced(u, w) @ equations.inverse

    def step(self, point: Point, penalty: Tensor) -> Point:
        """Newton's step from a point near v. A projection under the ordinary `penalty` lets it change its face."""
        program = self.program
        move, change = self._response(-program.slope(point.x, point.y), times(program.D, point.x) - point.z)
        x = point.x + move
        return program.point(x, times(program.D, x) + (point.y + change) / penalty, penalty)

    def _times(self, both: Tensor, transposed: bool) -> Tensor:
        """K(u, w), for the Jacobian K = [Q, Dᵀ; σND, N − I] of the optimality conditions, or its transpose."""
        program, (u, w) = self.program, both.tensor_split([self.program.q.shape[1]], 1)
        image, normal = times(program.D, u), self.normal(w)
        pull, image = (self.penalty * normal, image) if transposed else (w, self.penalty * self.normal(image))
        return torch.cat([program.curved(u) + times(program.D.mT, pull), image + normal - w], 1)

    def _nearly_inverse(self, rows: Tensor, transposed: bool) -> Tensor:
        """The solution (u, w) for K with −I in place of N − I, and with the proximal term."""
        program, (a, b) = self.program, rows.tensor_split([self.program.q.shape[1]], 1)
        is_exact = self.soft == 0
        if transposed:
            u, w = self._response(a, -b)
            return torch.cat([u, (w / self.penalty).where(is_exact, times(program.D, u) - b)], 1)
        given = b.masked_fill(is_exact, 0.0)
        u, w = self._response(a + times(program.D.mT, given), (given - b) / self.penalty)
        return torch.cat([u, w - given], 1)

    def inverse(self, rows: Tensor, transposed: bool, units: Tensor) -> tuple[Tensor, float]:
        """K⁻¹ or its transpose on rows, and the worst relative size of the last correction of u, in these `units`."""
        size = self.program.q.shape[1]

        def in_units(rows: Tensor) -> Tensor:
            return self._nearly_inverse(rows, transposed) / units

        def product(found: Tensor) -> Tensor:
            return self._times(found * units, transposed)

        found, force = in_units(rows), row_norms((rows * units)[:, :size])
        for number in range(REFINEMENTS):
            correction = in_units(rows - product(found))
            change = row_norms(correction[:, :size]) / (row_norms(found[:, :size]) + force)
            if (worst := float(change.nan_to_num(0.0).max())) <= REFINED:
                return found.add_(correction) * units, worst
            if number >= PLAIN_REFINEMENTS:  # they creep along the few directions where Q is under the proximal term
                correction = gmres(lambda move: in_units(product(move)), correction, REFINED, KRYLOV_STEPS)[0]
            found += correction
        return found * units, worst


def _line_search(program: Program, v: Tensor, turn: Tensor, penalty: Tensor, smooth: Tensor, bend: Tensor) -> Tensor:
    """The length, up to 1, at which the augmented Lagrangian is about least along a move that changes v by `turn`.

    Its slope there is `smooth` + length × `bend`, plus that of the penalty. It rises, so a bracket holds its root.
    """

    def slope(length: Tensor) -> Tensor:
        moved = v + length * turn
        return smooth + length * bend + (penalty * (moved - program.project(moved)) * turn).sum(1, keepdim=True)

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


def descend(program: Program, x: Tensor, centre: Point, penalty: Tensor, proximal: Tensor) -> tuple[Point, Tensor]:
    """A step on the augmented Lagrangian with the multipliers of `centre`, and a proximal term around its x.

    Returns the new point, and a column with the decrease that the step promised.
    """
    v = times(program.D, x) + centre.y / penalty
    smooth = program.curved(x) + program.q + proximal * (x - centre.x)
    slope = smooth + times(program.D.mT, program.point(x, v, penalty).y)
    move = -Linearized(program, v, penalty, proximal).solve(slope).nan_to_num(0.0, 0.0, 0.0)
    turn = times(program.D, move)
    bend = (move * (program.curved(move) + proximal * move)).sum(1, keepdim=True)
    length = _line_search(program, v, turn, penalty, (move * smooth).sum(1, keepdim=True), bend)
    return program.point(x + length * move, v + length * turn, penalty), -(slope * move).sum(1, keepdim=True)
