"""Solving a batch of convex programs: splitting steps come near, and Newton's method gives the last digits.

Samples on which that fails go on to the method of multipliers.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.points import TINY_DOUBLE, row_norms
from torchprox._core.waits import partition
from torchprox._kernels import on_host
from torchprox._programs.batched.multipliers import MultiplierMethod, diagonal_of
from torchprox._programs.batched.newton import Linearized, NullSpace
from torchprox._programs.batched.splitting import SharedPenalties
from torchprox._programs.gradients import warn_not_unique, with_gradients
from torchprox._programs.judge import Judge
from torchprox._programs.program import Point, Program
from torchprox._programs.samples import OPEN, SOLVED
from torchprox.linalg._implicit import UNRELIABLE
from torchprox.linalg._live import times

ROUNDS = (3e-3, 60), (1e-5, 150), (1e-7, 300)  # the residual that splitting steps aim at, and how many they may be
FIRST_LOOK, LONGEST_LOOK = 5, 30  # steps between two looks at the residuals and the penalties
UNWATCHED = 60  # steps before the first look at the residuals off the host, where a look waits and a step is cheap
LAGGING = 0.1  # the share of the samples that Newton's method does not wait for
TRIES, CHORDS = 3, 3  # Jacobians for one attempt, and the further steps that are taken with each
MARGIN = 0.1  # of the tolerance, which is asked for while one more Jacobian can still be had
STIFF, ROUGH_STIFF = 1e6, 1e3  # σ/ρ; the second is for Jacobians with fewer digits
PROXIMAL = 1e-8  # of the diagonal without the stiff penalty, and so some roundings of the Hessian's
NEAR = 1e-2  # the residual from which the multiplier method's points are handed to Newton's
LOST = 0.5  # the error from which that method starts from the origin
CHUNK_ENTRIES = 2**21, 2**25  # of the Jacobians and Hessians that are held at once, on the CPU and elsewhere


class ConvexRun:
    """`states`, `point` and `errors` have a row for each sample. `open` has the indices of the open ones.

    A projection is `rough` if it has few digits. With `is_sound`, all samples are known to be open.
    """

    def __init__(
        self, program: Program, states: Tensor, tol: float, rough: bool = False, is_sound: bool = True
    ) -> None:
        self.given, self.program, self.states, self.tol = program, program.detached(), states, tol
        self.open = program.at if is_sound else program.at[states == OPEN]
        self.may_have_failures = not is_sound
        self.rough, self.stiff = rough, ROUGH_STIFF if rough else STIFF
        self.judge = Judge(self.program)
        rows, self.columns = self.judge.scaling.rows, self.judge.scaling.columns
        self.equations = NullSpace.of(self.program, self.judge.scaling)
        self.splitting = SharedPenalties(self.program, rows, self.columns)
        zeros = rows.new_zeros(len(states), len(rows))
        self.point = Point(torch.zeros_like(self.program.q), self.program.project(zeros), zeros)
        self.errors = zeros.new_full((len(states), 2), torch.inf)
        self.penalties = self.splitting.penalty.expand_as(zeros).clone()  # the ρ that each sample was solved with
        self.method = "splitting"

    def warm_start(self, x: Tensor, y: Tensor, penalty: Tensor) -> None:
        """Start from the solutions of similar programs, and from the penalties that they were found with."""
        self.splitting.resume(penalty)
        self.point = self.program.point(x, times(self.program.D, x) + y / penalty, penalty)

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
        each = max(max(block.width, unknowns) * max(block.size, unknowns) for block in self.program.blocks)  # type: ignore[attr-defined]
        return at.split(max(entries // each, 1)) if len(at) else ()

    def _residuals(self, program: Program, point: Point, penalty: Tensor) -> Tensor:
        """The size of both optimality conditions beside that of the point, as a column."""
        root = penalty.sqrt()
        primal = row_norms(root * (times(program.D, point.x) - point.z))
        dual = row_norms(program.slope(point.x, point.y) * diagonal_of(program, penalty, self.columns).rsqrt())
        size = row_norms(root * point.z) + row_norms(point.y / root) + TINY_DOUBLE
        return ((primal + dual) / size).nan_to_num(torch.inf)

    def _split(self, goal: float, budget: int) -> None:
        """SharedPenalties steps on the open samples, until most of them have a residual under the goal."""
        at, taken = self.open, 0
        program, point = self.program[at], self.point.rows(at)
        while taken < budget:
            count = min(max(taken // 2, FIRST_LOOK), LONGEST_LOOK)
            before, point, taken = point, self.splitting.advance(program, point, count), taken + count
            if on_host(at) or UNWATCHED <= taken < budget:
                residuals = self._residuals(program, point, self.splitting.penalty)
                if (residuals > goal).sum() <= LAGGING * len(at):
                    break
            self.splitting.balance(program, before, point)
        self._store(at, point)
        self.penalties[at] = self.splitting.penalty

    def _linearized(self, program: Program, point: Point) -> Linearized:
        stiff = self.stiff * self.penalties[program.at]
        proximal = PROXIMAL * diagonal_of(program, self.penalties[program.at], self.columns)
        return Linearized(program, point.z + point.y / stiff, stiff, proximal, self.equations)

    def judged(self, program: Program, point: Point) -> tuple[Point, Tensor]:
        """The point that would be returned, and the judge's errors.

        x is taken from the first set that holds x itself, so that its zeros and signs are exact.
        """
        has_objective = program.q.any(1, keepdim=True) | program.Q.flatten(-2).any(-1, keepdim=True)
        members = [z for (_, z), is_plain in zip(program.parts(point.z), program.is_plain, strict=True) if is_plain]
        point = Point(members[0] if members else point.x, point.z, point.y.where(has_objective, 0.0))
        return point, self.judge.errors(program, point)

    def adopt(self, at: int, point: Point) -> None:
        """Take the solution of a sample from elsewhere."""
        place = self.given.at[at, None]
        self._store(place, Point(*(part.to(place.device) for part in point)))
        self._own_penalties(place)

    def settle(self, program: Program, point: Point, tol: float) -> Tensor:
        """Keep the points that pass the last check, and return the places of the others in the program."""
        returned, errors = self.judged(program, point)
        passed, left = partition(errors.amax(1) <= tol)
        done = program.at[passed]
        self._store(done, returned.rows(passed))
        self.states.index_fill_(0, done, SOLVED)
        self.errors[done] = errors[passed]
        return left

    def _newton(self, at: Tensor, tries: int = TRIES) -> Tensor:
        """Newton's method with full steps. Returns the samples on which it fails, which keep their points."""
        program, point = self.program[at], self.point.rows(at)
        for number in range(tries):
            check_deadline()
            linearized, soft = self._linearized(program, point), self.penalties[program.at]
            first = last = linearized.step(point, soft)
            for _ in range(CHORDS):
                last = linearized.step(last, soft)
            left = self.settle(program, last, self.tol if number == tries - 1 else MARGIN * self.tol)
            if not len(left) or number == tries - 1:
                break
            # After a change of face the old Jacobian leads astray.
            program, first, last = program[left], first.rows(left), last.rows(left)
            before, after = (self._residuals(program, point, soft[left]) for point in (first, last))
            point = last.where(after < before, first).where(before < torch.inf, point.rows(left))
        return program.at[left]

    def _own_penalties(self, at: Tensor) -> None:
        """Give each of these samples the level that its own z and y suggest, since it no longer shares a factor."""
        point, root = self.point.rows(at), self.splitting.unit.sqrt()
        price = (row_norms(point.y / root) / row_norms(point.z * root)).nan_to_num(0.0, 0.0)
        level = price + self.splitting.curvature
        self.penalties[at] = level.where(level > 0, self.splitting.level) * self.splitting.unit

    def _finish(self, program: Program, point: Point) -> None:
        """Judge the solutions of subproblems, and hand those that are near to Newton's method."""
        self._store(program.at, point)
        self.settle(program, point, self.tol)
        is_near = self._residuals(program, point, self.penalties[program.at])[:, 0] <= NEAR
        if len(near := program.at[is_near & (self.states[program.at] == OPEN)]):
            self._newton(near, 1)

    def _multipliers(self) -> Iterator[None]:
        self.method, self.may_have_failures = "multipliers", True
        self._own_penalties(self.open)
        # Splitting runs off on an unbounded sample, and from there no digit of a ray would be left.
        is_near = self.judged(self.program, self.point)[1].amax(1, keepdim=True) < LOST
        start = Point(*(part.where(is_near, 0.0) for part in self.point))
        method = MultiplierMethod(
            self.judge, self.states, start, self.penalties, self.stiff, self._chunks, self._finish
        )
        for _ in method.steps():
            self.find_open()
            yield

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
        found, worst = torch.zeros_like(rows), 0.0
        for at in self._chunks(solved):
            linearized, penalties = self._linearized(self.program[at], self.point.rows(at)), self.penalties[at]
            diagonal = diagonal_of(linearized.program, penalties, self.columns)
            units = torch.cat([diagonal.rsqrt(), penalties.rsqrt() if transposed else penalties.sqrt()], 1)
            found[at], error = linearized.inverse(rows[at], transposed, units)
            worst = max(worst, error)
        if worst > UNRELIABLE[1]:
            warn_not_unique(name)
        return found

    def with_gradients(self, name: str, all_solved: bool) -> Tensor:
        """x, with gradients from the optimality conditions. An unsolved sample passes on none."""
        solved = self.states[:, None] == SOLVED
        if self.program.is_polyhedral:  # flat faces bend nothing, so a huge multiplier must not set the scale
            flat = self.splitting.curvature * self.splitting.unit
            self.penalties = self.penalties.minimum(flat).where(flat > 0, self.penalties)

        def solve(rows: Tensor, transposed: bool) -> Tensor:
            with torch.no_grad():
                return self._solve(rows, transposed, self.given.at if all_solved else self.given.at[solved[:, 0]], name)

        return with_gradients(self.given, self.point, solved, self.stiff * self.penalties, solve, name)
