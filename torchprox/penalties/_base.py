"""What the penalties share: a weight, and the way from rows to values."""

from abc import abstractmethod

from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.operator import PureTorch
from torchprox._core.points import Dim, check_dim, promote, work_dtype


class Penalty(PureTorch):
    """weight × g(x). The weight holds one value per point, or per entry if g is separable."""

    def __init__(self, weight: Scalar = 1.0, dim: Dim = None) -> None:
        self.weight, self.dim = checks.scalar(weight, "weight"), check_dim(dim)

    @abstractmethod
    def _value(self, rows: Tensor) -> Tensor:
        """g of each row as a column, or, if g is separable, of each entry of x in its own shape."""

    @abstractmethod
    def _prox(self, x: Tensor, step: Scalar) -> Tensor:
        """The prox of g."""

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points(x)
        weight = (points.per_entry if self.separable else points.per_point)(self.weight, "weight")
        values = points.to_rows(self._value(promote(points.x))) if self.separable else self._value(points.rows)
        return points.values((weight * values).sum(-1))

    def prox(self, x: Tensor, step: Scalar = 1.0) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        step, weight = checks.scalar(step, "step"), self.weight
        if isinstance(weight, Tensor):
            weight = weight.to(x.device, work_dtype(x.real.dtype))
            step = step.to(x.device) if isinstance(step, Tensor) else step
        return self._prox(x, step * weight)
