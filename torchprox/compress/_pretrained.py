"""What the config of a model of transformers or diffusers can say of its widths. `from_pretrained` builds by that."""

import copy
import warnings
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import torch

from torchprox._weights.layers import NOT_DESCRIBED, is_pretrained
from torchprox.compress._shrink.surgery import state_shapes

# The settings that a config may have for a hidden width, and those that count heads, which change together.
WIDTHS = "intermediate_size", "n_inner", "ffn_dim", "d_ff", "hidden_dim", "encoder_ffn_dim", "decoder_ffn_dim"
HEAD_COUNTS = "num_attention_heads", "num_key_value_heads"

Shapes = dict[str, list[int]]
Settings = dict[tuple[str, str], int]
"""By the name of an inner config, which is "" for the config itself, and the name of the setting."""


def skeleton(model: Any, config: Any, kind: Any = None) -> Any:
    """What `from_pretrained` would build from the config, without values."""
    with torch.device("meta"), torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        return (kind or type(model))(copy.deepcopy(config)) if is_pretrained(model) else type(model).from_config(config)


def with_settings(config: Any, settings: Settings) -> Any:
    """The config, changed in place."""
    for (part, key), value in settings.items():
        setattr(getattr(config, part) if part else config, key, value)
    return config


def _refuse(*args: Any, **kwargs: Any) -> None:
    """Pickles of 0.2.0 and 0.3.0 hold this as the `save_pretrained` of a shrunk model."""
    raise ValueError(NOT_DESCRIBED)


class Widths:
    """The narrowest `settings` that have room for tensors of the shapes `own`. `shapes` are those that they give.

    Where a width has fallen from w to v, `chunks` has (w, v) for each name and dim, which may hold several such widths.
    """

    def __init__(self, model: Any, own: Shapes) -> None:
        self.model, self.own, self.settings = model, own, Settings()
        self.chunks: dict[tuple[str, int], tuple[int, int]] = {}
        self.shapes = state_shapes(skeleton(model, model.config))
        if not is_pretrained(model) or all(own.get(name, shape) == shape for name, shape in self.shapes.items()):
            return
        for part in ("", *model.config.sub_configs):
            config = getattr(model.config, part) if part else model.config
            for key in (key for key in WIDTHS if hasattr(config, key)):
                self._try_width(part, key)
            for heads in self._fewer_heads(config):
                self._try_heads({(part, key): count for key, count in heads.items()})

    def _moved(self, settings: Settings) -> dict[tuple[str, int], int]:
        """The sizes that further settings would change, by name and dim."""
        try:
            config = with_settings(copy.deepcopy(self.model.config), self.settings | settings)
            shapes = state_shapes(skeleton(self.model, config))
            pairs = {name: zip(shape, shapes[name], strict=True) for name, shape in self.shapes.items()}
            return {(name, dim): new for name in pairs for dim, (old, new) in enumerate(pairs[name]) if new != old}
        except Exception:  # such as a number of heads that does not divide the width
            return {}

    def _own_size(self, name: str, dim: int) -> int:
        """That of the config, for a layer that another kind has replaced."""
        own = self.own.get(name, [])
        return (own if len(own) == len(self.shapes[name]) else self.shapes[name])[dim]

    def _adopt(self, settings: Settings, moved: dict[tuple[str, int], int]) -> None:
        self.settings |= settings
        for (name, dim), size in moved.items():
            self.shapes[name][dim] = size

    def _try_width(self, part: str, key: str) -> None:
        """That of the widest block. A width of 1 shows how many of them each dim holds."""
        counts = self._moved({(part, key): 1})
        before = {self.shapes[name][dim] / count for (name, dim), count in counts.items()}
        width = max((-(-self._own_size(*place) // count) for place, count in counts.items()), default=0)
        moved = self._moved({(part, key): width}) if len(before) == 1 else {}
        if moved and moved == {place: count * width for place, count in counts.items()}:
            self._adopt({(part, key): width}, moved)
            self.chunks |= dict.fromkeys(moved, (int(min(before)), width))

    def _fewer_heads(self, config: Any) -> Iterator[dict[str, int]]:
        shares = {
            Fraction(self._own_size(name, 0), shape[0]) for name, shape in self.shapes.items() if all(shape[:1] or [0])
        }
        for share in sorted(shares - {1}):
            heads = {
                key: getattr(config, key) * share for key in HEAD_COUNTS if isinstance(getattr(config, key, None), int)
            }
            if heads and all(count.denominator == 1 for count in heads.values()):
                width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
                yield {key: int(count) for key, count in heads.items()} | {"head_dim": width}

    def _try_heads(self, settings: Settings) -> None:
        """Only if every block has as many."""
        moved = self._moved(settings)
        if moved and all(size == self._own_size(*place) for place, size in moved.items()):
            self._adopt(settings, moved)
