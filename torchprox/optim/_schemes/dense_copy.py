"""The passes over a weight w = S(z) and its dense copy z, by a kernel where one applies.

S(z) = z √(1 − (T/z)⁴) above the threshold T, and 0 below. It is continuous, so a weight enters and leaves the model
without a jolt, and it soon meets z, so large weights are not biased as by soft thresholding.
"""

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._checks import Scalar
from torchprox._parameters.shards import joined, local
from torchprox._points import promote


def _fused(*tensors: Tensor) -> bool:
    return all(_kernels.accepts(t) and t.is_contiguous() for t in tensors)


def thirds(z: Tensor, dim: int, factor: float) -> Tensor:
    """For each entry, `factor` times the third largest magnitude of its four along `dim`."""
    dim %= z.ndim
    if dim == z.ndim - 1 and _fused(z):
        return _kernels.run("shrink.thirds", z, factor)
    fours = promote(z).abs().unflatten(dim, (-1, 4))
    a, b, c, d = (fours.narrow(dim + 1, i, 1) for i in range(4))
    third = torch.minimum(a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d)))
    return (factor * third).expand(fours.shape).reshape(z.shape)


def shrunk(z: Tensor, threshold: Scalar) -> Tensor:
    """S(z)."""
    size = promote(z).abs()
    return torch.where(size <= threshold, 0.0, z * (1 - (threshold / size).square().square()).sqrt()).to(z.dtype)


def unshrunk(w: Tensor, threshold: Scalar) -> Tensor:
    """The z with S(z) = w, and 0 for 0: z² = w²/2 + √(w⁴/4 + T⁴)."""
    half = promote(w).square() / 2
    return (w.sign() * (half + half.hypot(torch.zeros_like(half) + threshold**2)).sqrt()).to(w.dtype)


def show(w: Tensor, z: Tensor, threshold: Scalar, factor: Scalar) -> None:
    """z ← w, times `factor` where it is pruned, and w ← S(w)."""
    if _fused(w, z):
        _kernels.run("shrink.show", w, z, threshold, float(factor))
        torch.autograd.graph.increment_version(w)
    else:
        z.copy_(torch.where(promote(w).abs() <= threshold, w * factor, w))
        w.copy_(shrunk(w, threshold))


def adopt_edits(w: Tensor, z: Tensor, threshold: Scalar) -> None:
    """Where the user has changed w, change z to match."""
    if _fused(w, z) and not _kernels.run("shrink.differs", w, z, threshold):
        return
    z.copy_(torch.where(w == shrunk(z, threshold), z, unshrunk(w, threshold)))


def sums(g: Tensor, z: Tensor, threshold: Scalar) -> Tensor:
    """‖g‖² over the kept entries, then ‖g‖², ⟨g, z⟩ and ‖z‖² over the pruned ones."""
    if _fused(g, z):
        return _kernels.run("shrink.sums", g, z, threshold)
    pruned = promote(z).abs() <= threshold
    outside, small = g * pruned, promote(z) * pruned
    return torch.stack([t.sum() for t in ((g - outside).square(), outside.square(), outside * small, small.square())])


def weigh(g: Tensor, z: Tensor, threshold: Scalar, kept: Scalar, pruned: Scalar) -> Tensor:
    """g, times `kept` or `pruned` entry by entry. `z` is this rank's part of the copy."""
    part = local(g)
    if _fused(part, z):
        return joined(_kernels.run("shrink.weigh", part, z, threshold, float(kept), float(pruned)), g)
    return joined(torch.where(promote(z).abs() <= threshold, part * pruned, part * kept), g)
