"""New operators from old ones."""

from torchprox._sums import Intersection, Sum

__all__ = ["Intersection", "Sum"]
