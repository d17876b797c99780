"""Each scheduler of diffusers is followed rightly or refused, on a model that is exact for Gaussian pixels.

The model reads its input, its time and its target by the scheduler's own methods, wherever that has them.
"""

import itertools
import warnings

import pytest
import torch

from torchprox.priors import Diffusion

pytestmark = pytest.mark.slow
VARIANCE = 0.25
OPTIONS = [{}, {"use_flow_sigmas": True}, {"timestep_type": "continuous"}, {"use_karras_sigmas": True}, {"shift": 3.0}]
PREDICTIONS = None, "epsilon", "v_prediction", "sample", "flow_prediction"


def schedulers():
    diffusers = pytest.importorskip("diffusers")
    names = [name for name in dir(diffusers.schedulers) if name.endswith("Scheduler") and "Flax" not in name]
    for name, options, prediction in itertools.product(names, OPTIONS, PREDICTIONS):
        try:
            yield getattr(diffusers.schedulers, name)(
                **options, **({"prediction_type": prediction} if prediction else {})
            )
        except (TypeError, ValueError, ImportError):
            continue


def exact_model(scheduler):
    config, name = scheduler.config, type(scheduler).__name__
    is_flow = name.startswith("FlowMatch") or config.get("use_flow_sigmas")
    prediction = config.get("prediction_type", "flow_prediction" if is_flow else "epsilon")

    def model(x, t):
        t = t.double().view(-1, 1, 1, 1)
        if name == "ScoreSdeVeScheduler":
            return -x / (VARIANCE + t**2)
        if hasattr(scheduler, "precondition_outputs"):
            sigmas = torch.logspace(-3, 2, 200_001).double()
            sigma = sigmas[(scheduler.precondition_noise(sigmas) - t.flatten()[0]).abs().argmin()]
            noisy = x / scheduler.precondition_inputs(torch.ones_like(x), sigma)
            at_zero, at_one = (scheduler.precondition_outputs(noisy, 0 * x + k, sigma) for k in (0, 1))
            return (noisy * VARIANCE / (VARIANCE + sigma**2) - at_zero) / (at_one - at_zero)
        if is_flow:
            sigma = t / config.num_train_timesteps
            alpha = 1 - sigma
        else:
            is_continuous = config.get("timestep_type") == "continuous" and prediction == "v_prediction"
            signal = 1 / (1 + (8 * t).exp()) if is_continuous else scheduler.alphas_cumprod[t.long()].double()
            alpha, sigma = signal.sqrt(), (1 - signal).sqrt()
        clean = alpha * VARIANCE / (alpha**2 * VARIANCE + sigma**2) * x
        noise = (x - alpha * clean) / sigma
        targets = {"epsilon": noise, "sample": clean, "v_prediction": alpha * noise - sigma * clean}
        return targets.get(prediction, noise - clean)

    return model


def test_every_scheduler_is_right_or_refused():
    followed, x = set(), torch.full((1, 1, 4, 4), 0.9, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore"):
        for scheduler in schedulers():
            try:
                prior = Diffusion(exact_model(scheduler), scheduler)
            except (TypeError, ValueError):
                continue
            assert float(prior(x, 0.1).mean()) == pytest.approx(0.5 + 0.4 * VARIANCE / (VARIANCE + 0.04), abs=3e-3), (
                scheduler
            )
            followed.add(type(scheduler).__name__)
    assert {f"{name}Scheduler" for name in ("DDPM", "EDMEuler", "FlowMatchEulerDiscrete", "ScoreSdeVe")} <= followed


def test_a_score_model_of_pixels_from_0_to_1():
    scheduler = pytest.importorskip("diffusers").ScoreSdeVeScheduler()
    prior = Diffusion(lambda x, t: (0.5 - x) / (0.04 + t.view(-1, 1, 1, 1) ** 2), scheduler)
    assert float(prior(torch.full((1, 1, 4, 4), 0.9), 0.1).mean()) == pytest.approx(0.5 + 0.4 * 0.8, abs=1e-4)
