"""Choosing the layers of a model that a constraint is for."""

from collections.abc import Iterable

from torch import nn

from torchprox._weights.layers import matrix_layers


def layers(model: nn.Module, exclude: Iterable[nn.Module | str] | nn.Module | str = ()) -> list[nn.Module]:
    """Every layer of a model that holds weight matrices, as a constraint takes them.

    These are linear layers, convolutions, `nn.MultiheadAttention`, recurrent layers, and the `Conv1D`, fused experts
    and routers of transformers. Embeddings and norms do not count. Any other matrix is named in a warning.

    Args:
        model: Any module.
        exclude: Modules, their names in `model.named_modules()`, or patterns of names such as "*.mlp.*". They are left
            out with all that is in them.

    Returns:
        The layers, in the model's order.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 4), torch.nn.ReLU(), torch.nn.Linear(4, 2))
        >>> tp.nn.layers(model, exclude="2")
        [Linear(in_features=8, out_features=4, bias=True)]
    """
    return matrix_layers(model, exclude, mention_embeddings=False)
