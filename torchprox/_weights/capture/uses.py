"""The torch functions that apply a weight, each seen as rows of inputs times a matrix.

Watching functions, and not modules, also finds layers that pad in their own way and weights that a parent applies.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchprox._weights.capture import recurrent
from torchprox._weights.capture.padding import Padding
from torchprox._weights.patches import CONVOLUTIONS, TRANSPOSED, Rows, patch_rows

_ATTENTION = inspect.signature(F.multi_head_attention_forward)


APPLYING = {F.linear, torch.addmm, F.multi_head_attention_forward, F.embedding, F.embedding_bag}
APPLYING |= {*CONVOLUTIONS, *TRANSPOSED, *recurrent.SEQUENCES, *recurrent.CELLS}
"""The functions for which `uses` may find something."""


def no_rows(*_: Any) -> Rows:
    """The `rows` of a use that has no inputs to show."""
    return iter(())


@dataclass
class Use:
    """One application of `weight`, whose `groups` blocks of outputs each see their own inputs.

    `rows(output, padding)` gives pieces of the inputs, and of an output if there is one, as (groups, rows, width).
    Only if `is_output` is the function's result this weight's output.
    """

    weight: Tensor
    bias: Tensor | None
    rows: Callable[[Tensor | None, Padding], Rows]
    groups: int = 1
    is_output: bool = True
    shape: tuple[int, ...] | None = None  # of the output, where that is known without computing it
    indices: Tensor | None = None  # of the rows that an embedding looks up


def _plain(x: Tensor, output: Tensor | None, padding: Padding) -> Rows:
    yield padding.rows(x)[None], None if output is None else padding.rows(output)[None]


def _computed(inputs: Callable[[], list[Tensor]], _: Tensor | None, padding: Padding) -> Rows:
    for x in inputs():
        yield from _plain(x, None, padding)


def _samples_first(x: Tensor) -> Tensor:
    return x.transpose(0, 1) if x.ndim == 3 else x


def _attention(given: dict[str, Any]) -> list[Use]:
    def mixed() -> list[Tensor]:
        weight = given["out_proj_weight"]
        plain: dict[str, Any] = {
            "out_proj_weight": torch.eye(len(weight), dtype=weight.dtype, device=weight.device),
            "out_proj_bias": None,
        }
        return [_samples_first(F.multi_head_attention_forward(**given | plain)[0])]

    def stacked(_: Tensor | None, padding: Padding) -> Rows:
        # The shorter ones get rows of zeros, which change no fit without a bias.
        yield torch.nn.utils.rnn.pad_sequence(list(map(padding.rows, inputs)), batch_first=True), None

    inputs = [_samples_first(given[key]) for key in ("query", "key", "value")]
    last = Use(given["out_proj_weight"], given["out_proj_bias"], partial(_computed, mixed), is_output=False)
    if given.get("use_separate_proj_weight"):
        weights = (given[f"{key}_proj_weight"] for key in "qkv")
        first = [Use(w, None, partial(_plain, x), is_output=False) for w, x in zip(weights, inputs, strict=True)]
        return [*first, last]
    if given["query"] is given["key"] is given["value"]:
        return [Use(given["in_proj_weight"], given["in_proj_bias"], partial(_plain, inputs[0]), is_output=False), last]
    return [Use(given["in_proj_weight"], None, stacked, groups=3, is_output=False), last]


def _recurrent(function: Any, args: tuple) -> list[Use]:
    found = recurrent.cell_weights(*args) if function in recurrent.CELLS else recurrent.Stack(function, args).weights()
    return [Use(weight, bias, partial(_computed, inputs), is_output=False) for weight, bias, inputs in found]


def _layer(function: Any, args: tuple, kwargs: dict[str, Any]) -> list[Use]:
    last = ("output_padding", "groups", "dilation") if function in TRANSPOSED else ("dilation", "groups")
    given = dict(zip(("input", "weight", "bias", "stride", "padding", *last), args, strict=False)) | kwargs
    x, weight, bias, groups = given.pop("input"), given.pop("weight"), given.pop("bias", None), given.pop("groups", 1)
    if function is F.linear:
        return [Use(weight, bias, partial(_plain, x), shape=(*x.shape[:-1], len(weight)))]
    return [Use(weight, bias, lambda y, _: patch_rows(function, x, weight.shape[2:], groups, given, y), groups)]


def uses(function: Any, args: tuple, kwargs: dict[str, Any]) -> list[Use]:
    """What a call does with weights, in its order."""
    if function is F.linear or function in CONVOLUTIONS + TRANSPOSED:
        return _layer(function, args, kwargs)
    if function is torch.addmm and len(args) == 3 and not kwargs:  # the Conv1D of transformers
        return [Use(args[2], args[0], partial(_plain, args[1]), shape=(len(args[1]), args[2].shape[1]))]
    if function is F.multi_head_attention_forward:
        return _attention(dict(_ATTENTION.bind(*args, **kwargs).arguments))
    if function in recurrent.SEQUENCES + recurrent.CELLS and not kwargs:
        return _recurrent(function, args)
    if function in (F.embedding, F.embedding_bag):
        return [Use(args[1], None, no_rows, is_output=False, indices=args[0])]
    return []
