"""Keeping a model of transformers in step with its config, from which `from_pretrained` builds it anew."""

import copy
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch
from torch import nn

from torchprox._weights.layers import NOT_DESCRIBED, is_pretrained
from torchprox.compress._shrink.surgery import KEPT, state_shapes

# The settings that a config may have for a hidden width, and those that count heads, which change together.
WIDTHS = "intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim", "encoder_ffn_dim", "decoder_ffn_dim"
HEAD_COUNTS = "num_attention_heads", "num_key_value_heads"

Shapes = dict[str, list[int]]


def skeleton(model: Any, config: Any) -> Any:
    """What `from_pretrained` would build from the config, without values."""
    with torch.device("meta"), torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        return type(model)(copy.deepcopy(config))


def _mismatches(model: Any, config: Any, shapes: Shapes) -> set[tuple[int, int]] | None:
    """The pairs of a size that the config gives and the model's own. None says that their tensors differ otherwise."""
    try:
        built = state_shapes(skeleton(model, config))
    except Exception:  # such as a number of heads that does not divide the width
        return None
    if {name: len(shape) for name, shape in built.items()} != {name: len(shape) for name, shape in shapes.items()}:
        return None
    return {pair for name in built for pair in zip(built[name], shapes[name], strict=True) if pair[0] != pair[1]}


def _guesses(config: Any, mismatches: set[tuple[int, int]]) -> Iterator[dict[str, int]]:
    for built, own in sorted(mismatches):
        for key in (key for key in WIDTHS if hasattr(config, key) and getattr(config, key) in (built, None)):
            yield {key: own}
        heads = {key: getattr(config, key) * Fraction(own, built) for key in HEAD_COUNTS if getattr(config, key, None)}
        if heads and all(count.denominator == 1 for count in heads.values()):
            width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
            yield {key: int(count) for key, count in heads.items()} | {"head_dim": width}


def _changed(config: Any, settings: dict[str, int]) -> Any:
    config = copy.deepcopy(config)
    config.update(settings)
    return config


def _fitting_settings(model: Any) -> dict[str, int] | None:
    """The changes to its config that give the model's shapes, if there are any."""
    shapes, settings = state_shapes(model), dict[str, int]()
    left = _mismatches(model, model.config, shapes)
    if left and len(left) > len({built for built, _ in left}) + len(HEAD_COUNTS):  # the blocks have widths of their own
        return None
    for guess in list(_guesses(model.config, left or set())):
        found = _mismatches(model, _changed(model.config, settings | guess), shapes)
        if found is not None and left is not None and found < left:
            settings, left = settings | guess, found
    return settings if left == set() else None


def _refuse(*args: Any, **kwargs: Any) -> None:
    raise ValueError(NOT_DESCRIBED)


def follow_config(model: nn.Module, before: Shapes) -> None:
    """For each model of transformers in this one whose shapes are not as `before`: update its config, or else make its
    `save_pretrained` refuse."""
    for name, part in model.named_modules():
        prefix = f"{name}." if name else ""
        if not is_pretrained(part) or all(before.get(prefix + k) == v for k, v in state_shapes(part).items()):
            continue
        settings = _fitting_settings(part)
        has_outer_config = part is not model and is_pretrained(model)
        if settings is None or (settings and has_outer_config):
            vars(part)["save_pretrained"] = _refuse
            continue
        part.config.update(settings)
        vars(part).pop("save_pretrained", None)
        for module in part.modules():
            vars(module).pop(KEPT, None)
