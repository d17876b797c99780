"""Problems of Hock and Schittkowski, "Test examples for nonlinear programming codes", with their published optima.

Each is (f, x0, eq, ineq, optimum). The functions take the coordinates one by one, and an inequality is ≥ 0.
"""

import math

import torch
from torch import cos, log, sin

R2 = math.sqrt(2)


def within(values, low, high):
    return [v - low for v in values] + [high - v for v in values]


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# fmt: off
PROBLEMS = {
    1: (rosenbrock, [-2, 1], None, lambda a, b: [b + 1.5], 0),
    6: (lambda a, b: (1 - a) ** 2, [-1.2, 1], lambda a, b: [10 * (b - a**2)], None, 0),
    7: (lambda a, b: log(1 + a**2) - b, [2, 2], lambda a, b: [(1 + a**2) ** 2 + b**2 - 4], None, -math.sqrt(3)),
    9: (lambda a, b: sin(math.pi * a / 12) * cos(math.pi * b / 16), [0, 0], lambda a, b: [4 * a - 3 * b], None, -0.5),
    10: (lambda a, b: a - b, [-10, 10], None, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1], -1),
    11: (lambda a, b: (a - 5) ** 2 + b**2 - 25, [4.9, 0.1], None, lambda a, b: [b - a**2], -8.498464223),
    12: (lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [0, 0], None, lambda a, b: [25 - 4 * a**2 - b**2], -30),
    14: (lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], lambda a, b: [a - 2 * b + 1],
         lambda a, b: [1 - a**2 / 4 - b**2], 9 - 2.875 * math.sqrt(7)),
    18: (lambda a, b: a**2 / 100 + b**2, [2, 2], None,
         lambda a, b: [a * b - 25, a**2 + b**2 - 25, *within([a], 2, 50), *within([b], 0, 50)], 5),
    21: (lambda a, b: a**2 / 100 + b**2 - 100, [-1, -1], None,
         lambda a, b: [10 * a - b - 10, *within([a], 2, 50), *within([b], -50, 50)], -99.96),
    22: (lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], None, lambda a, b: [2 - a - b, b - a**2], 1),
    26: (lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], lambda a, b, c: [(1 + b**2) * a + c**4 - 3], None,
         0),
    27: (lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2, [2, 2, 2], lambda a, b, c: [a + c**2 + 1], None, 0.04),
    28: (lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, [-4, 1, 1], lambda a, b, c: [a + 2 * b + 3 * c - 1], None, 0),
    29: (lambda a, b, c: -a * b * c, [1, 1, 1], None, lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2], -16 * R2),
    35: (lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c, [0.5] * 3,
         None, lambda a, b, c: [3 - a - b - 2 * c, a, b, c], 1 / 9),
    37: (lambda a, b, c: -a * b * c, [10] * 3, None,
         lambda a, b, c: [*within([a + 2 * b + 2 * c], 0, 72), *within([a, b, c], 0, 42)], -3456),
    39: (lambda a, b, c, d: -a, [2] * 4, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2], None, -1),
    40: (lambda a, b, c, d: -a * b * c * d, [0.8] * 4, lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
         None, -0.25),
    43: (lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [0] * 4, None,
         lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                             10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                             5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d], -44),
    48: (lambda a, b, c, d, e: (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2, [3, 5, -3, 2, -2],
         lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3], None, 0),
    61: (lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, [0] * 3,
         lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], None, -143.6461422),
    63: (lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [2] * 3,
         lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], lambda *x: x, 961.7151721),
    65: (lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0], None,
         lambda a, b, c: [48 - a**2 - b**2 - c**2, *within([a, b], -4.5, 4.5), *within([c], -5, 5)], 0.9535288567),
    71: (lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], lambda *x: [sum(v**2 for v in x) - 40],
         lambda *x: [math.prod(x) - 25, *within(x, 1, 5)], 17.0140173),
    77: (lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, [2] * 5,
         lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2], None, 0.24150513),
    78: (lambda *x: math.prod(x), [-2, 1.5, 2, -1, -1],
         lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1], None,
         -2.91970041),
    79: (lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4, [2] * 5,
         lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a * e - 2], None,
         0.0787768209),
    100: (lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
          + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, [1, 2, 0, 4, 0, 1, 1], None,
          lambda a, b, c, d, e, f, g: [127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                                       282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                                       196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                                       -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g], 680.6300573),
    106: (lambda *x: x[0] + x[1] + x[2], [5000, 5000, 5000, 200, 350, 150, 225, 425], None,
          lambda a, b, c, d, e, f, g, h: [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                                          a * f - 833.33252 * d - 100 * a + 83333.333,
                                          b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e,
                                          *within([a], 100, 1e4), *within([b, c], 1e3, 1e4),
                                          *within([d, e, f, g, h], 10, 1e3)], 7049.24802),
}
# fmt: on


def problem(number):
    """f, x0, eq and ineq as `ialm` takes them, and the optimum."""
    f, x0, eq, ineq, optimum = PROBLEMS[number]
    equalities = eq and (lambda x: torch.stack(list(eq(*x))))
    inequalities = ineq and (lambda x: -torch.stack(list(ineq(*x))))
    return lambda x: f(*x), torch.tensor(x0, dtype=torch.float64), equalities, inequalities, optimum
