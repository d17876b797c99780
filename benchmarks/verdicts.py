"""Verdicts on huge numbers.

Small random problems with a known answer, from `tests/solvers/extremes.py`, on seeds that nothing was developed on.
They have limits up to 1e30, costs up to 1e12, and redundant rows; a third are infeasible or unbounded. A verdict is
false if its status is wrong, its objective is off by over ten times `tol`, or its bound crosses the optimum. "Any
convex sets" has ten kinds of set, singular costs and mixed units, and Clarabel judges it. A gradient is false if it is
off by 1e-3 from finite differences. The one false draw over convex sets is an error of Clarabel's, which misses a ray.
"""

from benchmarks._harness import head, row
from tests.solvers import convex_draws
from tests.solvers.extremes import gradient_error, verdict

DRAWS = {"cvxpy_model": 2500, "sdp": 750, "quadratic_program": 750, "convex_program": 750, "linear_program": 6000}
FIRST_SEED, LATER_SEED = 100_000, 500_000  # the later ones are for families that have tests among the first


def run(options):
    yield head("Family", "Draws", "False", "Solved")
    for family, count in DRAWS.items():
        found = [verdict(family, FIRST_SEED + seed) for seed in range(options.pick(count, 3))]
        false, solved = (sum(getattr(own, name) for own in found) for name in ("is_false", "is_solved"))
        yield row(f"`{family}`", len(found), false, f"{solved / len(found):.1%}")
    found = list(filter(None, (convex_draws.verdict(LATER_SEED + seed) for seed in range(options.pick(2000, 3)))))
    false, solved = (sum(getattr(own, name) for own in found) for name in ("is_false", "is_solved"))
    yield row("`convex_program`, any convex sets", len(found), false, f"{solved / len(found):.1%}")
    for family in "quadratic_program", "convex_program":
        errors = [gradient_error(family, LATER_SEED + seed) for seed in range(options.pick(500, 3))]
        errors = [error for error in errors if error is not None]
        yield row(f"`{family}`, gradients", len(errors), sum(not error <= 1e-3 for error in errors), "")
