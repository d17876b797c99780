"""deepinv's plug-and-play and diffusion methods, on any linear operator and any denoiser."""

import deepinv
import torch


class Denoiser(deepinv.models.Denoiser):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, x, sigma, **_):
        return self.call(x.float(), torch.as_tensor(sigma).flatten()[0]).to(x.dtype)


def physics(operator, like, noise):
    adjoint = torch.func.vjp(operator, like)[1]
    model = deepinv.physics.GaussianNoise(noise)
    return deepinv.physics.LinearPhysics(
        lambda x, **_: operator(x.float()).to(x.dtype),
        lambda y, **_: adjoint(y.float())[0].to(y.dtype),
        noise_model=model,
    )


def dpir(call, y, operator, like, noise, evaluations):
    """With its own schedule, stretched to this many steps. It starts from grey, which fills holes better than zeros."""
    levels = torch.logspace(*torch.tensor([49 / 255, noise]).log10(), max(evaluations, 2))
    settings = {"stepsize": (levels / max(0.01, noise)) ** 2 / 0.23, "g_param": levels}
    grey = torch.full_like(like, 0.5)
    method = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(Denoiser(call)),
        data_fidelity=deepinv.optim.L2(),
        params_algo=settings,
        max_iter=len(levels),
        early_stop=False,
        custom_init=lambda *_: {"est": (grey, grey)},
    )
    with torch.no_grad():
        return method(y, physics(operator, like, noise)).clamp(0, 1)


def diffpir(call, y, operator, like, noise, evaluations):
    method = deepinv.sampling.DiffPIR(Denoiser(call), deepinv.optim.L2(), noise, evaluations, device=y.device)
    return method(y, physics(operator, like, noise)).clamp(0, 1)


def dps(call, y, operator, like, noise, evaluations):
    method = deepinv.sampling.DPS(Denoiser(call), num_steps=evaluations, device=y.device, dtype=torch.float32)
    return method(y, physics(operator, like, noise), x_init=like.shape).detach().clamp(0, 1)
