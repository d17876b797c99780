"""What a call would cost a device: operations launched, waits for their results, and the bytes of new tensors."""

import contextlib
import sys
import weakref
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

import torchprox as tp
from torchprox import _kernels

READS = {"item", "tolist", "cpu", "numpy", "equal", "allclose", "__float__", "__int__", "__bool__", "__index__"}
# The host needs the size of these results, or their status, before it can go on.
WAITING = {"nonzero", "masked_select", "_unique2", "unique_consecutive", "unique_dim", "bincount"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_local_scalar_dense", "lift_fresh"}


@contextlib.contextmanager
def as_on_a_device():
    """Turns off Numba's kernels, and every shortcut that reads a CPU tensor. Triton's run if it is interpreting."""
    with contextlib.ExitStack() as stack:
        if not _kernels.interprets:
            stack.enter_context(tp.use_kernels(False))
        for name, module in list(sys.modules.items()):
            if name.startswith("torchprox") and "on_host" in vars(module):
                stack.enter_context(mock.patch.object(module, "on_host", lambda x: False))
        yield


@contextlib.contextmanager
def around_launches(context):
    """Runs each of Triton's interpreted launches in `context()`, and hides the interpreter's own torch calls."""
    if not _kernels.interprets:
        yield
        return
    from triton.runtime.interpreter import GridExecutor

    def launch(executor, *args, run=GridExecutor.__call__, **kwargs):
        with context(), _disable_current_modes(), torch._C.DisableTorchFunction():
            return run(executor, *args, **kwargs)

    with mock.patch.object(GridExecutor, "__call__", launch):
        yield


def waits_in(name, args):
    """How often an operation makes the host wait. A mask as an index does, unless it only fills in one number."""
    if name not in INDEXING:
        return name in WAITING
    masks = sum(torch.is_tensor(index) and index.dtype == torch.bool for index in args[1])
    is_one_mask = masks == 1 and sum(index is not None for index in args[1]) == 1
    fills = name != "index" and is_one_mask and args[2].numel() == 1 and not any(args[3:4])
    return 0 if fills else masks


class _Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        in_torch = sys._getframe(1).f_globals["__name__"].startswith("torch.optim")  # its step counts are on the host
        self.count += getattr(function, "__name__", "") in READS and not in_torch
        return function(*args, **kwargs or {})


class Counts(TorchDispatchMode):
    """Counts `operations` other than views, `reads`, and the `live` bytes of new tensors, with their `peak`."""

    operations = live = peak = 0

    def __enter__(self):
        self._stack, self._known = contextlib.ExitStack(), set()
        self._reads = self._stack.enter_context(_Reads())
        self._stack.enter_context(around_launches(self._launching))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._stack.close()

    @contextlib.contextmanager
    def _launching(self):
        self.operations += 1
        yield

    @property
    def reads(self):
        return self._reads.count

    def _free(self, key, size):
        self._known.discard(key)
        self.live -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        reads, result, name = self._reads.count, function(*args, **kwargs or {}), function.overloadpacket.__name__
        # A function mode sees nothing of a backward pass.
        is_unseen = name in ("_local_scalar_dense", "equal") and torch._C._current_graph_task_id() != -1
        self._reads.count = reads + waits_in(name, args) + is_unseen
        self.operations += not function.is_view and name not in FREE
        old = {id(storage) for storage in storages((args, kwargs))}
        for storage in storages(result):
            if id(storage) not in old and id(storage) not in self._known:
                self._known.add(id(storage))
                self.live += storage.nbytes()
                weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.live)
        return result


def storages(nest):
    return [t.untyped_storage() for t in tree_leaves(nest) if torch.is_tensor(t) and t.layout == torch.strided]
