"""Every operator of the registry on the device, beside the CPU in float64."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torchprox as tp
from tests.operators.registry import CASES, relaxed

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("name", CASES)
def test_the_prox_and_its_gradient(name, device, device_dtype):
    case, op = CASES[name], relaxed(copy.deepcopy(CASES[name].op), device_dtype)
    x, pull = torch.randn(2, *case.shape).to(device_dtype)
    points = [x.to(device, copy=True), x.double().clone()]
    for point in points:
        point.requires_grad_(not case.searches)  # a search has no gradient
    found = op.prox(points[0], 0.7)
    with tp.use_kernels(False):
        exact = op.prox(points[1], 0.7)
    assert found.dtype == device_dtype and found.device.type == device.type
    assert not isinstance(op, tp.sets.Set) or op.contains(found.detach())

    eps = max(torch.finfo(device_dtype).eps, 1e-7 if device_dtype == torch.float64 else 2e-5 if case.closed else 3e-4)
    size = float(x.double().norm() + exact.detach().norm())
    if case.searches:  # another dtype has other scales to choose from, and may end at another point as near
        assert (found.cpu() - x.double()).norm() <= 1.1 * (exact - x).norm() + eps * size
        return
    assert_close(found.cpu().double(), exact, rtol=0, atol=eps * size)
    slopes = [torch.autograd.grad(y, point, pull.to(y))[0] for y, point in zip((found, exact), points, strict=True)]
    assert_close(slopes[0].cpu().double(), slopes[1], rtol=0, atol=max(10 * eps, 1e-5) * float(pull.double().norm()))
