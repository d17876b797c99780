"""Every solver and problem on the device, beside the CPU in float64."""

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchprox as tp
from tests.calls import CALLS

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.many_launches,
    pytest.mark.filterwarnings("ignore::torchprox.ConvergenceWarning"),
]

TOLERANCES = {torch.float64: 1e-4, torch.float32: 2e-3, torch.bfloat16: 0.05}


def value(result):
    return float(torch.as_tensor(result.objective, dtype=torch.float64).sum())


@pytest.mark.parametrize("name", CALLS)
def test_the_objective_is_that_of_the_cpu(name, device, device_dtype):
    result = CALLS[name](lambda a: torch.tensor(a).to(device, device_dtype))
    assert all(part.device.type == device.type for part in tree_leaves(result.x))
    with tp.use_kernels(False):
        expected = CALLS[name](lambda a: torch.tensor(a).to(device_dtype).double())
    tolerance = TOLERANCES[device_dtype]
    assert value(result) == pytest.approx(value(expected), rel=tolerance, abs=tolerance / 20)
