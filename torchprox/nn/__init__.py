"""Layers."""

from torchprox.nn._constrain import ConstrainedConv2d, ConstrainedLinear, constrain, unconstrain
from torchprox.nn._factorize import factorize
from torchprox.nn._layers import Project, Prox
from torchprox.nn._measurements import Blur, CompressedSensing, Downsample, Inpaint

__all__ = [
    "Blur",
    "CompressedSensing",
    "ConstrainedConv2d",
    "ConstrainedLinear",
    "Downsample",
    "Inpaint",
    "Project",
    "Prox",
    "constrain",
    "factorize",
    "unconstrain",
]
