"""Optimal control problems on n intervals, each as (f, x0, eq, ineq, lower, upper, the continuous optimum)."""

import math

import torch


def _trapezoid(states, rates, h):
    return (states.diff() - h / 2 * (rates[:, 1:] + rates[:, :-1])).flatten()


def _bounds(rows, n, extra=()):
    ends = torch.tensor(rows, dtype=torch.float64).repeat_interleave(n + 1, 0)
    return torch.cat([ends, torch.tensor(extra, dtype=torch.float64).view(-1, 2)]).T.contiguous()


FREE = -math.inf, math.inf


def bryson_denham(n):
    """Turn a mass round with the least effort, within a distance of 1/9. The optimum is 4/(9l)."""

    def dynamics(z):
        x, v, _ = z = z.view(3, n + 1)
        return torch.cat([_trapezoid(z[:2], z[1:], 1 / n), torch.stack([x[0], v[0] - 1, x[-1], v[-1] + 1])])

    def effort(z):
        return torch.trapezoid(z.view(3, n + 1)[2].square(), dx=1 / n) / 2

    start = torch.zeros(3 * (n + 1), dtype=torch.float64)
    return effort, start, dynamics, lambda z: z[: n + 1] - 1 / 9, *_bounds([FREE] * 3, n), 4.0


def van_der_pol(n):
    """Bring the oscillator to rest with a bounded force, while its speed stays above −0.4."""

    def dynamics(z):
        x, v, u = z = z.view(3, n + 1)
        rates = torch.stack([v, (1 - x**2) * v - x + u])
        return torch.cat([_trapezoid(z[:2], rates, 5 / n), torch.stack([x[0] - 1, v[0]])])

    def cost(z):
        return torch.trapezoid(z.view(3, n + 1).square().sum(0), dx=5 / n)

    start = torch.zeros(3 * (n + 1), dtype=torch.float64)
    return cost, start, dynamics, lambda z: -0.4 - z.view(3, -1)[1], *_bounds([FREE, FREE, (-0.3, 1)], n), 2.9537


def steering(n):
    """Steer a particle of constant thrust to a height and a speed in the least time, as in the COPS set of Dolan,
    Moré and Munson. The time is a variable, so the Jacobian has a full column."""

    def dynamics(z):
        _, y, vx, vy, u = states = z[:-1].view(5, n + 1)
        rates = torch.stack([vx, vy, 100 * u.cos(), 100 * u.sin()])
        ends = torch.stack([y[-1] - 5, vx[-1] - 45, vy[-1]])
        return torch.cat([_trapezoid(states[:4], rates, z[-1] / n), states[:4, 0], ends])

    ramp = torch.linspace(0, 1, n + 1, dtype=torch.float64)
    start = torch.cat([0 * ramp, 5 * ramp, 45 * ramp, 0 * ramp, 0 * ramp, ramp[-1:]])
    bounds = _bounds([*[FREE] * 4, (-math.pi / 2, math.pi / 2)], n, [(0, math.inf)])
    return lambda z: z[-1], start, dynamics, None, *bounds, 0.554571


PROBLEMS = {f.__name__: f for f in (bryson_denham, van_der_pol, steering)}
