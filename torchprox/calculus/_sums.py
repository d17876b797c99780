"""The prox of a sum: one prox after another where that is exact, else one iteration on the dual."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, penalties, sets
from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.iterate import default_tol, outside_graphs, relative
from torchprox._core.operator import Operator, PureTorch, add_values, check_operator, holds_arrays
from torchprox._core.points import Dim, Points, promote, row_norms, split, spread_nan
from torchprox._core.set import Set
from torchprox.calculus._dual_sums import as_composition, dual_prox
from torchprox.calculus._layout import Layout
from torchprox.calculus._sparse_grids import sparse_grid
from torchprox.calculus._transforms import Regularized, Tilted
from torchprox.functional._dual_steps import MAX_ITER
from torchprox.linalg._implicit import fixed_point, unrolls
from torchprox.linalg._reductions import Map

MOST_CYCLES = 2000


def _composes(first: Operator, second: Operator) -> bool:
    """Whether the prox of first + second is that of `first` followed by that of `second`."""
    if isinstance(second, (sets.Box, sets.LinfBall)) and first.separable and first.convex:
        return not isinstance(first, Set)
    if isinstance(first, sets.Nonnegative) and second.ignores_signs:
        return True
    if isinstance(second, (sets.L2Ball, penalties.L2)) and first.is_homogeneous and first.convex:
        return first.separable or second.dim is None or (not first.on_matrices and first.dim == second.dim)
    if type(first) is penalties.L1 and not isinstance(first.weight, Tensor):
        return isinstance(second, (sets.Simplex, sets.L1Ball, sets.Sparse, sets.GroupSparse, sets.NM))
    return type(first) is penalties.Nuclear and isinstance(second, sets.Rank)


def _fold(terms: Sequence[Operator]) -> Operator | None:
    """A linear term or a plain squared distance, taken into the one other term. Or a support, taken into a grid."""
    for own, other in (terms, terms[::-1]) if len(terms) == 2 else ():
        if isinstance(own, sets.SupportSet):
            both = sparse_grid(own, other)
            if both is not None:
                return both
        if isinstance(own, losses.Linear):
            return Tilted(other, own.c)
        if isinstance(own, losses.MaskedSquares) and own.mask.ndim == 0 and not own.target.is_complex():
            return Regularized(other, own.mask, own.target)
        if isinstance(own, penalties.SquaredL2) and not isinstance(own.weight, Tensor):
            return Regularized(other, own.weight)
    return None


def _cycle(proxes: Sequence[Map], x: Tensor, corrections: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """One cycle of Dykstra's algorithm from the point x: the point before and after each prox, and the corrections."""
    path, new = [x], []
    for prox, correction in zip(proxes, corrections, strict=True):
        shifted = path[-1] + correction
        path.append(prox(shifted))
        new.append(shifted - path[-1])
    return path, new


def _dykstra(proxes: Sequence[Map], x: Tensor, dim: Dim, agree: Map, tol: float | None, max_iter: int) -> Tensor:
    """The point can stand still far from the answer, so the error is the change in the corrections."""
    points, name = Points(x, dim, complex_ok=True), "Dykstra's algorithm"
    size, last = row_norms(points.rows.detach()), x

    def joined(corrections: Sequence[Tensor]) -> Tensor:
        return torch.cat([points.to_rows(correction) for correction in corrections], 1)

    def from_rows(rows: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        corrections = [points.from_rows(part) for part in split(rows, [points.size] * len(proxes), 1)]
        return _cycle(proxes, x - sum(corrections), corrections)

    def steps() -> Iterator[tuple[Tensor, Tensor]]:
        nonlocal last
        corrections = [torch.zeros_like(x) for _ in proxes]
        while True:
            path, corrections = _cycle(proxes, last, corrections)
            last, moves = path[-1], (row_norms(points.to_rows((b - a).detach())) for a, b in pairwise(path))
            error = relative(sum(moves, torch.zeros_like(size)), size + row_norms(points.to_rows(last.detach())))
            yield joined(corrections), agree(error)

    rows = fixed_point(steps(), lambda rows: joined(from_rows(rows)[1]), x, name, tol, max_iter)
    if unrolls(x) or not rows.requires_grad:
        return last
    path, _ = from_rows(rows)
    again = path[-1]
    return last + (again - again.detach())


class Sum(PureTorch):
    """g₁ + g₂ + …, such as a penalty with a constraint: `tp.penalties.L1(0.1) + tp.sets.Box(0, 1)`.

    The prox is in closed form where one is known. Otherwise Dykstra's algorithm runs to `tol`, which is exact for
    convex terms and a heuristic for others. A convex sum with total variation or a `Composed` term takes gradient steps
    on its dual instead. The result lies exactly in the last set.

    Args:
        *terms: One or more operators.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> g = tp.calculus.Sum(tp.penalties.L1(), tp.sets.Box(0, 1))
        >>> g.prox(torch.tensor([3.0, -1.0, 0.5]))
        tensor([1., 0., 0.])
    """

    def __init__(self, *terms: Operator, tol: float | None = None, max_iter: int = MOST_CYCLES) -> None:
        if not terms:
            raise ValueError("terms must hold at least one operator, got none")
        flat = [part for term in terms for part in terms_of(check_operator(term, "a term"))]
        self.terms: tuple[Operator, ...] = tuple(sorted(flat, key=lambda t: isinstance(t, Set) * (2 - t.convex)))
        self._tol, self._max_iter = tol, checks.integer(max_iter, "max_iter", 1)
        self._order, self._folded = self._closed_form(), _fold(self.terms)

    def _closed_form(self) -> tuple[Operator, ...] | None:
        if len(self.terms) == 1:
            return self.terms
        return next((pair for pair in (self.terms, self.terms[::-1]) if len(pair) == 2 and _composes(*pair)), None)

    @property
    def _coupling(self) -> list[Operator]:
        return [t for t in self.terms if not t.separable]

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return all(t.convex for t in self.terms)

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return not self._coupling

    @property
    def on_matrices(self) -> bool:  # type: ignore[override]
        return bool(self._coupling) and all(t.on_matrices for t in self._coupling)

    @property
    def dim(self) -> Dim:  # type: ignore[override]
        dims = {None if t.on_matrices else t.dim for t in self._coupling}
        return dims.pop() if len(dims) == 1 else None

    @property
    def solves_for_prox(self) -> bool:  # type: ignore[override]
        return any(t.solves_for_prox for t in self.terms)

    @property
    def vmappable(self) -> bool:  # type: ignore[override]
        return all(t.vmappable for t in self.terms)

    def __call__(self, x: Tensor) -> Tensor:
        return add_values([t(x) for t in self.terms])

    def finite_values(self, x: Tensor) -> Tensor:
        return add_values([t.finite_values(x) for t in self.terms])

    def finite_total(self, x: Tensor) -> Tensor:
        return torch.stack([t.finite_total(x) for t in self.terms]).sum()

    @outside_graphs
    def _solve(self, proxes: Sequence[Callable[[Tensor], Tensor]], x: Tensor, dim: Dim, agree: Any = None) -> Tensor:
        result = _dykstra(proxes, promote(x), dim, agree or (lambda error: error), self._tol, self._max_iter)
        if not self.separable:
            points = Points(result, dim, complex_ok=True)
            result = points.from_rows(spread_nan(points.rows, points.rows))
        return result.to(x.dtype)

    def _by_the_dual(self, x: Tensor, step: Scalar) -> Tensor | None:
        """The prox, if Dykstra's algorithm would run some term's own iteration in each of its cycles. Else None."""
        step = checks.scalar(step, "step")
        if not self.convex or not x.numel() or (isinstance(step, Tensor) and step.ndim):
            return None
        found = [term.composition(promote(x)) for term in self.terms]
        composed = [term for term in found if term is not None]
        if not composed:
            return None
        points = self._points(x)
        if points.moved:
            return None
        plain = [term for term, own in zip(self.terms, found, strict=True) if own is None]
        g, others = with_closed_prox(plain) if plain else (None, [])
        # One of these steps does the work of one step of a term's own iteration, and so has that limit.
        most = MAX_ITER if self._max_iter == MOST_CYCLES else self._max_iter
        return dual_prox(g, composed + [as_composition(op) for op in others], points, step, self._tol, most)

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        if self._folded is not None:
            return self._folded.prox(x, step)
        if self._order is None:
            if (found := self._by_the_dual(x, step)) is not None:
                return found
            return self._solve([partial(t.prox, step=step) for t in self.terms], x, self._points(x).dims)
        result = promote(x)
        for term in self._order:
            result = term.prox(result, step)
        return result.to(x.dtype)

    def check_parameters(self, parameters: Sequence[Tensor]) -> None:
        for term in self.terms:
            term.check_parameters(parameters)

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return self._on(Layout(parameters), step)

    def _on(self, layout: Layout, step: Scalar) -> list[Tensor]:
        """The prox on the parameters of a layout, which each term sees in its own way."""
        tensors = list(layout.parameters)
        if self._folded is not None and not holds_arrays(self._folded):
            return layout.apply(self._folded, tensors, step)
        if self._order is not None:
            for term in self._order:
                tensors = layout.apply(term, tensors, step)
            return tensors
        proxes = [partial(layout.prox, term, step=step) for term in self.terms]
        return layout.unflatten(self._solve(proxes, layout.flatten(tensors), None, layout.agree))


def terms_of(op: Operator) -> Sequence[Operator]:
    """The terms of a sum. Any other operator is its own one term."""
    return op.terms if isinstance(op, Sum) else [op]


def with_closed_prox(terms: Sequence[Operator]) -> tuple[Operator, list[Operator]]:
    """As many of the terms as have a prox in closed form together, the last set among them, and the other terms."""
    *others, last = Sum(*terms).terms
    for other in others:
        pair = Sum(other, last)
        if pair._order is not None or pair._folded is not None:
            return pair, [term for term in others if term is not other]
    return last, others


class Intersection(Sum, Set):
    """The points that lie in all of the sets. The projection is that of `Sum`.

    Args:
        *sets: One or more sets.
        tol: The relative error to reach. The default follows the dtype.
        max_iter: The most iterations, after which it warns.

    Examples:
        >>> g = tp.calculus.Intersection(tp.sets.Nonnegative(), tp.sets.L2Ball())
        >>> g.prox(torch.tensor([3.0, -1.0, 4.0]))
        tensor([0.6000, 0.0000, 0.8000])
    """

    def __init__(self, *sets: Set, tol: float | None = None, max_iter: int = MOST_CYCLES) -> None:
        super().__init__(*(check_operator(s, "each of sets", Set) for s in sets), tol=tol, max_iter=max_iter)

    def project(self, x: Tensor) -> Tensor:
        return self.prox(x)

    def members(self) -> Sequence[Set]:
        has_closed_form = self._order is not None or self._folded is not None
        return [self] if has_closed_form else [term for term in self.terms if isinstance(term, Set)]

    def contains(self, x: Tensor, tol: float | None = None) -> Tensor:
        """Whether each point lies in every set, to the accuracy of the projection unless `tol` is given."""
        x = checks.tensor(x, complex_ok=True)
        if tol is None and self._order is None and self._folded is None:
            tol = torch.finfo(x.dtype).eps + 100 * (self._tol or default_tol(x.dtype))
        inside = [t.contains(x, tol) for t in self.terms if isinstance(t, Set)]
        if len({v.shape for v in inside}) > 1:
            inside = [v.all() for v in inside]
        return torch.stack(inside).all(0)

    def __call__(self, x: Tensor) -> Tensor:
        return Set.__call__(self, x)
