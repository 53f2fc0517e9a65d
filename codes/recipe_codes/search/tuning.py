"""Tuning the two-parameter distributions for one path length."""

import math

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from recipe_codes.arrays import Floats, Objective
from recipe_codes.distributions import pint_xdd, robust_soliton
from recipe_codes.search.exact import exact_mean


def tune_pint(blocks: int) -> tuple[float, float]:
    """The reservoir share and XOR probability with the least mean under peeling."""

    def cost(point: Floats) -> float:
        return exact_mean(pint_xdd(blocks, point[0], math.exp(point[1])))[0]

    start = [0.5, math.log(min(0.9, 8 / blocks))]
    best = minimize(cost, start, method="Nelder-Mead", bounds=[(0.01, 1), (-7, 0)], options={"fatol": 1e-2})
    return round(float(best.x[0]), 4), round(math.exp(best.x[1]), 4)


def tune_robust_soliton(blocks: int, cost: Objective) -> tuple[int, float]:
    """The place and weight of the spike with the least cost."""

    def best_at(spike: int) -> tuple[float, int, float]:
        best = minimize_scalar(
            lambda weight: cost(robust_soliton(blocks, spike, weight))[0],
            bounds=(0, 12),
            options={"xatol": 0.05},
        )
        return best.fun, spike, round(float(best.x), 3)

    spikes = np.unique(np.rint(np.geomspace(min(2, blocks), blocks, 24)).astype(int))
    return min(best_at(int(spike)) for spike in spikes)[1:]
