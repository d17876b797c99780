"""The library's own maps on many tensors as one point, from sums and selections, with no copy of all of them.

A rule takes the operator, the `Shards`, the vector of this rank's entries and the step. Where a few sums describe the
point, the operator's own map acts on those.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import penalties, sets
from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, holds_arrays
from torchprox._core.points import TINY, Points, as_tensor, row_norms, widen
from torchprox._core.structure import structure_of
from torchprox._weights.batches import Lazy, entries, on_device_of, templates
from torchprox._weights.selection import l1_ball_projection, sparse_projection
from torchprox._weights.shard_vector import Shards
from torchprox._weights.shards import gathered, shard
from torchprox.functional._affine import project_slab
from torchprox.functional._cones import group_factors
from torchprox.functional._discrete import clipping_gains
from torchprox.functional._entrywise import clamp
from torchprox.functional._sublevel import sublevel_step
from torchprox.linalg._roots import positive_root
from torchprox.penalties._base import Penalty

MISSED = 1e-6  # a relative miss of the equation that bisection and float32 data cannot explain

Rule = Callable[[Any, Shards, Tensor, Scalar], Tensor]
CutRule = Callable[[Any, Sequence[Tensor], Scalar], Sequence[Tensor]]


def group_supports(
    space: sets.GroupSparse, scores: Sequence[Tensor], tightness: float = 1.0, spare: bool = False
) -> list[Tensor]:
    """The masks of the groups with the largest norms in all of the tensors."""
    kept = space._kept([space._groups(gathered(s)).norms for s in scores], [s.shape for s in scores], tightness, spare)
    shells = [space._groups(torch.empty(s.shape, device="meta")) for s in scores]
    return [shard(shell.spread(mask), s) for shell, mask, s in zip(shells, kept, scores, strict=True)]


def _highest(ranks: Shards, x: Tensor, k: int) -> Tensor:
    """True at the k largest entries, with their signs."""
    return ranks.top(widen(x) + ranks.norm(x), k)


def _root(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """A root of a function of one number that does not fall."""
    one = widen(like.real.new_ones(()))
    sign = torch.where(function(0 * one) > 0, -1.0, 1.0)
    size = positive_root(lambda t: sign * function(sign * t), TINY * one, one / TINY, False)
    return sign * size * (size > 2 * TINY)


def _clipped_line(ranks: Shards, x: Tensor, a: Any, b: Any, low: Any, high: Any) -> Tensor:
    """`linalg._roots.clipped_line` by bisection, since its knots cannot be sorted across ranks."""
    x = widen(x)
    return clamp(x + a * _root(lambda t: ranks.sum(a * clamp(x + t * a, low, high)) - b, x), low, high)


def _simplex(ranks: Shards, x: Tensor, radius: Scalar) -> Tensor:
    return _clipped_line(ranks, x, 1.0, as_tensor(radius, widen(x)).reshape(()), 0.0, torch.inf)


def _radial(op: Any, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    direction = x.clamp(min=0) if isinstance(op, (sets.NonnegativeBall, sets.NonnegativeSphere)) else x
    length = ranks.norm(direction)
    if not op.convex and length == 0:
        direction, length = _highest(ranks, x.real, 1).to(x.dtype), length + 1
    dims = ranks.parameters[0].ndim if len(ranks.parameters) == 1 else 1
    return direction * (op.prox(length.reshape([1] * dims), step).sum() / length.masked_fill(length == 0, 1))


def _cone(op: sets.SecondOrderCone, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    def is_last(i: int, p: Tensor) -> Tensor:
        return torch.arange(p.numel(), device=x.device).view(p.shape) == (p.numel() - 1 if i == end else -1)

    end = max(i for i, p in enumerate(ranks.parameters) if p.numel())
    last = ranks.spread(is_last)
    length = ranks.norm(x.masked_fill(last, 0))
    reach, height = op.project(torch.stack([length, ranks.sum(x.where(last, 0))]))
    return torch.where(last, height, x * (reach / length.masked_fill(length == 0, 1)))


def _slab(op: sets.Slab, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    a = as_tensor(ranks.part(op.a), x).expand_as(x)
    length = ranks.norm(a)
    along = (ranks.sum(a * x) / length)[None]  # the set is a slab in this one coordinate
    return x + a / length * (project_slab(along, length, ranks.part(op.lower), ranks.part(op.upper)) - along)


def _box_hyperplane(op: sets.BoxHyperplane, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    x = widen(x)
    a, b, low, high = (as_tensor(ranks.part(v), x) for v in (op.a, op.b, op.lower, op.upper))
    u = _clipped_line(ranks, x, a, b, low, high)
    if (ranks.sum(a * u) - b).abs() > MISSED * ranks.sum((a * u).abs() + (a * x).abs()):
        raise ValueError(f"the set is empty: within the bounds the sum cannot equal {float(b):g}")
    return u


def _sparse_box(op: sets.SparseBox, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    clipped = clamp(x, ranks.part(op.lower), ranks.part(op.upper))
    return clipped.where(ranks.top(clipping_gains(x, clipped), op.k), 0.0)


def _group_ball(op: sets.GroupL1Ball, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    norms = [row_norms(Points(gathered(p), op.group_dim, complex_ok=True).rows) for p in ranks.parameters]
    factors = group_factors(norms, op.radius)
    shapes = [Points(torch.empty(p.shape, device="meta"), op.group_dim).kept_shape for p in ranks.parameters]
    return x * ranks.spread(lambda i, p: factors[i].reshape(shapes[i]).expand(p.shape))


def _monotone(op: sets.Monotone, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    """Each tensor alone first. Where two monotone runs meet, the entries on the wrong side of one level take it."""
    sign = 1 if op.increasing else -1
    x = sign * widen(ranks.spread(lambda _, p: op.project(gathered(p))))
    owner = ranks.spread(lambda i, p: torch.full(p.shape, i, dtype=torch.int32, device=x.device))
    for i in range(1, len(ranks.parameters)):

        def met(level: Tensor, x: Tensor = x, i: int = i) -> Tensor:
            return torch.where(owner < i, x.minimum(level), torch.where(owner == i, x.maximum(level), x))

        x = met(_root(lambda level: ranks.sum(met(level) - x), x))  # noqa: B023  it is called at once
    return sign * x


def _sublevel(op: sets.Sublevel, ranks: Shards, x: Tensor, step: Scalar) -> Tensor:
    x, inner = widen(x), op.op
    level = as_tensor(ranks.part(op.level), x).reshape(())
    step = sublevel_step(lambda t: ranks.total(inner.finite_total, inner.prox(x, t)), level, inner, False)
    return torch.where(ranks.total(inner, x) <= level, x, inner.prox(x, step))


_RULES: dict[type, Rule] = {
    **dict.fromkeys((sets.L2Ball, sets.Sphere, sets.NonnegativeBall, sets.NonnegativeSphere, penalties.L2), _radial),
    **dict.fromkeys((sets.Slab, sets.Hyperplane, sets.Halfspace), _slab),
    **dict.fromkeys((sets.BoxHyperplane, sets.CappedSimplex), _box_hyperplane),
    **dict.fromkeys((sets.SparseBox, sets.SparseNonnegative), _sparse_box),
    sets.SecondOrderCone: _cone,
    sets.GroupL1Ball: _group_ball,
    sets.Monotone: _monotone,
    sets.Sublevel: _sublevel,
    sets.Simplex: lambda op, ranks, x, step: _simplex(ranks, x, op.radius),
    sets.SparseSimplex: lambda op, ranks, x, step: _simplex(
        ranks, x.where(_highest(ranks, x, op.k), -torch.inf), op.radius
    ),
    sets.GroupSparse: lambda op, ranks, x, step: x.where(ranks.flatten(group_supports(op, ranks.parameters)), 0.0),
}


def prox_on_shards(op: Operator, ranks: Shards, x: Tensor, step: Scalar) -> Tensor | None:
    """The prox by a rule above, or else by the operator's own. A subclass may have another map, so it gets no rule."""
    if isinstance(op, sets.Sublevel) and (not isinstance(op.op, Penalty) or not op.op.separable or holds_arrays(op.op)):
        return None
    return _RULES[type(op)](op, ranks, x, step) if type(op) in _RULES else op.prox_shards(ranks, x, step)


def _sparse_in_turn(op: Operator, points: Sequence[Tensor], step: Scalar) -> Sequence[Tensor]:
    return sparse_projection(points, structure_of(op, entries(points)).nonzeros or 0)


def _linf_in_turn(op: penalties.Linf, points: Sequence[Tensor], step: Scalar) -> Sequence[Tensor]:
    first = templates(points)[0]
    inside = l1_ball_projection(points, on_device_of(gathered(step), first) * on_device_of(op.weight, first))
    return Lazy(lambda i: points[i] - inside[i], points)


_CUT_RULES: dict[type, CutRule] = {
    sets.L1Ball: lambda op, points, step: l1_ball_projection(points, op.radius),
    penalties.Linf: _linf_in_turn,
}


def cut_rule(op: Operator, size: int) -> CutRule | None:
    """The prox tensor by tensor, if one cut through all `size` entries is all that couples them."""
    if structure_of(op, size).nonzeros is not None:
        return _sparse_in_turn
    return _CUT_RULES.get(type(op)) if op.dim is None else None
