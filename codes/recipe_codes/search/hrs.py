"""Heuristic reversed search: from a good last XDD, choose each earlier one greedily."""

import numpy as np

from recipe_codes.arrays import Floats
from recipe_codes.search.exact import exact_mean
from recipe_codes.xdd import empty_sequence, least_before

_PORTIONS = 6


def hrs(last: Floats) -> Floats:
    blocks = len(last) - 1
    xdd = empty_sequence(blocks)
    xdd[blocks] = last
    for hop in range(blocks, 1, -1):
        xdd[hop - 1, :hop] = _best_above(least_before(xdd[hop], hop))
    return xdd


def _best_above(floor: Floats) -> Floats:
    """The feasible XDDs are `floor` plus a little free mass: give each portion where it helps most."""
    portion = max(1 - floor.sum(), 0) / _PORTIONS
    mu = floor.copy()
    for _ in range(_PORTIONS):
        gradient = exact_mean(mu)[1]
        mu[1 + np.argmin(gradient[1:])] += portion
    return mu
