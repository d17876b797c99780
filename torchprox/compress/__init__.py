"""Whole models: fitting them to a budget without training, making them smaller and quicker, and compact files."""

from torchprox.compress._channels import channels
from torchprox.compress._files import load, save
from torchprox.compress._one_shot import one_shot
from torchprox.compress._report import Report
from torchprox.compress._shrink import shrink
from torchprox.compress._sparse_linear import SparseLinear
from torchprox.sets import Quantized

__all__ = ["Quantized", "Report", "SparseLinear", "channels", "load", "one_shot", "save", "shrink"]
