"""Moreau's torch layer, on dense data."""

import os

import torch

os.environ.setdefault("RAYON_NUM_THREADS", str(torch.get_num_threads()))  # its own pool would take every core


def _pattern(matrix):
    """The nonzeros that any sample has, as a mask and as the two index arrays of CSR."""
    mask = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(0)
    offsets = torch.nn.functional.pad(mask.sum(1).cumsum(0), (1, 0))
    return mask, (offsets, mask.nonzero()[:, 1].contiguous())


def moreau_layer(Q, A, batch, solver="auto", **cones):
    """(Q, q, A, b) ↦ the minimizers of xᵀQx/2 + qᵀx with b − Ax in the cones, for matrices of these patterns."""
    import moreau
    from moreau.torch import Solver

    (of_Q, indices_of_Q), (of_A, indices_of_A) = _pattern(Q), _pattern(A)
    settings = moreau.Settings(solver=solver, device="cpu", batch_size=batch, enable_grad=True)
    built = Solver(A.shape[-1], A.shape[-2], *indices_of_Q, *indices_of_A, moreau.Cones(**cones), settings)

    def layer(Q, q, A, b):
        values = Q[..., of_Q], A[..., of_A]
        if max(Q.ndim, A.ndim) > 2:  # it takes both matrices shared, or neither
            values = [v.expand(batch, -1) for v in values]
        return built.solve(*values, q, b).x

    return layer
