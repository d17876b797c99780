"""What a call would cost a device: operations launched, values read back, and the bytes of new tensors."""

import contextlib
import sys
import weakref
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchprox as tp

READS = {"item", "tolist", "cpu", "numpy", "equal", "nonzero", "__float__", "__int__", "__bool__", "__index__"}
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_local_scalar_dense", "lift_fresh"}


@contextlib.contextmanager
def as_on_a_device():
    """Turns off the kernels, and every shortcut that reads a CPU tensor."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(tp.use_kernels(False))
        for name, module in list(sys.modules.items()):
            if name.startswith("torchprox") and "on_host" in vars(module):
                stack.enter_context(mock.patch.object(module, "on_host", lambda x: False))
        yield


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
        self._reads, self._known = _Reads().__enter__(), set()
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._reads.__exit__(*error)

    @property
    def reads(self):
        return self._reads.count

    def _free(self, key, size):
        self._known.discard(key)
        self.live -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        reads, result = self._reads.count, function(*args, **kwargs or {})
        self._reads.count = reads
        self.operations += not function.is_view and function.overloadpacket.__name__ not in FREE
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
