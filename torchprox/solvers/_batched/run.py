"""Solving a batch of convex programs: splitting steps come near, and Newton's method gives the last digits.

Samples on which that fails go on to the proximal method of multipliers, whose line search makes it sure to converge.
"""

import warnings
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchprox._core.iterate import ConvergenceWarning, check_deadline
from torchprox._core.points import TINY_DOUBLE, row_norms
from torchprox._core.samples import INFEASIBLE, OPEN, SOLVED, UNBOUNDED
from torchprox._core.waits import partition
from torchprox._kernels import on_host
from torchprox.linalg._implicit import UNRELIABLE, implicit
from torchprox.linalg._live import times
from torchprox.solvers._batched.model import Model, Point, positive
from torchprox.solvers._batched.newton import Equations, Linearized, descend
from torchprox.solvers._batched.splitting import Splitting

ROUNDS = (3e-3, 60), (1e-5, 150), (1e-7, 300)  # the residual that splitting steps aim at, and how many they may be
FIRST_LOOK, LONGEST_LOOK = 5, 30  # steps between two looks at the residuals and the penalties
UNWATCHED = 60  # steps before the first look at the residuals off the host, where a look waits and a step is cheap
LAGGING = 0.1  # the share of the samples that Newton's method does not wait for
TRIES, CHORDS = 3, 3  # Jacobians for one attempt, and the further steps that are taken with each
MARGIN = 0.1  # of the tolerance, which is asked for while one more Jacobian can still be had
STIFF, ROUGH_STIFF = 1e6, 1e3  # σ/ρ; the second is for Jacobians with fewer digits
PROXIMAL = 1e-14  # of the Hessian's diagonal, some roundings of it
FIRST_PROXIMAL, GROWTH = 1e-3, 5.0  # of the method of multipliers
INEXACT, INNER_STEPS = 1e-2, 30  # a subproblem ends once its step is this small beside the whole move, or after so many
NEAR = 1e-2  # the residual from which that method's points are handed to Newton's
DOUBT, FEASIBILITY_STEPS = 20, 60  # its steps before it asks whether there is any point, and those for the answer
MOST_STEPS = 250  # of that method, many times what a program needs that float64 can solve
REFINEMENTS = 12  # the most, of the solve for a gradient
REFINED = 1e-5  # a relative correction that ends it; the next one would be about its square
CHUNK_ENTRIES = 2**21, 2**25  # of the Jacobians and Hessians that are held at once, on the CPU and elsewhere


class Judge(Protocol):
    """The last check, on the user's terms. Its masks have an entry for each sample of the model."""

    scales: tuple[Tensor, Tensor]

    def errors(self, model: Model, point: Point) -> tuple[Point, Tensor]:
        """The point that would be returned, and two columns: its violation, and its dual error."""

    def is_feasible(self, model: Model, point: Point) -> Tensor:
        """Whether x meets the constraints."""

    def proves_empty(self, model: Model, point: Point) -> Tensor:
        """Whether y shows that no x does."""

    def proves_endless(self, model: Model, point: Point, ray: Tensor) -> Tensor:
        """Whether the objective falls for ever along the ray, and no constraint is ever met."""


class Run:
    """`states`, `point` and `errors` have a row for each sample. `open` has the indices of the open ones.

    A projection is `rough` if it has few digits.
    """

    def __init__(
        self, model: Model, states: Tensor, open_samples: Tensor, judge: Judge, tol: float, rough: bool
    ) -> None:
        self.given, self.model, self.states, self.judge, self.tol = model, model.detached(), states, judge, tol
        self.open, self.may_have_failures = open_samples, len(open_samples) < len(states)
        self.rough, self.stiff = rough, ROUGH_STIFF if rough else STIFF
        rows, self.columns = judge.scales
        self.equations = Equations.of(self.model, judge.scales)
        self.splitting = Splitting(self.model, rows, self.columns)
        zeros = rows.new_zeros(len(states), len(rows))
        self.point = Point(torch.zeros_like(self.model.q), self.model.project(zeros), zeros)
        self.errors = zeros.new_full((len(states), 2), torch.inf)
        self.penalties = self.splitting.penalty.expand_as(zeros).clone()  # the ρ that each sample was solved with
        self.method = "splitting"

    def warm_start(self, x: Tensor, y: Tensor, penalty: Tensor) -> None:
        """Start from the solutions of similar programs, and from the penalties that they were found with."""
        self.splitting.resume(penalty)
        self.point = self.model.point(x, times(self.model.D, x) + y / penalty, penalty)

    def find_open(self) -> None:
        """After a change of the states. It waits for a device, which Newton's method avoids by keeping count."""
        self.open = (self.states == OPEN).nonzero()[:, 0]

    def unsolved(self) -> Tensor:
        """The indices of the samples without a solution."""
        return (self.states != SOLVED).nonzero()[:, 0] if self.may_have_failures else self.open

    def _store(self, at: Tensor, point: Point) -> None:
        self.point = Point(*(whole.index_copy(0, at, part) for whole, part in zip(self.point, point, strict=True)))

    def _chunks(self, at: Tensor) -> tuple[Tensor, ...]:
        entries = CHUNK_ENTRIES[not on_host(at)]
        unknowns = len(self.columns) if self.equations is None else self.equations.null.shape[1]
        each = max(max(block.width, unknowns) * max(block.size, unknowns) for block in self.model.blocks)
        return at.split(max(entries // each, 1)) if len(at) else ()

    def _diagonal(self, model: Model, penalty: Tensor) -> Tensor:
        """That of Q + DᵀρD, which weighs the entries of x. A variable that is in neither gets a typical weight."""
        diagonal = model.Q.diagonal(0, -2, -1) + times(model.D.square().mT, penalty)
        typical = (diagonal * self.columns.square()).mean(-1, keepdim=True) / self.columns.square()
        return diagonal.where(diagonal > 0, positive(typical))

    def _residuals(self, model: Model, point: Point, penalty: Tensor) -> Tensor:
        """The size of both optimality conditions beside that of the point, as a column."""
        root = penalty.sqrt()
        primal = row_norms(root * (times(model.D, point.x) - point.z))
        dual = row_norms(model.slope(point.x, point.y) * self._diagonal(model, penalty).rsqrt())
        size = row_norms(root * point.z) + row_norms(point.y / root) + TINY_DOUBLE
        return ((primal + dual) / size).nan_to_num(torch.inf)

    def _split(self, goal: float, budget: int) -> None:
        """Splitting steps on the open samples, until most of them have a residual under the goal."""
        at, taken = self.open, 0
        model, point = self.model[at], self.point.rows(at)
        while taken < budget:
            count = min(max(taken // 2, FIRST_LOOK), LONGEST_LOOK)
            before, point, taken = point, self.splitting.advance(model, point, count), taken + count
            if on_host(at) or UNWATCHED <= taken < budget:
                residuals = self._residuals(model, point, self.splitting.penalty)
                if (residuals > goal).sum() <= LAGGING * len(at):
                    break
            self.splitting.balance(model, before, point)
        self._store(at, point)
        self.penalties[at] = self.splitting.penalty

    def _linearized(self, model: Model, point: Point) -> Linearized:
        stiff = self.stiff * self.penalties[model.at]
        proximal = PROXIMAL * STIFF * self._diagonal(model, self.penalties[model.at])
        return Linearized(model, point.z + point.y / stiff, stiff, proximal, self.equations)

    def settle(self, model: Model, point: Point, tol: float) -> Tensor:
        """Keep the points that pass the last check, and return the places of the others in the model."""
        returned, errors = self.judge.errors(model, point)
        passed, left = partition(errors.amax(1) <= tol)
        done = model.at[passed]
        self._store(done, returned.rows(passed))
        self.states.index_fill_(0, done, SOLVED)
        self.errors[done] = errors[passed]
        return left

    def _newton(self, at: Tensor, tries: int = TRIES) -> Tensor:
        """Newton's method with full steps. Returns the samples on which it fails, which keep their points."""
        model, point = self.model[at], self.point.rows(at)
        for number in range(tries):
            check_deadline()
            linearized, soft = self._linearized(model, point), self.penalties[model.at]
            first = last = linearized.step(point, soft)
            for _ in range(CHORDS):
                last = linearized.step(last, soft)
            left = self.settle(model, last, self.tol if number == tries - 1 else MARGIN * self.tol)
            if not len(left) or number == tries - 1:
                break
            # After a change of face the old Jacobian leads astray.
            model, first, last = model[left], first.rows(left), last.rows(left)
            before, after = (self._residuals(model, point, soft[left]) for point in (first, last))
            point = last.where(after < before, first).where(before < torch.inf, point.rows(left))
        return model.at[left]

    def _own_penalties(self, at: Tensor) -> None:
        """Give each of these samples the level that its own z and y suggest, since it no longer shares a factor."""
        point, root = self.point.rows(at), self.splitting.unit.sqrt()
        price = (row_norms(point.y / root) / row_norms(point.z * root)).nan_to_num(0.0, 0.0)
        level = price + self.splitting.curvature
        self.penalties[at] = level.where(level > 0, self.splitting.level) * self.splitting.unit

    def _search_for_a_point(self, at: Tensor) -> Tensor:
        """Minimize the distance to the sets, and mark the samples that are infeasible. Returns those with a point."""
        model, penalty = self.model[at].without_objective(), self.penalties[at]
        point, found = Point(*map(torch.zeros_like, self.point.rows(at))), []
        for _ in range(FEASIBILITY_STEPS):
            check_deadline()
            centre, proximal = point._replace(y=0 * point.y), PROXIMAL * STIFF * self._diagonal(model, penalty)
            point = descend(model, point.x, centre, penalty, proximal)[0]
            is_feasible, is_empty = self.judge.is_feasible(model, point), self.judge.proves_empty(model, point)
            self.states[model.at[is_empty]] = INFEASIBLE
            self._store(model.at[is_empty], point.rows(is_empty))
            found.append(model.at[is_feasible & ~is_empty])
            left = ~(is_feasible | is_empty)
            if not left.any():
                break
            model, point, penalty = model[left], point.rows(left), penalty[left]
        return torch.cat(found)

    def _multiplier_step(self, at: Tensor, centres: Point, sigmas: Tensor, inner: Tensor, endless: Tensor) -> None:
        """One step on the subproblem of each sample. Where that ends it, the centre and σ move on, in place."""
        model, centre, sigma = self.model[at], centres.rows(at), sigmas[at]
        penalty = sigma * self.penalties[at]
        proximal = (FIRST_PROXIMAL / sigma).maximum(PROXIMAL * sigma) * self._diagonal(model, self.penalties[at])
        point, promised = descend(model, self.point.x[at], centre, penalty, proximal)
        self._store(at, point)
        inner[at] += 1
        moved = ((point.y - centre.y).square() / penalty).sum(1) + (proximal * (point.x - centre.x).square()).sum(1)
        ended = (promised[:, 0] <= INEXACT * moved) | (inner[at] >= INNER_STEPS)
        if not ended.any():
            return
        at, model, point = at[ended], model[ended], point.rows(ended)
        endless[at] |= self.judge.proves_endless(model, point, point.x - centre.x[ended])
        for whole, part in zip(centres, point, strict=True):
            whole[at] = part
        sigmas[at], inner[at] = (GROWTH * sigma[ended]).clamp(max=self.stiff), 0
        self.settle(model, point, self.tol)
        near = at[
            (self.states[at] == OPEN) & (self._residuals(model, point, self.penalties[at])[:, 0] <= NEAR) & ~endless[at]
        ]
        if len(near):
            self._newton(near, 1)

    def _multipliers(self) -> Iterator[None]:
        """The proximal method of multipliers. It yields after each step."""
        self.method, self.may_have_failures = "multipliers", True
        self._own_penalties(self.open)
        centres, sigmas = Point(*(part.clone() for part in self.point)), torch.ones_like(self.errors[:, :1])
        inner = torch.zeros_like(self.states)
        endless, searched, feasible = (torch.zeros_like(self.states, dtype=torch.bool) for _ in range(3))
        for number in range(MOST_STEPS):
            for at in self._chunks(self.open):
                self._multiplier_step(at, centres, sigmas, inner, endless)
            doubtful = (self.states == OPEN) & ~searched & (endless | (number >= DOUBT))
            for at in self._chunks(doubtful.nonzero()[:, 0]):
                feasible[self._search_for_a_point(at)] = True
            searched |= doubtful
            self.states.masked_fill_(endless & feasible & (self.states == OPEN), UNBOUNDED)
            self.find_open()
            yield
            if not len(self.open):
                return

    def _phases(self) -> Iterator[None]:
        for goal, budget in ROUNDS:
            self._split(goal, budget)
            self.method = "newton"
            self.open = torch.cat([self._newton(at) for at in self._chunks(self.open)])
            yield
        yield from self._multipliers()

    def steps(self) -> Iterator[None]:
        """Work on the open samples until there are none. It yields at the start, and after each piece of work."""
        yield
        phases = self._phases()
        while len(self.open):
            with torch.no_grad():
                if next(phases, True):
                    return
            yield

    def _solve(self, rows: Tensor, transposed: bool, solved: Tensor, name: str) -> Tensor:
        """The product with the inverse Jacobian of the optimality conditions, or its transpose, at the solutions."""
        found, size, worst = torch.zeros_like(rows), len(self.columns), 0.0
        for at in self._chunks(solved):
            linearized = self._linearized(self.model[at], self.point.rows(at))
            weights = self._diagonal(linearized.model, self.penalties[at]).rsqrt()
            right = rows[at, :size], rows[at, size:]
            u, w = linearized.nearly_inverse(*right, transposed)
            for _ in range(REFINEMENTS):
                du, dw = linearized.nearly_inverse(*linearized.left_over(*right, u, w, transposed), transposed)
                u, w = u + du, w + dw
                change = row_norms(du / weights) / (row_norms(u / weights) + row_norms(right[0] * weights))
                if (largest := float(change.nan_to_num(0.0).max())) <= REFINED:
                    break
            found[at], worst = torch.cat([u, w], 1), max(worst, largest)
        if worst > UNRELIABLE[1]:
            message = f"the gradient of {name} is unreliable, as it is where the solution is not unique"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return found

    def with_gradients(self, name: str, all_solved: bool) -> Tensor:
        """x, with gradients from the optimality conditions. An unsolved sample passes on none."""
        model, solved, size = self.given, self.states[:, None] == SOLVED, len(self.columns)
        point, stiff = Point(*(part.where(solved, 0.0) for part in self.point)), self.stiff * self.penalties

        def conditions(both: Tensor) -> Tensor:
            x, y = both[:, :size], both[:, size:]
            image = times(model.D, x)
            image = point.z + (image - image.detach())  # exactly on the set, or a stiff point might fall inside it
            return torch.cat([model.slope(x, y), stiff * (image - model.project(image + y / stiff))], 1)

        def solve(rows: Tensor, transposed: bool) -> Tensor:
            with torch.no_grad():
                return self._solve(rows, transposed, model.at if all_solved else model.at[solved[:, 0]], name)

        both = implicit(conditions, torch.cat([point.x, point.y], 1), name, solve=solve)
        return both[:, :size].where(solved, self.point.x)
