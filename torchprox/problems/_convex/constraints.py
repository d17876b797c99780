"""The user's constraints as blocks, each of which treats the samples apart."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core.arguments import arguments_of
from torchprox._core.convexity import is_falsely_convex
from torchprox._core.loop import generator, normal
from torchprox._core.operator import Operator, PureTorch, check_operator, with_dim
from torchprox._core.points import as_tensor, point_dims
from torchprox._core.set import Set
from torchprox._programs.blocks import Block, Interval, Projected
from torchprox.linalg._autograd import traced
from torchprox.linalg._live import as_rows, common_batch
from torchprox.problems._batches import dense
from torchprox.solvers._methods.distance_penalty import listed_constraints

Projection = Callable[[Tensor], Tensor]
ROUNDING = 64  # units in the last place of a set's offset or size, by which a projection on it may be off
FAR = 2.0**40  # the size of the points from which that offset is seen
PROBES = 1e-3, 1.0, 1e3  # sizes of the points with which a user's projection is tried


@dataclass
class Membership:
    """Dx ∈ space, where Dx has this `shape`. A set of linear inequalities has become `limits` on a new Dx."""

    space: Set
    matrix: Tensor | None
    shape: tuple[int, ...]
    limits: tuple[Tensor, Tensor] | None = None


def _members(space: Set) -> Iterator[Set]:
    """The sets of an intersection, since each of them is cheaper to project on."""
    for member in space.members():
        yield from [member] if member is space else _members(member)


def _shape(space: Set, given: tuple[int, ...] | None, size: int) -> tuple[int, ...]:
    if given is not None:
        if math.prod(given) != size:
            raise ValueError(f"a Constraint's shape must hold the {size} entries of Dx, got {tuple(given)}")
        return tuple(given)
    if not space.on_matrices:
        return (size,)
    if math.isqrt(size) ** 2 != size:
        raise ValueError(f"{space!r} takes matrices, and {size} entries make no square one; give a Constraint's shape")
    return math.isqrt(size), math.isqrt(size)


def _term(space: Set, matrix: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Membership:
    linear = space.inequalities_on(like.new_zeros(shape))
    if linear is None:
        return Membership(space, matrix, shape)
    if linear.A is not None:
        matrix = linear.A.to(like) if matrix is None else linear.A.to(like) @ matrix
    rows = math.prod(shape) if linear.A is None else linear.A.shape[-2]
    low, high = (as_tensor(limit, like) for limit in (linear.lower, linear.upper))
    return Membership(space, matrix, (rows,), (low.expand(*low.shape[:-1], rows), high.expand(*high.shape[:-1], rows)))


def terms_of(constraints: Any, like: Tensor) -> list[Membership]:
    """One for each convex set. `like` has the variables in its last dim."""
    terms, size = [], like.shape[-1]
    for given in listed_constraints(constraints):
        matrix = None if given.map is None else dense(given.map, "D", 2).to(like)
        if matrix is not None and matrix.shape[-1] != size:
            raise ValueError(f"D must have a column for each of the {size} entries of q, got {tuple(matrix.shape)}")
        space = check_operator(given.space, "each of constraints", Set)
        if not space.convex:
            remedy = "solvers.proximal_distance takes any set"
            raise ValueError(f"each of constraints must be convex, got {space!r}, which does not say so; {remedy}")
        shape = _shape(space, given.shape, size if matrix is None else matrix.shape[-2])
        if is_falsely_convex(space, [like.new_empty(shape)], like.device):
            raise ValueError(f"each of constraints must be convex, but {space!r} lacks the midpoint of two members")
        terms += [_term(member, matrix, shape, like) for member in _members(space)]
    return terms


def _held_batches(op: Operator, ndim: int) -> Iterator[tuple[int, ...]]:
    for value in [*vars(op).values(), *arguments_of(op).values()]:
        if isinstance(value, Operator):
            yield from _held_batches(value, ndim)
        elif isinstance(value, Tensor) and value.ndim > ndim:
            yield tuple(value.shape[:-ndim])


def _fits(project: Projection, x: Tensor) -> bool:
    """Whether the set's own tensors broadcast to x."""
    with contextlib.suppress(ValueError, RuntimeError, IndexError):
        return project(x).shape == x.shape
    return False


def batch_of_term(term: Membership, like: Tensor) -> tuple[int, ...]:
    """The batch dims of D, and those of the set's own tensors."""
    batches: list[tuple[int, ...]] = [] if term.matrix is None else [term.matrix.shape[:-2]]
    if term.limits is not None:
        batches += [limit.shape[:-1] for limit in term.limits]
    else:
        held = list(_held_batches(term.space, len(term.shape)))
        if held and not _fits(term.space.project, like.new_ones(term.shape)):
            batches += held
    return common_batch(**{f"{type(term.space).__name__} ({i})": tuple(shape) for i, shape in enumerate(batches)})


def _keeps_samples_apart(project: Projection, probe: Tensor) -> bool:
    """Whether the other samples' results stay as they are when the first sample's point changes."""
    for size in PROBES:
        changed = size * probe
        changed[0] = changed[0] * PROBES[-1] + size
        if not torch.allclose(project(changed)[1:], project(size * probe)[1:], atol=0.0):
            return False
    return True


class Batched:
    """A set's projection on rows that stand for some samples of the `batch`."""

    def __init__(self, term: Membership, batch: tuple[int, ...], like: Tensor, dtype: torch.dtype) -> None:
        """`dtype` is the user's, which a projection gets if it cannot take that of `like`."""
        self.space, self.shape, self.batch = term.space, term.shape, batch
        if self.space.joins_parameters:
            self.space = with_dim(self.space, tuple(range(-len(self.shape), 0))) or self.space
        probe = normal(like.new_empty(*batch, *self.shape), generator(0))
        one = probe.reshape(-1, *self.shape)[0]
        self.dtype = like.dtype
        if dtype != like.dtype and not self._takes(one, probe):
            self.dtype = dtype

        dims = self._dims()
        self.one_by_one = dims is None and _fits(self._project, one)
        self.is_shared = self.one_by_one or (self._counts_from_the_end() and _fits(self._project, one[None]))
        if not self.is_shared:
            self._check_whole_batch(probe, dims is None)
        self.vmappable = self.space.vmappable and not self.one_by_one
        self.width = self._width(dims)
        self.has_runs_of_points = dims is not None and self.width == math.prod(self.shape[d] for d in dims)

    def _takes(self, *probes: Tensor) -> bool:
        return any(_fits(self._project, probe) for probe in probes)

    def _project(self, x: Tensor) -> Tensor:
        return self.space.project(x.to(self.dtype)).to(x.dtype)

    def _counts_from_the_end(self) -> bool:
        dim = self.space.dim
        return dim is None or len(self.batch) == 1 or max(dim if isinstance(dim, tuple) else (dim,)) < 0

    def _dims(self) -> tuple[int, ...] | None:
        """Those of one point, counted within a sample. None if the set would join the samples."""
        if self.space.separable:
            return ()
        if self.space.on_matrices:
            return len(self.shape) - 2, len(self.shape) - 1
        if self.space.dim is None:
            return None
        dims = [d - len(self.batch) for d in point_dims(self.space.dim, len(self.batch) + len(self.shape))]
        return tuple(dims) if min(dims) >= 0 else None

    def _width(self, dims: tuple[int, ...] | None) -> int:
        """The shortest runs of entries that hold whole points."""
        if dims is None or (dims and not self.space.vmappable):
            return math.prod(self.shape)
        return math.prod(self.shape[dims[0] :]) if dims else 1

    def _check_whole_batch(self, probe: Tensor, undeclared: bool) -> None:
        """For a set that holds tensors with batch dims. If they do not fit, its own error says how."""
        if (found := self._project(probe).shape) != probe.shape:
            raise ValueError(f"{self.space!r} must return the shape {tuple(probe.shape)} that it got, not {found}")
        if undeclared and self.batch and not _keeps_samples_apart(self._project, probe):
            raise ValueError(f"{self.space!r} has tensors for each sample, so it must treat them apart; give it a dim")

    def __call__(self, rows: Tensor, at: Tensor) -> Tensor:
        points = rows.reshape(-1, *self.shape)
        if self.one_by_one and self.space.vmappable:
            return torch.vmap(self._project)(points).reshape(rows.shape)
        if self.one_by_one:
            return torch.stack([self._project(point) for point in points]).reshape(rows.shape)
        if self.is_shared:
            return self._project(points).reshape(rows.shape)
        return self._on_whole_batch(self._project, rows, at)

    def _on_whole_batch(self, function: Callable[[Tensor], Any], rows: Tensor, at: Tensor) -> Any:
        """The set's own tensors cannot be cut down to these samples, so the others get zeros."""
        count = math.prod(self.batch)
        whole = rows if len(at) == count else rows.new_zeros(count, rows.shape[1]).index_copy(0, at, rows)
        found = function(whole.reshape(*self.batch, *self.shape))
        if found is None:
            return None
        return found.reshape(count, -1) if len(at) == count else found.reshape(count, -1)[at]

    def jacobians(self, rows: Tensor, at: Tensor) -> Tensor | None:
        """Those of each run of `width` entries, if the set knows them."""
        if not self.has_runs_of_points:
            return None
        if self.is_shared:
            return self.space.jacobians(rows.reshape(-1, *self.shape))
        return self._on_whole_batch(self.space.jacobians, rows, at)

    def rounding(self, like: Tensor) -> Tensor:
        """A column with how far each sample's projection may be off at the origin, where the set's offset cancels.

        From far away, P(2v) − 2P(v) has the size of that offset, or of the set. For a cone it is zero.
        """
        at = torch.arange(1 if self.is_shared else len(like), device=like.device)
        far = FAR * normal(like.new_empty(1, math.prod(self.shape)), generator(0)).expand(len(at), -1)
        offsets = torch.cat([self(2 * v, at) - 2 * self(v, at) for v in (far, -far)], 1)
        sizes = offsets.nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True)
        return (ROUNDING * torch.finfo(self.dtype).eps * sizes).expand(len(like), 1)

    def is_opaque(self, like: Tensor) -> bool:
        """Whether autograd cannot follow the projection, as when it goes through NumPy."""
        if isinstance(self.space, PureTorch) and self.space.vmappable:
            return False
        at = torch.zeros(1, dtype=torch.long, device=like.device)
        probe = PROBES[-1] * normal(like.new_empty(1, math.prod(self.shape)), generator(0))
        try:
            return not traced(lambda v: self(v, at), probe)[1].requires_grad
        except RuntimeError:
            return True


def block_of(term: Membership, batch: tuple[int, ...], like: Tensor, dtype: torch.dtype) -> tuple[Block, bool]:
    """The block, and whether its Jacobian has fewer digits than `like`."""
    if term.limits is not None:
        return Interval(*(as_rows(limit, batch, like).expand(len(like), -1) for limit in term.limits)), False
    with torch.no_grad():
        project = Batched(term, batch, like, dtype)
        opaque = project.is_opaque(like)
        block = Projected(math.prod(term.shape), project, opaque, project.rounding(like))
    return block, opaque or project.dtype != like.dtype
