"""A callback that every Trainer of Lightning finds through an entry point, so that its best model lies in its sets."""

import importlib
from functools import cache
from typing import Any

from torchprox.optim._wrapper import Wrapper


class _InSets:
    """Calls `eval()` on our optimizers before the model is judged, and `train()` before it trains on."""

    @staticmethod
    def _switch(trainer: Any, mode: str) -> None:
        for optimizer in trainer.optimizers if trainer.state.fn == "fit" and not trainer.sanity_checking else ():
            if isinstance(optimizer, Wrapper):
                getattr(optimizer, mode)()

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        self._switch(trainer, "train")

    def on_validation_start(self, trainer: Any, *_: Any) -> None:
        self._switch(trainer, "eval")

    def on_train_epoch_end(self, trainer: Any, *_: Any) -> None:
        if any(
            getattr(saver, "monitor", None) for saver in trainer.checkpoint_callbacks
        ):  # it may be the training loss
            self._switch(trainer, "eval")

    on_train_end = on_validation_start


@cache
def _callback_class(package: str) -> type:
    """A Trainer is pickled for the ranks that it spawns, so its callback says how to make it again."""
    return type(
        "InSets",
        (_InSets, importlib.import_module(package).Callback),
        {"__reduce__": lambda _: (_callback, (package,))},
    )


def _callback(package: str) -> Any:
    return _callback_class(package)()


def for_lightning() -> Any:
    """The callback, for the package `lightning`."""
    return _callback("lightning.pytorch")


def for_pytorch_lightning() -> Any:
    """The same for `pytorch_lightning`, which has classes of its own."""
    return _callback("pytorch_lightning")
