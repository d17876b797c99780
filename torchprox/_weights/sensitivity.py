"""What it costs to drop a weight: its size, times the spread of its input, times the sensitivity of its output.

The sensitivity of an output is the mean square of the loss's gradient there. Training measures it with the user's loss,
and `compress` with labels that the model draws for itself.
"""

from torch import Tensor

from torchprox._core.points import TINY
from torchprox._weights.statistics import Cutting, by_output

EVEN = 0.01  # of a layer's mean sensitivity, which each output gets in addition: a silent one may still matter
CANCELLED = 1e-4  # of a mean's square, added to the variance, since subtracting the two in float32 leaves that error
# The power of the sensitivities in a score. The second-order model has 1/2, which trusts their differences too much.
SENSITIVITY = 0.35


def evened(sensitivities: Tensor) -> Tensor:
    """Sensitivities of which none is zero."""
    return sensitivities + EVEN * sensitivities.mean() + TINY


def output_factors(sensitivities: Tensor) -> Tensor:
    """What the error of each output is multiplied by."""
    return sensitivities**SENSITIVITY


def spreads(variances: Tensor) -> Tensor:
    """The standard deviations of the inputs, of which none is zero."""
    variances = variances.clamp(min=0)
    return (variances + CANCELLED * variances.mean() + TINY).sqrt()


def drop_scores(parts: Tensor, input_spreads: Tensor, factors: Tensor, layout: Cutting) -> Tensor:
    """The root of what dropping each entry alone would cost, for a matrix or kernel that the layout has cut."""
    return by_output(layout.whole(parts * input_spreads), factors)


def centre_(grams: Tensor, means: Tensor) -> Tensor:
    """Turn the mean products of the inputs into their covariances."""
    grams.baddbmm_(means.mT, means, alpha=-1)
    grams.diagonal(0, 1, 2).add_(CANCELLED * means[:, 0].square())
    return grams
