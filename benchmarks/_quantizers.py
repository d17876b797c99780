"""A straight-through estimator and torchao's PARQ, the peers of the low-bit benchmark, as methods of `Runs`."""

import torch
from _common import matrices
from torchao.prototype.parq.optim import ProxPARQ, QuantOptimizer
from torchao.prototype.parq.quant import LSBQuantizer, UnifQuantizer


def binary(z):
    return z.sign() * z.abs().mean(1, keepdim=True)


def ternary(z):
    """Li, Zhang and Liu, "Ternary weight networks"."""
    kept = z.abs() > 0.7 * z.abs().mean(1, keepdim=True)
    return z.sign() * kept * (z.abs() * kept).sum(1, keepdim=True) / kept.sum(1, keepdim=True)


def uniform(bits):
    """Each row's range in equal steps, with a zero point."""

    def rounded(z):
        low, high = z.amin(1, keepdim=True).clamp(max=0), z.amax(1, keepdim=True).clamp(min=0)
        scale = (high - low) / (2**bits - 1)
        lowest = (low / scale).round()
        return (z / scale).round().clamp(lowest, lowest + 2**bits - 1) * scale

    return rounded


def straight_through(rounded):
    """The optimizer moves latent weights by the gradient at their rounded values."""

    def method(model, inner, steps):
        weights = matrices(model)
        latents = [w.detach().clone() for w in weights]

        @torch.no_grad()
        def hide(*_):
            torch._foreach_copy_(weights, latents)

        @torch.no_grad()
        def show(*_):
            for w, z in zip(weights, latents, strict=True):
                w.copy_(rounded(z.copy_(w)))

        show()
        inner.register_step_pre_hook(hide)
        inner.register_step_post_hook(show)
        return inner

    return method


def parq(bits, quantizer):
    """With a grid for each row, annealed over 80% of the run. 0 bits is its name for ternary weights."""

    def method(model, inner, steps):
        (group,) = inner.param_groups
        inner.param_groups.append(group | {"params": [p for p in group["params"] if p.ndim < 2]})
        group.update(params=matrices(model), quant_bits=bits)
        return QuantOptimizer(inner, quantizer(), ProxPARQ(0, round(0.8 * steps)), quant_per_channel=True)

    return method


# For each width, the straight-through estimator and the variants of PARQ.
PEERS = {
    "Binary": (straight_through(binary), [parq(1, LSBQuantizer)]),
    "Ternary": (straight_through(ternary), [parq(0, LSBQuantizer)]),
    "2 bits": (straight_through(uniform(2)), [parq(2, LSBQuantizer), parq(2, UnifQuantizer)]),
    "4 bits": (straight_through(uniform(4)), [parq(4, LSBQuantizer), parq(4, UnifQuantizer)]),
}
