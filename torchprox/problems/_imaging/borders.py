"""Whether a small picture was blurred by the operator's own rule for the border, as in a simulation.

The unknown light from beyond the frame is then known. In a small picture that is worth up to a few decibels.
"""

import math
from dataclasses import replace

from torchprox._core.loop import Loop
from torchprox.problems._imaging.measurements import Measurements
from torchprox.problems._imaging.variation import ColourVariation, Variation

SMALL = 96**2  # pixels, beyond which the border hardly counts and the FFT is worth more
ITERATIONS = 40


def _objective(data: Measurements, loop: Loop) -> float:
    """That of total variation, within the frame."""
    variation = Variation(data, loop)
    x = variation.roughly(variation.iterates(data.start, data.y, variation.weight), ITERATIONS).x
    misfit = (variation.fitted - data.y).square().sum() / 2
    return float(misfit + ColourVariation(variation.weight, None, None)(x).sum())


def with_best_borders(data: Measurements, loop: Loop) -> Measurements:
    """Without their convolution, so that the operator itself is used, if that explains them as well."""
    convolution = data.convolution
    if convolution is None or not any(convolution.margins) or data.likelihood != "gaussian":
        return data
    if math.prod(convolution.frame) > SMALL:
        return data
    own = replace(data, convolution=None)
    by_chance = 1 + math.prod(convolution.frame) ** -0.5  # unknown borders also fit some of the noise along them
    return own if _objective(own, loop) <= by_chance * _objective(data, loop) else data
