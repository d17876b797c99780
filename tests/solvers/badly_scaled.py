"""Twenty badly scaled problems of Hock and Schittkowski, "Test examples for nonlinear programming codes".

Each is (f, x0, eq, ineq, lower, upper, optimum), with the published optimum. The functions take the coordinates one by
one, and an inequality is ≥ 0.
"""

import math

import torch
from torch import cos, exp, log, sin

INF = math.inf


def flows(a, b, c, d):
    return [
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
    ]


def dispatch(angle, optimum):
    return (
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        [0] * 4,
        flows,
        lambda a, b, c, d: [d - c + angle, c - d + angle],
        [0, 0, -angle, -angle],
        [1200, 1200, angle, angle],
        optimum,
    )


def ranges(*rows):
    return [side for value, low, high in rows for side in (value - low, high - value)]


def transformer(a, b, c, d, e, f):
    return a * d * (a + b + c), b * c * (a + 1.57 * b + d)


def hs93(*x):
    first, second = transformer(*x)
    return first * (0.0204 + 0.0607 * x[4] ** 2) + second * (0.0187 + 0.0437 * x[5] ** 2)


def hs93_limits(*x):
    first, second = transformer(*x)
    return [0.001 * math.prod(x) - 2.07, 1 - 0.00062 * first * x[4] ** 2 - 0.00058 * second * x[5] ** 2]


def hs95(a, b, c, d, e, f):
    return [
        17.1 * a + 38.2 * b + 204.2 * c + 212.3 * d + 623.4 * e + 1495.5 * f - 169 * a * c - 3580 * c * e
        - 3810 * d * e - 18500 * d * f - 24300 * e * f - 4.97,
        17.9 * a + 36.8 * b + 113.9 * c + 169.7 * d + 337.8 * e + 1385.2 * f - 139 * a * c - 2450 * d * e
        - 16600 * d * f - 17200 * e * f + 1.88,
        -273 * b - 70 * d - 819 * e + 26000 * d * e + 29.08,
        159.9 * a - 311 * b + 587 * d + 391 * e + 2198 * f - 14000 * a * f + 78.02,
    ]  # fmt: skip


THRUST, TIMES = [50, 50, 75, 75, 75, 100, 100], [25, 25, 50, 50, 50, 90, 90]


def hs99(*x):
    height = speed = 0
    for angle, thrust, time in zip(x, THRUST, TIMES, strict=True):
        rise = thrust * sin(angle) - 32
        height, speed = height + time * speed + time**2 / 2 * rise, speed + time * rise
    return [height - 1e5, speed - 1e3]


def posynomial(power, optimum):
    def cost(a, b, c, d, e, f, g):
        return (
            10 * a * d**2 * g**power / (b * f**3) + 15 * c * d / (a * b**2 * e * g**0.5)
            + 20 * b * f / (a**2 * d * e**2) + 25 * a**2 * b**2 * e**0.5 * g / (c * f**2)
        )  # fmt: skip

    def limits(a, b, c, d, e, f, g):
        return [
            1 - 0.5 * a**0.5 * g / (c * f**2) - 0.7 * a**3 * b * f * g**0.5 / c**2
            - 0.2 * c * f ** (2 / 3) * g**0.25 / (b * d**0.5),
            1 - 1.3 * b * f / (a**0.5 * c * e) - 0.8 * c * f**2 / (d * e)
            - 3.1 * b**0.5 * f ** (1 / 3) / (a * d**2 * e),
            1 - 2 * a * e * g ** (1 / 3) / (c**1.5 * f) - 0.1 * b * e / (c**0.5 * f * g**0.5) - b * c**0.5 * e / a
            - 0.65 * c * e * g / (b**2 * f),
            1 - 0.2 * b * e**0.5 * g ** (1 / 3) / (a**2 * d)
            - 0.3 * a**0.5 * b**2 * c * d ** (1 / 3) * g**0.25 / e ** (2 / 3)
            - 0.4 * c * e * g**0.75 / (a**3 * b**2) - 0.5 * d * g**0.5 / c**2,
            *ranges((cost(a, b, c, d, e, f, g), 100, 3000)),
        ]  # fmt: skip

    return cost, [6] * 7, None, limits, [0.1] * 6 + [0.01], [10] * 7, optimum


def hs104(a, b, c, d, e, f, g, h):
    return 0.4 * (a / g) ** 0.67 + 0.4 * (b / h) ** 0.67 + 10 - a - b


def hs107(a, b, c, d, e, f, g, h, i):
    k, m = 48.4 / 50.176 * math.sin(0.25), 48.4 / 50.176 * math.cos(0.25)
    y1, y2, y3, y4, y5, y6 = sin(h), cos(h), sin(i), cos(i), sin(h - i), cos(h - i)
    return [
        0.4 - a + 2 * k * e**2 - e * f * (m * y1 + k * y2) - e * g * (m * y3 + k * y4),
        0.4 - b + 2 * k * f**2 + e * f * (m * y1 - k * y2) + f * g * (m * y5 - k * y6),
        0.8 + 2 * k * g**2 + e * g * (m * y3 - k * y4) - f * g * (m * y5 + k * y6),
        0.2 - c + 2 * m * e**2 + e * f * (k * y1 - m * y2) + e * g * (k * y3 - m * y4),
        0.2 - d + 2 * m * f**2 - e * f * (k * y1 + m * y2) - f * g * (k * y5 + m * y6),
        -0.337 + 2 * m * g**2 - e * g * (k * y3 + m * y4) + f * g * (k * y5 - m * y6),
    ]


ENERGIES = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]


def gibbs(*x):
    return sum(v * (c + log(v / sum(x))) for v, c in zip(x, ENERGIES, strict=True))


def balances(a, b, c, d, e, f, g, h, i, j):
    return [a + 2 * b + 2 * c + f + j - 2, d + 2 * e + f + g - 1, c + g + h + 2 * i + j - 1]


def hs114(a, b, c, d, e, f, g, h, i, j):
    pairs = [
        (35.82 - 0.222 * j, i, 0.9),
        (-133 + 3 * g, j, 0.99),
        (1.12 * a + 0.13167 * a * h - 0.00667 * a * h**2, d, 0.99),
        (57.425 + 1.098 * h - 0.038 * h**2 + 0.325 * f, g, 0.99),
    ]
    return ranges(*((fit, share * v, v / share) for fit, v, share in pairs))


def hs116(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13):
    a, b, c, d, e, f = 0.002, 1.262626, 1.231059, 0.03475, 0.975, 0.00975
    return [
        x3 - x2,
        x2 - x1,
        1 - a * x7 + a * x8,
        *ranges((x11 + x12 + x13, 50, 250)),
        x13 - b * x10 + c * x3 * x10,
        x5 - d * x2 - e * x2 * x5 + f * x2**2,
        x6 - d * x3 - e * x3 * x6 + f * x3**2,
        x4 - d * x1 - e * x1 * x4 + f * x1**2,
        x12 - b * x9 + c * x2 * x9,
        x11 - b * x8 + c * x1 * x8,
        x5 * x7 - x1 * x8 - x4 * x7 + x4 * x8,
        1 - a * (x2 * x9 + x5 * x8 - x1 * x8 - x6 * x9) - x5 - x6,
        x2 * x9 - x3 * x10 - x6 * x9 - 500 * x2 + 500 * x6 + x2 * x10,
        x2 - 0.9 - a * (x2 * x10 - x3 * x10),
    ]


# fmt: off
PROBLEMS = {
    19: (lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], None,
         lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2], [13, 0], [100, 100],
         -6961.81388),
    62: (lambda a, b, c: -32.174 * (255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                                    + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
                                    + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
         [0.7, 0.2, 0.1], lambda a, b, c: [a + b + c - 1], None, [0] * 3, [1] * 3, -26272.51448),
    64: (lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, [1] * 3, None,
         lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], [1e-5] * 3, [INF] * 3, 6299.842428),
    72: (lambda *x: 1 + sum(x), [1] * 4, None,
         lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                             0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d],
         [0.001] * 4, [4e5, 3e5, 2e5, 1e5], 727.67937),
    74: dispatch(0.55, 5126.4981),
    75: dispatch(0.48, 5174.4129),
    83: (lambda a, b, c, d, e: 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141, [78, 33, 27, 27, 27],
         None, lambda a, b, c, d, e: ranges(
             (85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e, 0, 92),
             (80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2, 90, 110),
             (9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d, 20, 25)),
         [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.53867),
    84: (lambda a, b, c, d, e: 24345 + a * (8720288.849 - 150512.5253 * b + 156.6950325 * c - 476470.3222 * d
                                            - 729482.8271 * e),
         [2.52, 2, 37.5, 9.25, 6.8], None, lambda a, b, c, d, e: ranges(
             (a * (-145421.402 + 2931.1506 * b - 40.427932 * c + 5106.192 * d + 15711.36 * e), 0, 294000),
             (a * (-155011.1084 + 4360.53352 * b + 12.9492344 * c + 10236.884 * d + 13176.786 * e), 0, 294000),
             (a * (-326669.5104 + 7390.68412 * b - 27.8986976 * c + 16643.076 * d + 30988.146 * e), 0, 277200)),
         [0, 1.2, 20, 9, 6.5], [1000, 2.4, 60, 9.3, 7], -5280335.133),
    93: (hs93, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], None, hs93_limits, [0] * 6, [INF] * 6, 135.075961),
    95: (lambda a, b, c, d, e, f: 4.3 * a + 31.8 * b + 63.3 * c + 15.8 * d + 68.5 * e + 4.7 * f, [0] * 6, None, hs95,
         [0] * 6, [0.31, 0.046, 0.068, 0.042, 0.028, 0.0134], 0.015619514),
    99: (lambda *x: -sum(a * t * cos(v) for v, a, t in zip(x, THRUST, TIMES, strict=True)) ** 2, [0.5] * 7, hs99, None,
         [0] * 7, [1.58] * 7, -831079892),
    101: posynomial(-0.25, 1809.76476),
    102: posynomial(0.125, 911.880571),
    103: posynomial(0.5, 543.667958),
    104: (hs104, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], None, lambda a, b, c, d, e, f, g, h: [
              1 - 0.0588 * e * g - 0.1 * a, 1 - 0.0588 * f * h - 0.1 * a - 0.1 * b,
              1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * g / c**1.3,
              1 - 4 * d / f - 2 / (d**0.71 * f) - 0.0588 * h / d**1.3,
              *ranges((hs104(a, b, c, d, e, f, g, h), 1, 4.2))], [0.1] * 8, [10] * 8, 3.9511634396),
    107: (lambda *x: 3000 * x[0] + 1000 * x[0] ** 3 + 2000 * x[1] + 666.667 * x[1] ** 3,
          [0.8, 0.8, 0.2, 0.2, 1.0454, 1.0454, 1.0454, 0, 0], hs107, None,
          [0, 0, -INF, -INF, *[0.90909] * 3, -INF, -INF], [*[INF] * 4, *[1.0909] * 3, INF, INF], 5055.011803),
    111: (lambda *x: gibbs(*map(exp, x)), [-2.3] * 10, lambda *x: balances(*map(exp, x)), None, [-100] * 10, [100] * 10,
          -47.76109026),
    112: (gibbs, [0.1] * 10, balances, None, [1e-6] * 10, [INF] * 10, -47.76109026),
    114: (lambda *x: 5.04 * x[0] + 0.035 * x[1] + 10 * x[2] + 3.36 * x[4] - 0.063 * x[3] * x[6],
          [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
          lambda a, b, c, d, e, f, g, h, i, j: [1.22 * d - a - e, 98000 * c / (d * i + 1000 * c) - f, (b + e) / a - h],
          hs114, [1e-5] * 5 + [85, 90, 3, 1.2, 145], [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162], -1768.80696),
    116: (lambda *x: x[10] + x[11] + x[12], [0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150], None,
          hs116, [0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
          [1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150], 97.5875096),
}
# fmt: on


def problem(number, dtype=torch.float64):
    """f, x0, eq and ineq as `ialm` takes them, the lower and upper bounds, and the optimum."""
    f, x0, eq, ineq, lower, upper, optimum = PROBLEMS[number]
    equalities = eq and (lambda x: torch.stack(list(eq(*x))))
    inequalities = ineq and (lambda x: -torch.stack(list(ineq(*x))))
    x0, lower, upper = (torch.tensor(v, dtype=dtype) for v in (x0, lower, upper))
    return lambda x: f(*x), x0, equalities, inequalities, lower, upper, optimum


def with_bounds(ineq, lower, upper):
    """The inequalities, with the finite bounds as more of them."""
    return lambda x: torch.cat([ineq(x) if ineq else x[:0], (lower - x)[lower > -INF], (x - upper)[upper < INF]])
