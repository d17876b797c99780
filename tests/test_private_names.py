"""Each private name of torch that the package needs, so that a release of torch that changes one fails here."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from torchprox._core import private


def test_no_other_file_names_one():
    names = re.compile(
        r"\btorch(\.\w+)*\._[a-zA-Z]|from torch(\.\w+)* import _|\._(version|modules|parameters|buffers)\b"
    )
    paths = set(Path(private.__file__).parents[1].rglob("*.py")) - {Path(private.__file__)}
    assert not [path for path in paths if names.search(path.read_text())]


def test_tensors():
    x = torch.ones(2)
    before = private.edit_count(x)
    private.grouped("mul_")([x], 3.0)
    assert x.tolist() == [3, 3] and private.edit_count(x) > before
    assert private.is_fake(FakeTensorMode().from_tensor(x)) and not private.is_fake(x)
    assert not private.is_flattened(x)
    assert private.tree_leaves(private.tree_map_only(torch.Tensor, len, {"a": [x, "b"]})) == [2, "b"]


def test_transforms():
    seen, x = [], torch.ones(2, requires_grad=True)

    def note(v):
        with private.outside_transforms():
            seen.append(float(torch.func.debug_unwrap(v).detach().sum()))
        seen.append(private.transformed())
        return v

    torch.vmap(note)(x)
    x.register_hook(lambda grad: seen.append(private.is_batch_of_gradients(grad)))
    torch.autograd.grad(2 * x, x, torch.eye(2), is_grads_batched=True)
    assert seen == [2.0, True, True] and not private.transformed()


def test_dispatch():
    seen = []

    class Watch(private.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **kwargs or {})

    x = torch.ones(1)
    with Watch():
        x.neg()
    assert seen == [torch.ops.aten.neg.default]


def test_the_compiler():
    class Flag(nn.Module):
        def forward(self, x):
            return x + private.is_exporting()

    x = torch.zeros(())
    assert (Flag()(x), torch.export.export(Flag(), (x,)).module()(x)) == (0, 1)
    private.fix_size(torch.zeros(2, 2), 1)
    with private.compiling_for_all_sizes("test"), pytest.raises(private.compiler_error()):
        torch.compile(lambda x: private.never_compiled(torch.neg)(x), backend="eager", fullgraph=True)(x)


def test_the_call_of_a_module():
    layer = nn.Identity()
    setattr(layer, private.CALL_WITH_HOOKS, torch.neg)
    assert layer(torch.ones(())) == -1
    assert private.is_compiled_wrapper(torch.compile(layer, backend="eager")) and not private.is_compiled_wrapper(layer)


def test_the_int4_product():
    codes, rows = torch.arange(16 * 32).view(16, 32) % 15, torch.linspace(-1, 1, 32)[None]
    scales_and_offsets = torch.tensor([0.5, 1.0]).expand(1, 16, 2).contiguous()
    found = private.int4_product(rows, private.pack_int4(codes), 32, scales_and_offsets)
    assert_close(found, rows @ (0.5 * (codes - 8) + 1).T, atol=1e-4, rtol=0)


def test_modules():
    norm = nn.BatchNorm1d(2)
    norm.register_forward_pre_hook(print), norm.register_forward_hook(repr)
    assert list(private.child_table(nn.Sequential(norm, norm))) == ["0", "1"]
    assert [next(iter(table)) for table in private.tensor_tables(norm)] == ["weight", "running_mean"]
    assert [list(table.values()) for table in private.hook_tables(norm)] == [[print], [repr]]


def test_optimizers():
    optimizer = torch.optim.SGD([nn.Parameter(torch.zeros(1))])
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.step()
    optimizer.register_step_pre_hook(print)
    assert list(private.optimizer_hooks(optimizer, "step_pre")) == [print]
    assert not private.has_patched_step(optimizer)
    own = {name for name in vars(optimizer) if not private.is_added_by_torch(name)}
    assert {"state", "param_groups"} <= own and not {name for name in own if "hook" in name or name == "step"}
    optimizer.step = lambda: None
    assert private.has_patched_step(optimizer)
