"""The inputs of each matrix in torch's recurrent functions, which run all layers and time steps in one call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

SEQUENCES = torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu
CELLS = torch.lstm_cell, torch.gru_cell, torch.rnn_tanh_cell, torch.rnn_relu_cell

Applied = tuple[Tensor, Tensor | None, Callable[[], list[Tensor]]]
"""A weight, its bias, and a function that computes its inputs."""


def _hidden(state: Any) -> Tensor:
    """An LSTM's state also has the cell, which no weight reads."""
    return state if isinstance(state, Tensor) else state[0]


def cell_weights(x: Tensor, state: Any, on_input: Tensor, on_state: Tensor, *biases: Tensor | None) -> list[Applied]:
    """For the arguments of one of `CELLS`."""
    input_bias, state_bias = biases or (None, None)
    return [(on_input, input_bias, lambda: [x]), (on_state, state_bias, lambda: [_hidden(state)])]


class Stack:
    """The arguments of one of `SEQUENCES`. A packed sequence has its batch sizes as one more, and no `batch_first`."""

    def __init__(self, function: Any, args: tuple) -> None:
        is_packed = isinstance(args[3], (list, tuple))
        start = 2 if is_packed else 1
        self.function, self.data = function, args[:start]
        self.state, self.tensors, self.has_biases, self.depth, *self.options = args[start:]
        _dropout, _training, is_bidirectional, *_ = self.options
        self.directions = 2 if is_bidirectional else 1

    def _outputs(self, depth: int) -> Tensor:
        """Those of the first layers alone."""
        if depth == 0:
            return self.data[0]
        count = depth * self.directions
        state = self.state[:count] if isinstance(self.state, Tensor) else [part[:count] for part in self.state]
        tensors = self.tensors[: len(self.tensors) // self.depth * depth]
        return self.function(*self.data, state, tensors, self.has_biases, depth, *self.options)[0]

    def _inputs(self, layer: int) -> list[Tensor]:
        return [self._outputs(layer)]

    def _states(self, layer: int, direction: int) -> list[Tensor]:
        first = _hidden(self.state)[layer * self.directions + direction]
        return [first, self._outputs(layer + 1).chunk(self.directions, -1)[direction]]

    def weights(self) -> list[Applied]:
        """Two for each layer and direction. The projection of an LSTM is left out, since its inputs stay hidden."""
        found: list[Applied] = []
        size = len(self.tensors) // (self.depth * self.directions)
        for index in range(self.depth * self.directions):
            layer, direction = divmod(index, self.directions)
            own = self.tensors[index * size : (index + 1) * size]
            biases = own[2:4] if self.has_biases else (None, None)
            found.append((own[0], biases[0], partial(self._inputs, layer)))
            found.append((own[1], biases[1], partial(self._states, layer, direction)))
        return found
