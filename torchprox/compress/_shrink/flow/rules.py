"""What each of torch's basic operations does to a label. An operation without a rule pins its channels.

A rule gives the labels of the results, or None if the operation mixes the channels or depends on their number.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox.compress._shrink.flow.labels import FOREIGN, Label, Ties, common_values, varying


@dataclass
class Operation:
    """One call. `labels` and `shapes` are those that its tensors had before it, by their `id`."""

    function: Any
    name: str  # without the underscore of an operation in place
    given: dict[str, Any]  # the arguments by name
    results: list[Tensor]
    labels: dict[int, Label | None]
    shapes: dict[int, torch.Size]
    ties: Ties
    has_fixed_numbers: bool  # its Python numbers are the same for every input
    on_heads: Callable[[np.ndarray, int], None]  # is told when channels are split into heads of some width

    @property
    def operands(self) -> list[Tensor]:
        return tensors_in(self.given)

    def label(self, x: Any) -> Label | None:
        return self.labels.get(id(x))

    def tied(self, labels: list[Label]) -> np.ndarray:
        return self.ties.tie(np.stack([label.ids for label in labels], 1))


Rule = Callable[[Operation], list[Label] | None]
OneInput = Callable[[Operation, Label, torch.Size], Label | list[Label] | None]
RULES: dict[str, Rule] = {}

# The pools and resamplings, and whether each gives a constant back. An average that counts its padding does not.
SPATIAL = {"max_pool": True, "adaptive_avg_pool": True, "adaptive_max_pool": True, "avg_pool": False}
SPATIAL |= {"upsample": True, "reflection_pad": True, "replication_pad": True}
UNTAGGED_POINTWISE = {"hardswish", "hardsigmoid", "hardtanh", "leaky_relu", "elu", "celu", "mish", "softplus", "gelu"}


def one_input(*names: str) -> Callable[[OneInput], OneInput]:
    """Register a rule that sees the label and shape of the first operand. The others must have no label."""

    def register(rule: OneInput) -> OneInput:
        def applied(op: Operation) -> list[Label] | None:
            first, *others = op.operands
            label = op.label(first)
            if label is None or any(op.label(x) for x in others):
                return None
            found = rule(op, label, op.shapes[id(first)])
            return [found] * len(op.results) if isinstance(found, Label) else found

        RULES.update(dict.fromkeys(names, applied))
        return rule

    return register


@one_input("clone", "alias", "detach", "lift_fresh")
def _same(op: Operation, label: Label, shape: torch.Size) -> Label:
    return label


@one_input("_to_copy")
def _cast(op: Operation, label: Label, shape: torch.Size) -> Label:
    rounded = torch.from_numpy(label.values).to(op.results[0].dtype).double().numpy()
    return Label(label.axis, label.ids, np.where(np.isnan(label.values), np.nan, rounded))


@one_input("as_strided")
def _restride(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    """A global pool sets the strides of its dims of size one."""
    return (
        label if op.results[0].shape == shape and math.prod(shape[2:]) == 1 and op.results[0].is_contiguous() else None
    )


@one_input("permute", "transpose", "t")
def _permute(op: Operation, label: Label, shape: torch.Size) -> Label:
    order = list(range(len(shape)))
    first, second = op.given.get("dim0", 0), op.given.get("dim1", -1)
    order[first], order[second] = order[second], order[first]
    return label.moved([dim % len(shape) for dim in op.given.get("dims", order)].index(label.axis))


@one_input("expand")
def _expand(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    axis = label.axis + op.results[0].ndim - len(shape)
    return label.moved(axis) if op.results[0].shape[axis] == len(label.ids) else None


def _running_products(shape: torch.Size) -> list[int]:
    return list(itertools.accumulate(shape, lambda a, b: a * b, initial=1))


@one_input("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze")
def _reshape(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    """Channels that are merged with other dims repeat. Those that are split into heads are tied within each head."""
    new_shape = op.results[0].shape
    if new_shape.numel() != shape.numel() or not shape.numel() or len(label.ids) == 1 or "dtype" in op.given:
        return None
    old, new = _running_products(shape), _running_products(new_shape)
    before, through = old[label.axis], old[label.axis + 1]
    start = max(size for size in set(old) & set(new) if size <= before)
    end = min(size for size in set(old) & set(new) if size >= through)
    dims = [dim for dim, size in enumerate(new_shape) if size > 1 and start <= new[dim] < end]
    places = np.broadcast_to(np.arange(len(label.ids))[:, None], (before // start, len(label.ids), end // through))
    places = places.reshape([new_shape[dim] for dim in dims])
    changing = [at for at in range(len(dims)) if np.diff(label.ids[places], axis=at).any()] or [0]
    is_fused = len(changing) == 3 and places.shape[changing[0]] in (2, 3)  # as (q, k and v; heads; width)
    at = changing[int(is_fused)]
    rows = np.moveaxis(places, at, 0).reshape(places.shape[at], -1)
    ids = op.ties.tie(label.ids[rows])
    if len(changing) > 1:
        op.on_heads(ids, places.shape[changing[-1]])
    return Label(dims[at], ids, common_values(label.values[rows]))


def _without_dims(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    """For an operation along other dims than the channels, which may drop those."""
    dims = op.given.get("dim", 0)
    dims = [dim % len(shape) for dim in ([dims] if isinstance(dims, int) else dims or range(len(shape)))]
    if label.axis in dims or not op.results[0].ndim:
        return None
    dropped = sum(dim < label.axis for dim in dims) if op.results[0].ndim < len(shape) else 0
    return label.moved(label.axis - dropped)


one_input("select", "unbind", "split_with_sizes", "mean", "amax", "amin")(_without_dims)


@one_input("slice")
def _slice(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    takes_all = not op.given.get("start") and (op.given.get("end") or 0) >= np.iinfo(np.int64).max
    return label if takes_all and op.results[0].shape == shape else _without_dims(op, label, shape)


@one_input("sum", "cumsum")
def _sum(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    found = _without_dims(op, label, shape)
    return found and found.only_zeros()


@one_input("_softmax", "_safe_softmax", "_log_softmax", "var", "std")
def _along_other_dims(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    found = _without_dims(op, label, shape)
    return found and found.unknown()


@one_input("max", "min")
def _extreme(op: Operation, label: Label, shape: torch.Size) -> list[Label] | None:
    found = _without_dims(op, label, shape) if "dim" in op.given else None
    return None if found is None else [found, found.unknown()]


def _equal_parts(op: Operation, label: Label, count: int) -> list[Label]:
    """The parts have to stay equal, so each loses the same places."""
    ids, values = label.ids.reshape(count, -1), label.values.reshape(count, -1)
    op.ties.tie(ids.T)
    return [Label(label.axis, *part) for part in zip(ids, values, strict=True)]


@one_input("split")
def _split(op: Operation, label: Label, shape: torch.Size) -> Label | list[Label] | None:
    if op.given.get("dim", 0) % len(shape) != label.axis:
        return label
    return None if len(label.ids) % op.given["split_size"] else _equal_parts(op, label, len(op.results))


@one_input("glu")
def _gated(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    if op.given.get("dim", -1) % len(shape) != label.axis:
        return label.only_zeros()
    return _equal_parts(op, label, 2)[0].only_zeros()


@one_input("constant_pad_nd")
def _pad(op: Operation, label: Label, shape: torch.Size) -> Label | None:
    if label.axis >= len(shape) - len(op.given["pad"]) // 2:
        return None
    return Label(label.axis, label.ids, np.where(label.values == op.given.get("value", 0), label.values, np.nan))


@one_input("spatial")
def _spatial(op: Operation, label: Label, shape: torch.Size) -> list[Label] | None:
    dims = next(dims for dims in (1, 2, 3) if f"{dims}d" in op.name)
    if label.axis >= len(shape) - dims:
        return None
    keeps_constants = next(keeps for start, keeps in SPATIAL.items() if op.name.lstrip("_").startswith(start))
    values = label if keeps_constants else label.only_zeros()
    return [values, label.unknown()][: len(op.results)]  # a max pool also gives indices


def _concatenate(op: Operation) -> list[Label] | None:
    parts, result = [x for x in op.given["tensors"] if x.numel()], op.results[0]
    dim, axes = op.given.get("dim", 0) % result.ndim, {label.axis for label in map(op.label, parts) if label}
    if len(axes) != 1:
        return None
    axis = axes.pop()
    labels = [op.label(x) or Label(axis, np.full(x.shape[axis], FOREIGN), varying(x.shape[axis])) for x in parts]
    if op.name == "cat" and dim == axis:
        return [Label(axis, *(np.concatenate([getattr(label, key) for label in labels]) for key in ("ids", "values")))]
    values = common_values(np.stack([label.values for label in labels], 1))
    return [Label(axis + (op.name == "stack" and dim <= axis), op.tied(labels), values)]


def _product(op: Operation) -> list[Label] | None:
    """The channels may be the batch of both matrices, as heads are, or the dim of one that is not summed over."""
    left, right = op.operands
    labels = [label for label in (op.label(left), op.label(right)) if label]
    is_batch = len(labels) == 2 and left.ndim == 3 and labels[0].axis == labels[1].axis == 0
    is_free = len(labels) == 1 and labels[0].axis == (left.ndim - 2 if op.label(left) else right.ndim - 1)
    if not (is_batch or is_free):
        return None
    is_zero = np.any([label.values == 0 for label in labels], 0)
    return [Label(labels[0].axis, op.tied(labels), np.where(is_zero, 0.0, np.nan))]


RULES |= {"cat": _concatenate, "stack": _concatenate, "mm": _product, "bmm": _product}


def _evaluated(op: Operation, count: int) -> np.ndarray:
    """The operation on the constants alone."""
    labels = [op.label(x) for x in op.operands]
    known = np.all([~np.isnan(label.values) if label else np.zeros(count, bool) for label in labels], 0)
    if not known.any() or not op.has_fixed_numbers:
        return varying(count)

    def constants(x: Tensor) -> Tensor:
        return torch.tensor(np.nan_to_num(op.labels[id(x)].values), device="cpu").to(x.dtype)  # type: ignore[union-attr]

    names = [argument.name for argument in op.function._schema.arguments if not argument.kwarg_only]
    given = map_tensors(constants, op.given)
    positional = [given.pop(name) for name in names if name in given]
    result = op.function(*positional, **given)
    return np.where(known, result.double().numpy(), np.nan)


def _stays_zero(op: Operation, count: int) -> np.ndarray:
    """Where the result is zero whatever the operands without a label hold."""
    is_zero = [label.values == 0 if label else np.zeros(count, bool) for label in map(op.label, op.operands)]
    if op.name == "mul":
        return np.any(is_zero, 0)
    fills_zero = op.name == "masked_fill" and not isinstance(op.given["value"], Tensor) and op.given["value"] == 0
    return is_zero[0] & (op.name == "div" or fills_zero)


def _pointwise(op: Operation) -> list[Label] | None:
    if len(op.results) != 1 or "out" in op.given:
        return None
    ndim, shapes = op.results[0].ndim, [op.shapes[id(x)] for x in op.operands]
    pairs = list(zip(map(op.label, op.operands), shapes, strict=True))
    axes = {label.axis + ndim - len(shape) for label, shape in pairs if label}
    axis, count = min(axes), op.results[0].shape[min(axes)]
    for label, shape in pairs:
        size = shape[axis - ndim] if ndim - axis <= len(shape) else 1
        if len(axes) > 1 or size != (count if label else 1):
            return None
    values = np.where(_stays_zero(op, count), 0.0, _evaluated(op, count))
    return [Label(axis, op.tied([label for label, _ in pairs if label]), values)]


def is_pointwise(function: Any, name: str) -> bool:
    """In place, an operation may lack the tag that it has otherwise."""
    twin = getattr(getattr(torch.ops.aten, name, None), function._overloadname, function)
    tags = {*function.tags, *twin.tags}
    return (torch.Tag.pointwise in tags or name in UNTAGGED_POINTWISE) and torch.Tag.nondeterministic_seeded not in tags


def rule_for(function: Any, name: str) -> Rule | None:
    """The rule of one of ATen's operations."""
    if name.lstrip("_").startswith(tuple(SPATIAL)):
        return RULES["spatial"]
    return RULES.get(name) or (_pointwise if is_pointwise(function, name) else None)
