"""A layer of a map in closed form exports, and takes another batch afterwards."""

import re

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchprox as tp
from tests.operators.registry import CASES

CLOSED = [name for name, case in CASES.items() if case.closed]
DECOMPOSES = re.compile("PSD|Spectra|Nuclear|Fantope|Rank|Stiefel|LeastSquares")
QUICK = ["Simplex", "L1Ball", "L2Ball", "Box", "L1", "Sparse", "Halfspace"]


def layer_and_inputs(name):
    case = CASES[name]
    return nn.Sequential(tp.nn.Prox(case.op, 0.5)), *torch.randn(2, *[4] * case.batched, *case.shape)


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CLOSED])
def test_an_exported_layer_needs_only_torch(name):
    layer, x, other = layer_and_inputs(name)
    program = torch.export.export(layer, (x,))
    assert "torchprox" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}
    assert_close(program.module()(other), layer(other), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [n for n in CLOSED if not DECOMPOSES.search(n)])
def test_onnx(name):
    pytest.importorskip("onnxscript")
    from onnx.reference import ReferenceEvaluator

    layer, x, other = layer_and_inputs(name)
    graph = ReferenceEvaluator(torch.onnx.export(layer.eval(), (x,), input_names=["x"], verbose=False).model_proto)
    assert_close(torch.tensor(graph.run(None, {"x": other.numpy()})[0]), layer(other), atol=1e-4, rtol=1e-4)
