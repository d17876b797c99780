"""The passes over weights w = S(z), their latent weights z and their gradients g.

S(z) = z √(1 − (T/|z|)³) above the threshold T, and 0 below. It is continuous, so a weight enters and leaves the model
without a jolt, and it soon meets z, so large weights are not biased as by soft thresholding.

Each pass takes matrices. The threshold `cut` is one number, one for each entry, or one for each four. `fours` then
says where those lie in a row: "adjacent", or "apart" by a quarter of its length.
"""

import torch
from torch import Tensor

from torchprox._core.fusion import Pass
from torchprox._core.points import promote, work_dtype

NEWTON_STEPS = 4  # for the inverse of S, whose start is within 7% of the root
# Units in the last place by which (w/z)² may be off though nobody has touched w: of the type that it is stored in, and
# of the one that it computes in, in which a compiled kernel divides only roughly.
STORAGE_SLACK, WORK_SLACK = 4, 16


def _spread(cut: Tensor, z: Tensor, fours: str | None) -> Tensor:
    """Thresholds that broadcast to `z`, in the type that it computes in."""
    cut = cut.to(work_dtype(z.dtype))
    if fours == "adjacent":
        return cut.repeat_interleave(4, 1)
    return cut.repeat(1, 4) if fours == "apart" else cut


def _is_pruned(w: Tensor, z: Tensor, cut: Tensor, fours: str | None) -> Tensor:
    """The two tests agree. The first takes the least arithmetic, and the second spares a fused pass reading w."""
    if fours or not torch.compiler.is_compiling():
        return w == 0
    return promote(z).abs() <= _spread(cut, z, None)


def _unshrunk(w: Tensor, cut: Tensor) -> Tensor:
    """The z with S(z) = w, and 0 for 0. With r = √(w² + T²), u = |z| / r solves u³ − (w/r)² u − (T/r)³ = 0."""
    radius = (w * w + cut * cut).sqrt()
    linear, constant = (w / radius) ** 2, (cut / radius) ** 3
    u = torch.ones_like(radius)
    for _ in range(NEWTON_STEPS):
        u = (2 * u**3 + constant) / (3 * u**2 - linear)
    z = w.sign() * radius * u
    return z.where(z.abs() < torch.inf, w)  # the threshold may stem from latent weights that a NaN has spoiled


def adopted(w: Tensor, z: Tensor, cut: Tensor, fours: str | None) -> Tensor:
    """z, changed to match w wherever the user has changed that."""
    shown, latent, cut = promote(w), promote(z), _spread(cut, z, fours)
    # The test is on squares, since the root would magnify rounding near the threshold.
    share = shown / latent
    error = share * share.abs() - (1 - (cut / latent.abs()) ** 3)
    slack = STORAGE_SLACK * torch.finfo(z.dtype).eps + WORK_SLACK * torch.finfo(latent.dtype).eps
    is_kept_as_shown = error.abs() <= slack
    matches = torch.where(latent.abs() <= cut, shown == 0, is_kept_as_shown)
    return torch.where(matches, latent, _unshrunk(shown, cut)).to(z.dtype)


def _squares(x: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return promote(x).square().sum(1)
    return torch.linalg.vector_norm(x, dim=1, dtype=work_dtype(x.dtype)).square()  # it stores no squares


@Pass
def survey(w: Tensor, z: Tensor, cut: Tensor, fours: str | None, g: Tensor, with_latent: bool) -> Tensor:
    """For each row ‖g‖², and over its pruned entries ‖g‖², ⟨g, z⟩ and ‖z‖². The last two only `with_latent`."""
    pruned = _is_pruned(w, z, cut, fours)
    outside = g.where(pruned, 0.0)
    sums = [_squares(g), _squares(outside)]
    if with_latent:
        sums += [(promote(outside) * z).sum(1), _squares(z.where(pruned, 0.0))]
    return torch.stack(sums)


@Pass
def adopt(w: Tensor, z: Tensor, cut: Tensor, fours: str | None) -> None:
    """z ← `adopted`."""
    z.copy_(adopted(w, z, cut, fours))


@Pass
def weigh(
    w: Tensor, z: Tensor, cut: Tensor, fours: str | None, g: Tensor, kept: Tensor, pruned: Tensor, adopts: bool
) -> Tensor:
    """g times `kept` or `pruned`, entry by entry. Then z ← `adopted` if it `adopts`, and w ← z."""
    factors = torch.where(_is_pruned(w, z, cut, fours), _spread(pruned, z, None), _spread(kept, z, None))
    weighed = factors.mul_(g).to(g.dtype)
    if adopts:
        z.copy_(adopted(w, z, cut, fours))
    w.copy_(z)
    return weighed


def lengthened(w: Tensor, z: Tensor, back: Tensor | None) -> Tensor:
    """The hidden w, moved the share `back` of the way to where its step began. A negative share lengthens the step."""
    return w if back is None else w.lerp(z, back.to(w.dtype))


@Pass
def count_above(w: Tensor, z: Tensor, back: Tensor | None, probes: Tensor, scale: Tensor) -> Tensor:
    """For each of four probes and each row, how many of the scores `scale` |z| exceed it after the step."""
    sizes = promote(lengthened(w, z, back)).abs()
    limits = [_spread(probes[i] / scale, z, None) for i in range(4)]
    return torch.stack([(sizes > limit).sum(1, dtype=sizes.dtype) for limit in limits])


def _quarters(x: Tensor, fours: str) -> tuple[Tensor, ...]:
    """The first entries of the fours, the second, and so on."""
    return x.unflatten(1, (-1, 4)).unbind(2) if fours == "adjacent" else x.unflatten(1, (4, -1)).unbind(1)


@Pass
def find_thirds(w: Tensor, z: Tensor, back: Tensor | None, cut: Tensor, fours: str, level: Tensor) -> None:
    """cut ← `level` times the third largest magnitude of each four after the step."""
    a, b, c, d = _quarters(lengthened(w, z, back).abs(), fours)
    larger_loser = torch.maximum(a.minimum(b), c.minimum(d))
    smaller_winner = torch.minimum(a.maximum(b), c.maximum(d))
    cut.copy_(promote(larger_loser.minimum(smaller_winner)) * _spread(level, z, None))


@Pass
def show(w: Tensor, z: Tensor, cut: Tensor, fours: str | None, back: Tensor | None, decay: Tensor | None) -> None:
    """z ← the hidden w after its step, times `decay` where it is pruned, and w ← S of that."""
    moved, cut = promote(lengthened(w, z, back)), _spread(cut, z, fours)
    size = moved.abs()
    pruned = size <= cut
    z.copy_(moved if decay is None else torch.where(pruned, moved * decay, moved))
    shrunk = (1 - (cut / size).pow_(3)).sqrt_().mul_(moved)
    w.copy_(shrunk.masked_fill_(pruned, 0))
