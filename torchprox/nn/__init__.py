"""Layers."""

from torchprox.nn._factorize import factorize
from torchprox.nn._measurements import Blur, CompressedSensing, Downsample, Inpaint

__all__ = ["Blur", "CompressedSensing", "Downsample", "Inpaint", "factorize"]
