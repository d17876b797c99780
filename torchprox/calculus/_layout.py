"""Several parameters as one vector, for the operators that are built from other operators."""

from collections.abc import Sequence

from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.operator import Operator, flatten, unflatten


class Layout:
    """The parameters end to end. For sharded ones, a subclass holds only this rank's entries."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Tensors like the parameters, as the vector."""
        return flatten(tensors)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """The inverse of `flatten`."""
        return unflatten(vector, self.parameters)

    def part(self, argument: Scalar) -> Scalar:
        """An operator's argument for the whole point, as one for the vector."""
        return argument

    def agree(self, error: Tensor) -> Tensor:
        """An iteration's error, in a form on which all that take part decide alike."""
        return error

    def apply(self, op: Operator, tensors: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        """The prox on tensors like the parameters."""
        return op.prox_parameters(tensors, step)

    def prox(self, op: Operator, vector: Tensor, step: Scalar) -> Tensor:
        """`apply`, on the vector."""
        return self.flatten(self.apply(op, self.unflatten(vector), step))
