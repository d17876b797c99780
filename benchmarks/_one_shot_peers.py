"""One-shot methods, each written from its paper. A rule maps a weight (outputs, inputs) and XᵀX to the new weight."""

import torch

from torchprox._weights.layers import swap_axes, swapped_groups

BLOCK, DAMPING = 128, 0.01  # those of SparseGPT and GPTQ


def _dropped(scores, pattern, by_row=False):
    """`pattern` is a density, or (n, m)."""
    if isinstance(pattern, tuple):
        groups, keep = scores.reshape(-1, pattern[1]), pattern[0]
    else:
        groups = scores if by_row else scores.reshape(1, -1)
        keep = round(pattern * groups.shape[1])
    return (
        torch.ones_like(groups, dtype=torch.bool)
        .scatter_(1, groups.topk(keep, sorted=False)[1], False)
        .view(scores.shape)
    )


def magnitude(pattern):
    return lambda w, gram: w.masked_fill(_dropped(w.abs(), pattern), 0)


def wanda(pattern):
    """Sun, Liu, Bair and Kolter, "A simple and effective pruning approach for large language models"."""
    return lambda w, gram: w.masked_fill(_dropped(w.abs() * gram.diag().sqrt(), pattern, by_row=True), 0)


def _sweep(w, gram, choose):
    """Fix one column after another, and let the later ones make up for it. Columns are rows here, for speed."""
    gram = gram + DAMPING * gram.diag().mean() * torch.eye(len(gram))
    root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    w = w.T.contiguous()
    for start in range(0, len(w), BLOCK):
        end = min(start + BLOCK, len(w))
        errors = torch.empty_like(w[start:end])
        for j in range(start, end):
            new = choose(w, j, root.diagonal())
            errors[j - start] = (w[j] - new) / root[j, j]
            w[j + 1 : end].addr_(root[j, j + 1 : end], errors[j - start], alpha=-1)
            w[j] = new
        w[end:] -= root[start:end, end:].T @ errors
    return w.T


def sparsegpt(pattern):
    """Frantar and Alistarh, "SparseGPT: massive language models can be accurately pruned in one-shot"."""
    span, masks = pattern[1] if isinstance(pattern, tuple) else BLOCK, [None]

    def choose(w, j, pivots):
        if j % span == 0:
            masks[0] = _dropped((w[j : j + span].T / pivots[j : j + span]).abs().contiguous(), pattern)
        return w[j].masked_fill(masks[0][:, j % span], 0)

    return lambda w, gram: _sweep(w, gram, choose)


def gptq(bits, group=None):
    """Frantar, Ashkboos, Hoefler and Alistarh, "GPTQ", with its later options: columns by falling activation, and the
    clipping of each row's or group's grid that has the least error."""

    def rule(w, gram):
        length = group or w.shape[1]
        groups = w.reshape(len(w), -1, length).permute(2, 1, 0)
        top, low, high = 2**bits - 1, groups.amin(0).clamp(max=0), groups.amax(0).clamp(min=0)

        def rounded(v, clip, at=...):
            scale = (clip * (high[at] - low[at]) / top).clamp(min=1e-30)
            zero = (-clip * low[at] / scale).round()
            return scale * (((v / scale).round() + zero).clamp(0, top) - zero)

        clips, order = torch.linspace(0.4, 1, 13), gram.diag().argsort(descending=True)
        best = clips[torch.stack([(rounded(groups, c) - groups).abs().pow(2.4).sum(0) for c in clips]).argmin(0)]
        homes = (order // length).tolist()
        swept = _sweep(w[:, order], gram[order][:, order], lambda w, j, _: rounded(w[j], best[homes[j]], homes[j]))
        return swept[:, order.argsort()]

    return rule


def whitened_svd(rank):
    """Wang, Zheng, Wan and Zhang, "SVD-LLM". `rank` is a function of the shape."""

    def rule(w, gram):
        shifted = gram.double() + 1e-6 * gram.diag().mean() * torch.eye(len(gram))
        root, failed = torch.linalg.cholesky_ex(shifted)
        if failed:  # too few inputs, and their rounding
            root = torch.linalg.cholesky(shifted - torch.linalg.eigvalsh(gram.double())[0] * torch.eye(len(gram)))
        axes = torch.linalg.svd(w @ root.float(), full_matrices=False)[0][:, : rank(w.shape)]
        return axes @ (axes.T @ w)

    return rule


class _Caught(Exception):
    pass


@torch.no_grad()
def compress_blocks(model, blocks, batches, rule):
    """The papers' loop: each block's layers get the Gram matrices of one pass, and its new outputs go to the next."""
    inputs, grams = [], {}

    def catch(_, args, kwargs):
        inputs.append((args, kwargs))
        raise _Caught

    def gather(layer, args):
        x = args[0]
        if isinstance(layer, torch.nn.Conv2d):  # inputs last, so that 2:4 runs along them
            x = torch.nn.functional.unfold(x, layer.kernel_size, layer.dilation, layer.padding, layer.stride)
            x = x.unflatten(1, (layer.in_channels, -1)).permute(0, 3, 2, 1).flatten(2)
        grams[layer] = grams.get(layer, 0) + x.flatten(0, -2).T @ x.flatten(0, -2)

    with blocks[0].register_forward_pre_hook(catch, with_kwargs=True):
        for batch in batches:
            try:
                model(**batch) if isinstance(batch, dict) else model(batch)
            except _Caught:
                continue
    for block in blocks:
        hooks = [
            m.register_forward_pre_hook(gather) for m in block.modules() if getattr(m, "weight", torch.ones(1)).ndim > 1
        ]
        for args, kwargs in inputs:
            block(*args, **kwargs)
        for hook in hooks:
            hook.remove()
        while grams:
            layer, gram = grams.popitem()
            weight = swap_axes(layer.weight, swapped_groups(layer)).movedim(1, -1)
            weight.copy_(rule(weight.flatten(1), gram).reshape(weight.shape))
        if block is not blocks[-1]:
            inputs = [((block(*args, **kwargs), *args[1:]), kwargs) for args, kwargs in inputs]
