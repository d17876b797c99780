"""Layers."""

from torchprox.nn._adapters import mask_adapters
from torchprox.nn._constrain import ConstrainedConv2d, ConstrainedLinear, constrain, unconstrain
from torchprox.nn._factorize import Factorized, factorize, thin
from torchprox.nn._layers import Project, Prox
from torchprox.nn._measurements import Blur, CompressedSensing, Downsample, Inpaint
from torchprox.nn._select import layers

__all__ = [
    "Blur",
    "CompressedSensing",
    "ConstrainedConv2d",
    "ConstrainedLinear",
    "Downsample",
    "Factorized",
    "Inpaint",
    "Project",
    "Prox",
    "constrain",
    "factorize",
    "layers",
    "mask_adapters",
    "thin",
    "unconstrain",
]
