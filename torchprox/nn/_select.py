"""Choosing the layers of a model that a constraint is for."""

from collections.abc import Iterable

from torch import nn

from torchprox._parameters.layers import Layers, named_layers


def layers(model: nn.Module, exclude: Iterable[nn.Module | str] | nn.Module | str = ()) -> list[nn.Module]:
    """Every Linear, convolution and `nn.MultiheadAttention` of a model, as a constraint takes them.

    Transposed convolutions and the `Conv1D` of transformers count. Embeddings and norms do not.

    Args:
        model: Any module.
        exclude: Modules, or their names in `model.named_modules()`. They are left out with all that is in them.

    Returns:
        The layers, in the model's order.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.ReLU(), torch.nn.Linear(4, 2))
        >>> tp.nn.layers(model, exclude="2")
        [Linear(in_features=8, out_features=4, bias=True)]
    """
    return Layers(named_layers(model, exclude))
