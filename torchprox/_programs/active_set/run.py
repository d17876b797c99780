"""Solving a batch of dense quadratic programs.

On the CPU a kernel finds the active sets of small ones exactly. Otherwise Triton's kernel or cheap steps guess each
active set, and Newton's method finishes.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.points import needs_grad, row_norms, widen
from torchprox._core.waits import partition
from torchprox._programs.active_set.geometry import Geometry
from torchprox._programs.active_set.newton import Whitened
from torchprox._programs.batched.multipliers import MultiplierMethod
from torchprox._programs.batched.splitting import splitting_steps
from torchprox._programs.judge import Judge
from torchprox._programs.program import Point, Program
from torchprox._programs.samples import NONFINITE, OPEN, SOLVED, first_states
from torchprox._programs.scaling import Bounds
from torchprox.linalg._live import Memo, times

ROUNDS = 100, 200  # of splitting steps: those that settle most active sets, and those for the samples that are left
GUESSES = 3  # active sets that are tried after each round
FIRST_PENALTY, STIFFEST = 10.0, 1e9  # of the method of multipliers, and how many times it may grow
CHUNK_ENTRIES = 2**19  # of the Newton matrices that are held at once, which then stay in the cache
CHUNK_ENTRIES_OFF_CPU = 2**25  # where each operation costs a launch
MOST_STEPS = 1000  # of Newton's method, many times what a program needs that float64 can solve
KEPT_ENTRIES = 2**22  # of the final factors, up to which the backward pass reuses them
SINGLE_ERROR = 1e-9  # a solution from a float32 factor has to be this good, so that it is exact in float32
SINGLE_COLUMNS = 100  # from here on, the quicker factors make up for the further solves on a CPU too
KERNEL_ENTRIES = 2**15  # of the rows of one sample, beyond which products over the batch beat the kernel
TILE_ENTRIES, TILE_SIDE = 2**13, 128  # Triton's holds that many in registers, or any rows within a square of that side
TIGHT = 1e-10  # a row that misses its limit by less, over the length of w, is as good as active


def _positive_median(rows: Tensor) -> Tensor:
    """The lower median of each row's positive entries, or NaN. torch's own has no deterministic kernel on CUDA."""
    is_positive = rows > 0
    middle = (is_positive.sum(1, keepdim=True) - 1).clamp(min=0) // 2
    return rows.where(is_positive, math.nan).sort(1).values.gather(1, middle)


class ActiveSets:
    """Solves a dense polyhedral program, in which a Q of None stands for the identity here.

    `factors` keeps those of a shared Q and D from call to call.

    If `single`, a definite program is factored in float32 first. The residuals are still computed in float64, and a
    sample is factored again in float64 if they stay large.
    """

    def __init__(self, program: Program, tol: float, single: bool, factors: Memo[Any] | None = None) -> None:
        eps = torch.finfo(program.q.dtype if program.Q is None else program.Q.dtype).eps
        self.given: list[Any] = [
            v if v is None else widen(v) for v in (program.Q, program.q, program.D, *program.limits())
        ]
        self.tol, self.kept = tol, factors
        Q, (q, A, low, high) = (
            None if self.given[0] is None else self.given[0].detach(),
            (v.detach() for v in self.given[1:]),
        )
        self.matrices = [A] if Q is None else [A, Q]
        self.geometry: Geometry = self._kept(lambda: Geometry.of(Q, A, eps))
        pays = not _kernels.on_host(q) or self.geometry.rows.shape[-1] >= SINGLE_COLUMNS
        self.single = single and pays and self.geometry.hessian is None
        self.states, self.is_sound = first_states(q, low, high)
        if not self.is_sound:
            q, low, high = (v.where(self.states[:, None] == OPEN, 0.0) for v in (q, low, high))
        c, self.whole = self.geometry.inward(q)
        low, high = low * self.geometry.scale, high * self.geometry.scale
        unit = self._unit(c, low, high)
        self.all = Whitened(self.geometry.hessian, self.geometry.rows, c / unit, low, high, unit)
        self.w, self.y = -c if self.all.hessian is None else torch.zeros_like(c), torch.zeros_like(low)
        self.sides, self.penalty = torch.zeros_like(low, dtype=torch.int8), torch.full_like(unit, self.all.stiff)
        keeps = needs_grad(*self.given) and c.numel() * c.shape[1] <= KEPT_ENTRIES
        self.factors: list[tuple[Tensor, Tensor]] | None = [] if keeps else None  # for the backward pass
        self.errors = low.new_full((len(low), 2), math.inf)
        self.adopted: dict[int, Tensor] = {}
        self.by_kernel: Tensor | None = None  # the samples of Numba's kernel, whose active rows are independent
        self.is_warm = False
        self.bounds: Bounds | None = None  # if they are given, x lies exactly on those that are active
        self.final_point: Tensor | None = None  # x, if a kernel has solved every sample

    def warm_start(self, x: Tensor, y: Tensor) -> None:
        """Start from the solutions and the multipliers of similar programs."""
        self.y = (y.to(self.y) / (self.geometry.scale * self.all.unit)).nan_to_num(0.0, 0.0, 0.0)
        if self.all.hessian is None:
            self.w = -self.all.c - times(self.all.rows.mT, self.y)
        else:
            self.w = times(self.geometry.factor.mT, x.to(self.w)).nan_to_num(0.0, 0.0, 0.0)  # type: ignore[union-attr]
        self.is_warm = True

    def _kept(self, compute: Any, *keys: Tensor) -> Any:
        shared = all(matrix.ndim == 2 for matrix in self.matrices)
        return self.kept.get(compute, *self.matrices, *keys) if shared and self.kept is not None else compute()

    def _unit(self, c: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """What the objective is divided by, so that its multipliers are about as large as w."""
        if self.geometry.hessian is None:
            return c.new_ones(len(c), 1)
        ends = torch.cat([low, high], 1).abs().nan_to_num(0.0, 0.0)
        typical = _positive_median(ends)
        unit = self.geometry.hessian.diagonal(0, -2, -1).mean(-1, keepdim=True) + (row_norms(c) / typical).nan_to_num()
        return unit.where(unit > 0, 1.0)

    def _pieces(self, samples: Tensor) -> Iterator[Tensor]:
        entries = CHUNK_ENTRIES if _kernels.on_host(samples) else CHUNK_ENTRIES_OFF_CPU
        rows, columns = self.all.rows.shape[-2:]
        size = max(entries // (max(rows, columns) * columns), 1)
        return (samples[i : i + size] for i in range(0, len(samples), size))

    def chunks(self, chosen: Tensor) -> Iterator[Tensor]:
        """The indices of the `chosen` samples, in pieces whose Newton matrices are held at once."""
        return self._pieces(chosen.nonzero()[:, 0])

    def _try(
        self, at: Tensor, part: Whitened, sides: Tensor, penalty: Tensor, w: Tensor, y: Tensor, single: bool = False
    ) -> Any:
        """Solve on these active sets, and keep what meets the tolerance. Returns the points, and which are left."""
        active, goal = sides != 0, part.high.where(sides > 0, part.low)
        if single:
            factor = part.single_factor(active)
            w, y = part.on_rows_by_single(factor, active, part.c, goal, w, y)
        else:
            weights = penalty * active
            factor = part.factor(weights)
            w, y = part.on_rows(factor, weights, part.c, goal, w, y)
        errors = part.errors(w, y, self.tol)
        passed, left = partition(errors.amax(1) <= (min(self.tol, SINGLE_ERROR) if single else self.tol))
        good = passed if len(left) else slice(None)
        done = at[good]
        self._store(done, w[good], y[good], errors[good])
        self.states.index_fill_(0, done, SOLVED)
        self.sides[done], self.penalty[done] = sides[good], penalty[good]
        if self.factors is not None and len(done):
            self.factors.append((done, factor.mT[good].mT))
        return w, y, left

    def _store(self, at: Tensor, w: Tensor, y: Tensor, errors: Tensor) -> None:
        self.w[at], self.y[at], self.errors[at] = w, y, errors

    def _split(self, at: Tensor, count: int, rho: Tensor, half: Tensor) -> None:
        """Douglas-Rachford steps on v = Bw + y/ρ. They only guess, so float32 serves."""
        part = self.all[at]
        start, size, low, high = part.from_free_point()
        v = ((times(part.rows, self.w[at]) - start + self.y[at] / rho) / size).float()
        whole = (half.mT @ half) * rho[..., None, :] if half.shape[-1] <= 2 * half.shape[-2] else None

        def fit(u: Tensor) -> Tensor:
            return times(half.mT, times(half, rho * u)) if whole is None else times(whole, u)

        v = splitting_steps(lambda v: v.clamp(low, high), fit, v, count)
        z = v.clamp(low, high)
        pull = rho * (2 * z - v - times(half.mT, times(half, rho * (2 * z - v))))
        self.y[at] = (rho * (v - z) * size).nan_to_num(0.0, 0.0, 0.0)
        self.w[at] = times(part.rows.mT, (pull * size).nan_to_num(0.0, 0.0, 0.0)) - part.c

    def _guess(self, at: Tensor) -> bool:
        """Try the active set of the multipliers. Then drop the rows that pull, add the violated ones, and so on.

        Returns whether that has solved all of these samples.
        """
        part, w, y = self.all[at], self.w[at], self.y[at]
        sides = part.held(y)
        for single in [self.single] * GUESSES + [False] * self.single:
            w, y, left = self._try(at, part, sides, self.penalty[at], w, y, single)
            if not len(left):
                return True
            at, part, w, y = at[left], part[left], w[left].nan_to_num(0.0, 0.0, 0.0), y[left].nan_to_num(0.0, 0.0, 0.0)
            sides = part.sides(times(part.rows, w) + y)
        return False

    def _finish(self, program: Program, point: Point) -> None:
        """Judge the solutions of subproblems, and try their active sets."""
        at, part, w, y = program.at, self.all[program.at], point.x, point.y
        errors = part.errors(w, y, self.tol)
        self._store(at, w, y, errors)
        self.sides[at] = part.held(y)
        self.states[at] = self.states[at].masked_fill(errors.amax(1) <= self.tol, SOLVED)
        self._try(at, part, part.held(y), self.penalty[at], w, y)

    def _multipliers(self) -> Iterator[None]:
        """For the samples on which the guesses have failed."""
        if not (self.states == OPEN).any():
            return
        part, size = self.all, self.w.shape[1]
        Q = (
            torch.eye(size, dtype=part.c.dtype, device=part.c.device)
            if part.hessian is None
            else part.hessian / part.unit[..., None]
        )
        judge = Judge(Program.on_limits(Q, part.c, part.rows, part.low, part.high))
        start = Point(self.w.clone(), times(part.rows, self.w), self.y.clone())
        penalties = torch.full_like(self.y, FIRST_PENALTY)
        yield from MultiplierMethod(judge, self.states, start, penalties, STIFFEST, self._pieces, self._finish).steps()

    def _run_numba(self) -> bool:
        """Take the kernel's solutions that meet the tolerance. Returns whether those are all."""
        part = self.all
        given = part.rows, part.c, part.low, part.high, self.y
        w, y, sides, errors = _kernels.run("active_set.solve", *given, needs_grad(*self.given))
        self.by_kernel = (errors <= self.tol) & (self.states == OPEN)
        self.states.masked_fill_(self.by_kernel, SOLVED)
        if self.by_kernel.all():
            self.w, self.y, self.sides, self.errors = w, y, sides, errors[:, None].repeat(1, 2)
            return True
        taken = self.by_kernel[:, None]
        self.w, self.y, self.sides = w.where(taken, self.w), y.where(taken, self.y), sides * taken
        self.errors = errors[:, None].where(taken, self.errors)
        return False

    def _run_triton(self) -> bool:
        """Solve on the kernel's active sets, which checks them. Returns whether all of them were right."""
        part = self.all
        _, size, low, high = part.from_free_point()
        found = _kernels.launch("active_set.multipliers", None, low, high, part.rows.float())
        if found is None:
            return False
        w, y = self.w, self.y
        self.y = (found * size).nan_to_num(0.0, 0.0, 0.0)
        self.w = -part.c - times(part.rows.mT, self.y)
        everyone = torch.arange(len(low), device=low.device)
        pieces = self._pieces(everyone) if self.is_sound else self.chunks(self.states == OPEN)
        outcomes = [self._guess(at) for at in pieces]
        is_solved = self.is_sound and all(outcomes)
        if needs_grad(*self.given):
            # Tight rows have to share their gradient, so one that the kernel has left out sends its sample back.
            values = times(part.rows, self.w)
            is_tight = (part.high - values).minimum(values - part.low) <= TIGHT * row_norms(self.w)
            is_degenerate = (is_tight & (self.sides == 0)).any(1) & (self.states == SOLVED) & self.y.any(1)
            if is_degenerate.any():
                self.states.masked_fill_(is_degenerate, OPEN)
                self.factors, is_solved = None, False
        if not is_solved:
            taken = self.states[:, None] == SOLVED
            self.w, self.y = self.w.where(taken, w), self.y.where(taken, y)
        return is_solved

    def _run_kernel(self) -> bool:
        """Whether a kernel has solved all samples. Those that it has not solved stay open."""
        shape = self.all.rows.shape[-2:]
        if self.all.hessian is not None:
            return False
        if _kernels.by_triton(self.all.c):
            tile = [1 << max(n - 1, 15).bit_length() for n in shape]
            return (math.prod(tile) <= TILE_ENTRIES or max(tile) <= TILE_SIDE) and self._run_triton()
        return shape.numel() <= KERNEL_ENTRIES and _kernels.accepts(self.all.c) and self._run_numba()

    def _judge_start(self) -> None:
        """A point that lies inside its polyhedron is solved already."""
        self.errors = self.errors.where(self.states[:, None] == SOLVED, self.all.errors(self.w, self.y, self.tol))
        is_inside = (self.errors.amax(1) == 0) & (self.all.low < self.all.high).all(1) & (self.y == 0).all(1)
        self.states.masked_fill_(is_inside & (self.states == OPEN), SOLVED)

    def steps(self) -> Iterator[None]:
        """Work on the open samples until there are none. It yields at the start, and after each piece of work."""
        if self._run_kernel():
            self.final_point = self.point()
            yield
            return
        self._judge_start()
        yield
        if self.is_warm:
            for at in self.chunks(self.states == OPEN):
                self._guess(at)
            yield
        if self.all.hessian is None:
            equal = self.all.low == self.all.high
            equal = equal.all(0) if self.all.rows.ndim == 2 else equal
            for count in ROUNDS:
                if not (self.states == OPEN).any():
                    return
                if self.all.rows.ndim == 2:
                    splitting = self._kept(lambda: self.geometry.splitting(equal), equal)
                    self._split((self.states == OPEN).nonzero()[:, 0], count, *splitting)
                for at in self.chunks(self.states == OPEN):
                    if self.all.rows.ndim > 2:
                        self._split(at, count, *self.geometry.splitting(equal[at], at))
                    self._guess(at)
                yield
        yield from self._multipliers()

    def point(self) -> Tensor:
        """Each sample's x as it stands, with NaN where its data had one."""
        if self.final_point is not None:
            return self.final_point
        x = self.geometry.outward(self.w, self.all.c, self.whole)
        x = x if self.bounds is None else self.bounds.landed(x, self.y)
        for at, given in self.adopted.items():
            x[at] = given
        return x if self.is_sound else x.masked_fill(self.states[:, None] == NONFINITE, math.nan)

    def adopt(self, at: int, point: Point) -> None:
        """Take the solution of a sample from elsewhere. Its gradient follows from the rows that have a multiplier."""
        self.adopted[at] = point.x[0].to(self.w)
        self.y[at] = point.y[0].to(self.y) / (self.geometry.scale * self.all.unit).expand_as(self.y)[at]
        self.sides[at], self.penalty[at] = self.all.held(self.y)[at], self.all.stiff
        self.factors = self.final_point = None
        if self.by_kernel is not None:
            self.by_kernel[at] = False

    def multipliers(self) -> Tensor:
        """Each sample's y, with Qx + q + Aᵀy = 0."""
        return self.y * self.geometry.scale * self.all.unit
