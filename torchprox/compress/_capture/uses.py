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

from torchprox._parameters.patches import CONVOLUTIONS, TRANSPOSED, Rows, patch_rows

_ATTENTION = inspect.signature(F.multi_head_attention_forward)


@dataclass
class Use:
    """One application of `weight`, whose `groups` blocks of outputs each see their own inputs.

    `rows(output)` gives pieces of the inputs, and of an output if there is one, as (groups, rows, width). Only if
    `is_output` is the function's result this weight's output.
    """

    weight: Tensor
    bias: Tensor | None
    rows: Callable[[Tensor | None], Rows]
    groups: int = 1
    is_output: bool = True
    shape: tuple[int, ...] | None = None  # of the output, where that is known without computing it


def _plain(x: Tensor, output: Tensor | None) -> Rows:
    yield x.reshape(1, -1, x.shape[-1]), None if output is None else output.reshape(1, -1, output.shape[-1])


def _attention(given: dict[str, Any]) -> list[Use]:
    def mixed(_: Tensor | None) -> Rows:
        weight = given["out_proj_weight"]
        plain: dict[str, Any] = {
            "out_proj_weight": torch.eye(len(weight), dtype=weight.dtype, device=weight.device),
            "out_proj_bias": None,
        }
        return _plain(F.multi_head_attention_forward(**given | plain)[0], None)

    def stacked(_: Tensor | None) -> Rows:
        yield (
            torch.stack([x.reshape(-1, x.shape[-1]) for x in inputs]) if groups > 1 else next(_plain(query, None))[0],
            None,
        )

    query, *_ = inputs = [given[key] for key in ("query", "key", "value")]
    last = Use(given["out_proj_weight"], given["out_proj_bias"], mixed, is_output=False)
    if given.get("use_separate_proj_weight"):
        weights = (given[f"{key}_proj_weight"] for key in "qkv")
        return [
            *(Use(w, None, partial(_plain, x), is_output=False) for w, x in zip(weights, inputs, strict=True)),
            last,
        ]
    groups = 1 if all(x is query for x in inputs) else 3
    longest = max(x.numel() for x in inputs) // query.shape[-1]  # rows of zeros change no fit without a bias
    if groups > 1:
        inputs = [F.pad(rows := x.reshape(-1, x.shape[-1]), (0, 0, 0, longest - len(rows))) for x in inputs]
    return [Use(given["in_proj_weight"], given["in_proj_bias"] if groups == 1 else None, stacked, groups, False), last]


def uses(function: Any, args: tuple, kwargs: dict[str, Any]) -> list[Use]:
    """What a call does with weights, in its order."""
    if function is F.multi_head_attention_forward:
        return _attention(dict(_ATTENTION.bind(*args, **kwargs).arguments))
    if function is torch.addmm and len(args) == 3 and not kwargs:  # the Conv1D of transformers
        return [Use(args[2], args[0], partial(_plain, args[1]), shape=(len(args[1]), args[2].shape[1]))]
    if function is not F.linear and function not in CONVOLUTIONS + TRANSPOSED:
        return []
    last = ("output_padding", "groups", "dilation") if function in TRANSPOSED else ("dilation", "groups")
    given = dict(zip(("input", "weight", "bias", "stride", "padding", *last), args, strict=False)) | kwargs
    x, weight, bias, groups = given.pop("input"), given.pop("weight"), given.pop("bias", None), given.pop("groups", 1)
    if function is F.linear:
        return [Use(weight, bias, partial(_plain, x), shape=(*x.shape[:-1], len(weight)))]
    return [Use(weight, bias, partial(patch_rows, function, x, weight.shape[2:], groups, given), groups)]
