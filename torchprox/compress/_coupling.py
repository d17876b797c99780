"""Groups of channels that can only be removed together."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._parameters.layers import is_layer, is_transposed_linear, named_layers
from torchprox.compress._capture.batches import call, tensors_in
from torchprox.compress._capture.trace import Trace
from torchprox.compress._capture.watcher import Ferry
from torchprox.compress._surgery import HEAD_WIDTHS, is_channelwise, output_axis
from torchprox.linalg._autograd import recorded

STEPS = "_ElementWiseOp", "_ConcatOp", "_ReshapeOp"  # the nodes of Torch-Pruning that a group may run through
INSTALL = 'coupled channels need Torch-Pruning: pip install "torchprox[compress]"'


@dataclass(eq=False)
class Member:
    """Channel `places[i]` of a module belongs to unit `units[i]` of its group."""

    module: Any
    places: Tensor
    units: Tensor


@dataclass(eq=False)
class Group:
    """`count` units, which `writers` put out, `passers` treat one by one, and `readers` take in.

    The units of an `attention` module are its heads.
    """

    count: int
    writers: list[Member] = field(default_factory=list)
    passers: list[Member] = field(default_factory=list)
    readers: list[Member] = field(default_factory=list)
    attention: Any = None


def _is_plain(module: Any) -> bool:
    own = isinstance(getattr(module, "weight", None), nn.Parameter)
    return own and is_layer(module) and getattr(module, "groups", 1) == 1


def _width(layer: Any, outputs: bool) -> int:
    return layer.weight.shape[output_axis(layer) if outputs else 1 - output_axis(layer)]


def _channels(module: Any) -> int:
    return len(module.running_mean if module.weight is None else module.weight)


def _whole(module: Any, width: int, count: int) -> Member:
    return Member(module, torch.arange(width, device="cpu"), torch.arange(width, device="cpu") // (width // count))


def chains(model: nn.Module, batch: Any) -> list[Group]:
    """Units that go from one layer to others, through steps that have no other input. They need no extra."""
    layers: dict[Any, nn.Module] = {layer.weight: layer for layer in named_layers(model).values() if _is_plain(layer)}
    modules, flow = {id(m): m for m in model.modules()}, Trace(model, layers, Ferry(model, None)).record(batch)
    once = {site.calls[0].end - 1: layers[weight] for weight, site in flow.sites.items() if len(site.calls) == 1}
    inside = {e.call.end - 1: modules.get(e.call.path[-1][0]) for e in reversed(flow.events) if e.call}
    made: set[int] = set()
    for at, event in enumerate(flow.events):
        made |= event.writes if event.reads & made or at in once else set()

    def follow(start: int, layer: Any) -> Group | None:
        group, derived = (
            Group(count := _width(layer, True), [_whole(layer, count, count)]),
            set(flow.events[start].writes),
        )
        for at, event in enumerate(flow.events[start + 1 :], start + 1):
            if event.is_view or not event.reads & derived:
                continue
            if event.reads & made - derived or (at in once and _width(once[at], False) % count):
                return None
            if at in once:
                group.readers.append(_whole(once[at], _width(once[at], False), count))
                continue
            derived |= event.writes
            if (module := inside.get(at)) is not None and is_channelwise(module):
                if _channels(module) != count:
                    return None
                group.passers.append(_whole(module, count, count))
        return group if group.readers else None

    return [group for at, layer in once.items() if (group := follow(at, layer)) is not None]


def _attentions(model: nn.Module) -> list[Group]:
    """The heads of modules that say how wide one is, and whose layers are q, k and v, or the three in one, and then o.

    Query heads that share their keys are one unit.
    """
    groups, parents = [], {child: parent for parent in model.modules() for child in parent.children()}
    for module in model.modules():
        width = next((vars(module)[key] for key in HEAD_WIDTHS if key in vars(module)), 0)
        layers = list(named_layers(module).values()) if width else []
        if len(layers) == 3 and module in parents:  # o is then a sibling, as in BERT
            layers = list(named_layers(parents[module]).values())
        if len(layers) not in (2, 4) or not all(map(_is_plain, layers)):
            continue
        *first, last = layers
        sizes, mixed = [_width(layer, True) for layer in first], _width(last, False)
        if not (count := min(*sizes, mixed) // width) or any(size % (count * width) for size in (*sizes, mixed)):
            continue
        writers = [_whole(layer, size, count) for layer, size in zip(first, sizes, strict=True)]
        if len(first) == 1:
            writers[0].units = writers[0].places // width % count
        groups.append(Group(count, writers, [], [_whole(last, mixed, count)], module))
    return groups


class _Caller(nn.Module):
    def __init__(self, model: nn.Module, batch: Any) -> None:
        super().__init__()
        self.model, self.batch = model, batch

    def forward(self, _: Any) -> list[Tensor]:
        return [t for t in tensors_in(call(self.model, self.batch)) if t.requires_grad]


def _graph(pruning: Any, model: nn.Module, batch: Any) -> Any:
    frozen = [p for p in model.parameters() if not p.requires_grad and p.is_floating_point()]
    try:
        for parameter in frozen:  # the graph is read from autograd
            parameter.requires_grad_()
        with warnings.catch_warnings(action="ignore"):
            caller = _Caller(model, batch)
            return recorded(
                lambda: pruning.DependencyGraph().build_dependency(caller, torch.zeros(1, device="cpu"), verbose=False)
            )
    finally:
        for parameter in frozen:
            parameter.requires_grad_(False)


def _is_simple(graph: Any, root: Any, function: Any) -> bool:
    """Whether a layer's outputs are coupled only to layers, BatchNorms, and steps that split nothing.

    This follows no indices, which on other graphs can take Torch-Pruning for ever.
    """
    seen, waiting = set[Any](), [(graph.module2node[root], function)]
    while waiting:
        node, function = waiting.pop()
        kind = type(node.module).__name__
        if not (_is_plain(node.module) or is_channelwise(node.module) or kind in STEPS):
            return False
        found = {(dep.target, dep.handler) for dep in node.dependencies if dep.is_triggered_by(function)} - seen
        seen |= found
        waiting += found
    return True


def _from_graph(graph: Any, pruning: Any, root: Any) -> Group | None:
    """The group of a layer's outputs, if it is simple."""
    group = Group(count := _width(root, True))
    function = graph.get_pruner_of_module(root).prune_out_channels
    if not _is_simple(graph, root, function):
        return None
    pairs: dict[tuple[Any, bool], dict[int, int]] = defaultdict(dict)
    for item in graph.get_pruning_group(root, function, list(range(count))):
        module = item.dep.target.module
        outputs = graph.is_out_channel_pruning_fn(item.dep.handler) or is_channelwise(module)
        if _is_plain(module) or is_channelwise(module):
            pairs[module, outputs] |= dict(zip(item.idxs, item.root_idxs, strict=True))
    for (module, outputs), places in pairs.items():
        if max(places, default=0) >= (_channels(module) if is_channelwise(module) else _width(module, outputs)):
            return None
        side = group.passers if is_channelwise(module) else group.writers if outputs else group.readers
        side.append(
            Member(module, *(torch.tensor(list(v), dtype=torch.long, device="cpu") for v in (places, places.values())))
        )
    return group if group.readers else None


def coupled(model: nn.Module, batch: Any) -> list[Group]:
    """All groups: heads, chains, and those of Torch-Pruning's dependency graph, such as residual sums."""
    try:
        import torch_pruning
    except ImportError:
        raise ImportError(INSTALL) from None
    groups = uncoupled(model, batch)
    taken = {member.module for group in groups for member in group.writers}
    roots = [m for m in named_layers(model).values() if _is_plain(m) and not is_transposed_linear(m) and m not in taken]
    if len(roots) < 2:  # the last layer alone
        return groups
    try:
        graph = _graph(torch_pruning, model, batch)
    except (TypeError, ValueError, RuntimeError, IndexError, AttributeError, AssertionError) as error:
        warnings.warn(f"coupled channels stay, since Torch-Pruning fails on this model: {error!r}", stacklevel=3)
        return groups
    for layer in (layer for layer in roots if layer in graph.module2node):
        if layer not in taken and (group := _from_graph(graph, torch_pruning, layer)) is not None:
            groups.append(group)
            taken |= {member.module for member in group.writers}
    return groups


def uncoupled(model: nn.Module, batch: Any) -> list[Group]:
    """The groups that can be found without Torch-Pruning."""
    heads = _attentions(model)
    taken = {member.module for group in heads for member in group.writers}
    return heads + [group for group in chains(model, batch) if group.writers[0].module not in taken]
