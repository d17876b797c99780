"""One run of a model, in which every tensor that comes from a layer carries a label."""

import gc
import inspect
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchprox._core.private import TorchDispatchMode, tensor_tables
from torchprox._weights.capture.batches import tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.watcher import Path, Watcher, watched
from torchprox._weights.layers import is_layer
from torchprox._weights.patches import CONVOLUTIONS, TRANSPOSED
from torchprox.compress._shrink.flow.branches import is_library, watching_branches
from torchprox.compress._shrink.flow.labels import Label, Labels, Ties, storage_of
from torchprox.compress._shrink.flow.layers import Sides, through_attention
from torchprox.compress._shrink.flow.rules import Operation, is_pointwise, rule_for
from torchprox.compress._shrink.surgery import NORMS

RETURNED = "the model returns or keeps them"
ONE_PATH = "same_path=True promises that all inputs take the batch's path"
LEAVING_TORCH = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
ARITHMETIC = {"add", "sub", "rsub", "mul", "div", "pow", "clamp", "clamp_min", "clamp_max", "masked_fill"}
LAYER_ARGUMENTS = "input", "weight", "bias", "stride", "padding"
ATTENTION_ARGUMENTS = "query", "key", "value", "attn_mask"
_NORM_SIGNATURES = {function: inspect.signature(function) for function in (F.batch_norm, F.instance_norm, F.group_norm)}


def _literals() -> set[Any]:
    """The numbers that are written out in the user's function that is running."""
    frame: Any = sys._getframe()
    while frame is not None and is_library(frame.f_globals.get("__name__") or ""):
        frame = frame.f_back
    return {value for value in (frame.f_code.co_consts if frame else ()) if isinstance(value, (int, float))}


def _has_library_code(module: nn.Module) -> bool:
    return is_library(getattr(inspect.unwrap(module.forward), "__globals__", {}).get("__name__", ""))


class _Operations(TorchDispatchMode):
    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self.tracer = tracer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which spares the import of the compiler

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.tracer.muted:
            return function(*args, **kwargs or {})
        with self.tracer.aside():
            return self.tracer.on_operation(function, args, kwargs or {})


class Tracer(Watcher):
    """Layers, norms and attention are followed as whole functions, and all else as torch's basic operations.

    `outputs` are the model's, and `heads` has the ids of each attention module's. `facts` holds what must not change
    when channels go: the numbers in the model's arithmetic, and the widths of heads.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__(model, (), DeviceMover(model, None))
        self.ties = Ties()
        self.labels, self.sides = Labels(self.ties), Sides(self.ties)
        self.heads: dict[nn.Module, np.ndarray] = {}
        self.facts: set[tuple[Any, ...]] = set()
        self._by_id, self._running = {id(module): module for module in model.modules()}, [model]
        self._owners = self._sole_owners()
        self._holders = defaultdict(list)
        for module in model.modules():
            for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
                self._holders[storage_of(tensor)].append(module)
        self._reached: set[Any] = set()  # the memory of the tensors that were used
        self._misused: set[nn.Module] = set()
        self._at_border: dict[nn.Module, list[np.ndarray]] = {}  # the ids that went into each module and came out
        self._in_scope: dict[nn.Module, list[np.ndarray]] = defaultdict(list)  # those that its own code handled
        self._doubts: list[tuple[Any, str]] = []

    def _sole_owners(self) -> dict[Tensor, nn.Module]:
        """The layers by their weights, where they share no parameter."""
        counts = Counter(p for module in self.model.modules() for p in module.parameters(recurse=False))
        layers = [m for m in self.model.modules() if is_layer(m) and "weight" in tensor_tables(m)[0]]
        return {
            tensor_tables(m)[0]["weight"]: m for m in layers if all(counts[p] == 1 for p in m.parameters(recurse=False))
        }

    def on_call(self, path: Path, run: Callable[[], Any], given: Any, found: Any) -> Any:
        callee, _ = path[-1]
        if (module := self._by_id.get(callee)) is None:
            return run()
        with self.aside():
            border = self.labels.ids_in(tensors_in(given))
        self._running.append(module)
        try:
            output = run()
        finally:
            self._running.pop()
        with self.aside():
            border += self.labels.ids_in(tensors_in(output))
        self._at_border.setdefault(module, []).extend(border)
        self._in_scope[module] += border
        self._in_scope[self._running[-1]] += border
        return output

    def _put(self, result: Tensor, label: Label | None) -> None:
        if label is not None and len(label.ids) == 1:  # a dim of size one broadcasts, and is lost in a reshape
            self.ties.pin(label.ids, RETURNED)
        elif label is not None:
            self.labels.put(result, label)
            self._in_scope[self._running[-1]].append(label.ids)

    def _layer_rule(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Callable[[Tensor], Any] | None:
        given = dict(
            zip(("bias", "input", "weight") if function is torch.addmm else LAYER_ARGUMENTS, args, strict=False)
        )
        given |= kwargs
        layer: Any = self._owners.get(given.get("weight"))  # type: ignore[arg-type]
        if layer is None or given.get("bias") is not layer.bias or (function is torch.addmm and kwargs):
            return None
        if layer is not self._running[-1]:  # another module may apply it with other axes or groups
            return None
        x = given["input"]
        return lambda output: self.sides.through_layer(layer, x, self.labels.of(x), output, given.get("padding", 0))

    def _norm_rule(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Callable[[Tensor], Any] | None:
        norm: Any = self._running[-1]
        given = _NORM_SIGNATURES[function].bind(*args, **kwargs).arguments
        keys = "weight", "bias", "running_mean", "running_var"
        if not isinstance(norm, NORMS) or any(given.get(key) is not getattr(norm, key, None) for key in keys):
            return None
        x = given["input"]
        uses_running = given.get("running_mean") is not None and not given.get("training", given.get("use_input_stats"))
        return lambda _: self.sides.through_norm(norm, x, self.labels.of(x), uses_running)

    def _attention_rule(self, args: tuple, kwargs: dict[str, Any]) -> Callable[[Tensor], Any]:
        given = dict(zip(ATTENTION_ARGUMENTS, args, strict=False)) | kwargs
        *operands, mask = map(given.get, ATTENTION_ARGUMENTS)

        def rule(_: Tensor) -> Label | None:
            self._note_use(tensors_in(given))
            found = through_attention(self.ties, list(map(self.labels.of, tensors_in(operands))), given["query"], mask)
            self.labels.pin(tensors_in(mask if found else given), "attention mixes them")
            return found

        return rule

    def _whole_rule(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Callable[[Tensor], Any] | None:
        """What gives the label of the function's result, if it is followed as a whole."""
        module = self._running[-1]
        if function in (F.linear, torch.addmm, *CONVOLUTIONS, *TRANSPOSED):
            return self._layer_rule(function, args, kwargs)
        if function in _NORM_SIGNATURES:
            return self._norm_rule(function, args, kwargs)
        if function is F.prelu and isinstance(module, nn.PReLU) and args[-1] is module.weight:
            return lambda _: self.sides.through_prelu(module, args[0], self.labels.of(args[0]))
        return self._attention_rule(args, kwargs) if function is F.scaled_dot_product_attention else None

    def on_function(self, function: Any, run: Callable[[], Any], given: Any) -> Any:
        with self.aside():
            if getattr(function, "__name__", "") in LEAVING_TORCH:
                self.labels.pin(tensors_in(given), "their values leave torch")
                self._note_use(tensors_in(given))
            if (rule := self._whole_rule(function, *given)) is not None:
                output = run()
                self._reached.update(self._own_memory(tensors_in(given)))
                self._note_use(tensors_in(given)[function is torch.addmm :][:1])  # the input may be a weight too
                self._put(output, rule(output))
                return output
        return run()

    def _own_memory(self, tensors: list[Tensor]) -> list[Any]:
        return [storage for storage in map(storage_of, tensors) if storage in self._holders]

    def _note_use(self, operands: list[Tensor]) -> None:
        """A tensor of a layer that is used in any other way than by that layer fixes its shape."""
        for storage in self._own_memory(operands):
            self._reached.add(storage)
            self._misused.update(self._holders[storage])

    def _on_heads(self, ids: np.ndarray, width: int) -> None:
        self.heads.setdefault(self._running[-1], ids)
        self.facts.add((self._running[-1], "width of a head", width))

    def on_operation(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        """One of torch's basic operations, outside the functions that are followed as a whole."""
        name, arguments = function.overloadpacket.__name__.removesuffix("_"), function._schema.arguments
        given = dict(zip((argument.name for argument in arguments), args, strict=False)) | kwargs
        operands = tensors_in(given)
        self._note_use(operands)
        labels, shapes = {id(x): self.labels.of(x) for x in operands}, {id(x): x.shape for x in operands}
        numbers = {value for value in given.values() if isinstance(value, (int, float))}
        if name in ARITHMETIC or is_pointwise(function, name):
            self.facts.update((self._running[-1], name, repr(number)) for number in numbers)
        output = function(*args, **kwargs)
        for argument in arguments:
            if argument.alias_info is not None and argument.alias_info.is_write:
                for x in tensors_in(given.get(argument.name)):
                    self.labels.overwritten(x)
        if any(labels.values()):
            is_fixed = name not in ARITHMETIC or _has_library_code(self._running[-1]) or numbers <= _literals()
            results = tensors_in(output)
            self._follow(Operation(function, name, given, results, labels, shapes, self.ties, is_fixed, self._on_heads))
        return output

    def _follow(self, op: Operation) -> None:
        rule = rule_for(op.function, op.name)
        if (found := rule and rule(op)) is not None:
            for result, label in zip(op.results, found, strict=True):
                self._put(result, label)
            return
        for label in filter(None, op.labels.values()):
            self.ties.pin(label.ids, f"they go through {op.name.removeprefix('native_').lstrip('_')}")

    def _on_branch(self, values: list[Any] | None, place: str) -> None:
        reason = f"another input may take another branch at {place}; {ONE_PATH}"
        with self.aside():
            self.labels.pin(tensors_in(values), reason)
        if values is None or any(map(inspect.ismethod, values)):  # that code may use anything of the module's
            self._doubts.append((self._in_scope[self._running[-1]], reason))
        self._doubts += [(value, reason) for value in values or () if isinstance(value, nn.Module)]

    def _borders(self, module: nn.Module) -> Iterator[np.ndarray]:
        """A container that is never called stands for the modules in it."""
        yield from self._at_border.get(module, ())
        for child in () if module in self._at_border else module.children():
            yield from self._borders(child)

    def _doubt_unreached(self, module: nn.Module, name: str, caller: nn.Module) -> None:
        """A parameter that the batch did not reach may be applied to any tensor in the code around it."""
        caller = module if module in self._at_border else caller
        if any(storage_of(p) not in self._reached for p in module.parameters(recurse=False)):
            reason = f"the batch does not reach all of {name or 'the model'}, which may read them; {ONE_PATH}"
            self._doubts.append((self._in_scope[caller], reason))
        for key, child in module.named_children():
            self._doubt_unreached(child, f"{name}.{key}".lstrip("."), caller)

    def record(self, batch: Any, same_path: bool) -> "Tracer":
        """Run the model, and pin all that another input may need."""
        branches = nullcontext() if same_path else watching_branches(self._on_branch)
        with watched(self.model), _Operations(self), branches:
            output = self.run(batch)
        self.outputs = tensors_in(output)
        if hasattr(output, "past_key_values"):  # a cache takes any number of heads
            del output
        if len(self.labels.alive()) > len(self.outputs):  # garbage with a cycle must not count as kept
            gc.collect()
        self.ties.pins[:0] = [(ids, RETURNED) for ids in self.labels.alive()]
        for sides in (self.sides.inputs, self.sides.outputs):
            for module in self._misused & set(sides):
                self.ties.pin(sides[module].ids, "a weight of theirs is also used elsewhere")
        if not same_path:
            self._doubt_unreached(self.model, "", self.model)
        for doubted, reason in {id(doubted): (doubted, reason) for doubted, reason in self._doubts}.values():
            for ids in self._borders(doubted) if isinstance(doubted, nn.Module) else doubted:
                self.ties.pin(ids, reason)
        return self
