"""Quadratic programming search over the invariant sequences."""

import math
from collections.abc import Mapping

import numpy as np

from recipe_codes.arrays import Floats, Objective
from recipe_codes.distributions import invariant, shifted_soliton, truncate
from recipe_codes.search.convex import minimise_on_simplex

_CORNERS = 72


def _corners(blocks: int) -> tuple[Floats, Floats]:
    """Corners of the feasible polytope as columns, and the mixture of them nearest to Shifted Soliton.

    Corner m has mu(d) proportional to 1/d up to m; the last is the point mass at `blocks`.
    Neighbours at high m hardly differ, so those are thinned out.
    """
    ends = np.unique(np.rint(np.geomspace(1, blocks - 1, _CORNERS)).astype(int))
    degree = np.arange(blocks + 1)[:, None]
    corners = ((degree >= 1) & (degree <= ends)) / np.maximum(degree, 1)
    corners = np.column_stack([corners / corners.sum(axis=0), degree == blocks])
    start = np.maximum(np.linalg.lstsq(corners, shifted_soliton(blocks)[-1])[0], 0)
    return corners, start / start.sum()


def qps(blocks: int, cost: Objective, weights: Mapping[int, float]) -> Floats:
    """The invariant sequence with the least cost, weighted over the block counts in `weights`."""
    if blocks == 1:
        return shifted_soliton(1)
    corners, start = _corners(blocks)
    terms = [(weight, truncate(corners, length)) for length, weight in weights.items()]

    def log_cost(mixture: Floats) -> tuple[float, Floats]:
        total, gradient = 0.0, np.zeros_like(mixture)
        for weight, basis in terms:
            value, slope = cost(basis @ mixture)
            total += weight * value
            gradient += weight * slope @ basis
        return math.log(total), gradient / total

    return invariant(corners @ minimise_on_simplex(log_cost, start, max_steps=200))
