"""The proximal method of multipliers, whose line search makes it sure to converge. Both batched engines end with it.

It also proves a program infeasible or unbounded (Hermans, Themelis and Patrinos, "QPALM: a proximal augmented
Lagrangian method for nonconvex quadratic programs").
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._programs.batched.newton import descend
from torchprox._programs.judge import FEASIBLE, Judge
from torchprox._programs.program import Point, Program
from torchprox._programs.samples import INFEASIBLE, OPEN, UNBOUNDED
from torchprox._programs.sizes import positive
from torchprox.linalg._live import times

PROXIMAL = 1e-14  # of the Hessian's diagonal, some roundings of it
FIRST_PROXIMAL, GROWTH = 1e-3, 5.0  # the proximal term at the start, and the factor on the penalties after a subproblem
LEAST_PROXIMAL = 1e-8  # in a search for a point
INEXACT, INNER_STEPS = 1e-2, 30  # a subproblem ends once its step is this small beside the whole move, or after so many
DOUBT, FEASIBILITY_STEPS = 20, 60  # its steps before it asks whether there is any point, and those for the answer
MOST_STEPS = 250  # many times what a program needs that float64 can solve


def diagonal_of(program: Program, penalty: Tensor, columns: Tensor) -> Tensor:
    """That of Q + DᵀρD, which weighs the entries of x. A variable that is in neither gets a typical weight."""
    diagonal = program.curvatures() + times(program.D.square().mT, penalty)
    typical = (diagonal * columns.square()).mean(-1, keepdim=True) / columns.square()
    return diagonal.where(diagonal > 0, positive(typical))


class MultiplierMethod:
    """Works on the open samples of the judge's program, from `point`, and changes that and their `states` in place.

    The `penalties` grow by a factor of up to `stiff`. `chunks` cuts indices into pieces that are held at once. `finish`
    gets the solutions of subproblems, and marks the samples that they solve.
    """

    def __init__(
        self,
        judge: Judge,
        states: Tensor,
        point: Point,
        penalties: Tensor,
        stiff: float,
        chunks: Callable[[Tensor], Iterable[Tensor]],
        finish: Callable[[Program, Point], None],
    ) -> None:
        self.judge, self.program, self.states, self.point = judge, judge.program, states, point
        self.penalties, self.stiff, self.chunks, self.finish = penalties, stiff, chunks, finish
        self._centres, self._sigmas = Point(*(part.clone() for part in point)), torch.ones_like(penalties[:, :1])
        self._inner, self._endless = torch.zeros_like(states), torch.zeros_like(states, dtype=torch.bool)

    def _diagonal(self, program: Program) -> Tensor:
        return diagonal_of(program, self.penalties[program.at], self.judge.scaling.columns)

    def _search_for_a_point(self, at: Tensor) -> Tensor:
        """Minimize the distance to the sets, and mark the samples that are infeasible. Returns those with a point."""
        program = self.program[at].without_objective()
        point, found = Point(*map(torch.zeros_like, self.point.rows(at))), []
        for _ in range(FEASIBILITY_STEPS):
            check_deadline()
            centre, proximal = point._replace(y=0 * point.y), LEAST_PROXIMAL * self._diagonal(program)
            point = descend(program, point.x, centre, self.penalties[program.at], proximal)[0]
            is_feasible, is_empty = (
                self.judge.violations(program, point) <= FEASIBLE,
                self.judge.proves_empty(program, point),
            )
            self.states[program.at[is_empty]] = INFEASIBLE
            self.point.put(program.at[is_empty], point.rows(is_empty))
            found.append(program.at[is_feasible & ~is_empty])
            left = ~(is_feasible | is_empty)
            if not left.any():
                break
            program, point = program[left], point.rows(left)
        return torch.cat(found)

    def _step(self, at: Tensor) -> None:
        """One Newton step on the subproblem of each sample. Where that ends it, the centre and σ move on."""
        program, centre, sigma = self.program[at], self._centres.rows(at), self._sigmas[at]
        penalty = sigma * self.penalties[at]
        proximal = (FIRST_PROXIMAL / sigma).maximum(PROXIMAL * sigma) * self._diagonal(program)
        point, promised = descend(program, self.point.x[at], centre, penalty, proximal)
        self.point.put(at, point)
        self._inner[at] += 1
        moved = ((point.y - centre.y).square() / penalty).sum(1) + (proximal * (point.x - centre.x).square()).sum(1)
        ended = (promised[:, 0] <= INEXACT * moved) | (self._inner[at] >= INNER_STEPS)
        if not ended.any():
            return
        at, program, point = at[ended], program[ended], point.rows(ended)
        self._centres.put(at, point)
        self._sigmas[at], self._inner[at] = (GROWTH * sigma[ended]).clamp(max=self.stiff), 0
        self.finish(program, point)
        if (self.states[at] == OPEN).any():
            self._endless[at] |= self.judge.proves_endless(program, point.x - centre.x[ended])

    def steps(self) -> Iterator[None]:
        """It yields after each step, until no sample is open."""
        searched, feasible = torch.zeros_like(self._endless), torch.zeros_like(self._endless)
        for number in range(MOST_STEPS):
            if not len(open_samples := (self.states == OPEN).nonzero()[:, 0]):
                return
            for at in self.chunks(open_samples):
                self._step(at)
            doubtful = (self.states == OPEN) & ~searched & (self._endless | (number >= DOUBT))
            for at in self.chunks(doubtful.nonzero()[:, 0]):
                feasible[self._search_for_a_point(at)] = True
            searched |= doubtful
            self.states.masked_fill_(self._endless & feasible & (self.states == OPEN), UNBOUNDED)
            yield
