"""Whole models: fitting them to a budget without training, making them smaller and quicker, and shipping them."""

from torchprox.compress._codes import Codes, codes
from torchprox.compress._files.export import export
from torchprox.compress._files.saving import load, save
from torchprox.compress._one_shot.call import one_shot
from torchprox.compress._one_shot.report import Report
from torchprox.compress._quantized_linear import QuantizedLinear
from torchprox.compress._shrink.call import shrink
from torchprox.compress._shrink.channels import channels
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.sets import Quantized

__all__ = [
    "Codes",
    "Quantized",
    "QuantizedLinear",
    "Report",
    "SparseLinear",
    "SparsePlusLowRankLinear",
    "channels",
    "codes",
    "export",
    "load",
    "one_shot",
    "save",
    "shrink",
]
