"""The paper's estimate of the packets that peeling needs (its appendix on QPS), with its gradient."""

from functools import lru_cache

import numpy as np
from scipy.special import comb

from recipe_codes.arrays import Floats


@lru_cache(maxsize=32)
def release_matrix(blocks: int) -> Floats:
    """Entry [j, d]: the chance that a degree-d codeword yields one given block as the j-th is peeled off.

    Row 0 holds the codewords that need no peeling.
    """
    peeled, degree = np.ogrid[:blocks, : blocks + 1]
    ways = comb(peeled - 1, degree - 2)
    ways[0, 1] = 1
    return ways / comb(blocks, degree)


def mean_field(mu: Floats, second_order: bool) -> tuple[float, Floats]:
    blocks = len(mu) - 1
    unknown = np.arange(blocks, 0, -1)
    per_block = release_matrix(blocks)
    to_release = per_block * unknown[:, None]
    to_succeed = per_block.cumsum(axis=0) * unknown[:, None]
    release, success = to_release @ mu, np.maximum(to_succeed @ mu, 1e-12)

    # Unclamped, a surplus at one step would pay for another, and the optimum would never decode.
    total = 0.0
    waits = []
    for j in range(blocks):
        ready, slope = total * release[j], 1.0
        if second_order:
            ready = min(ready, unknown[j])  # The correction turns downward beyond this.
            ready, slope = ready - ready**2 / (2 * unknown[j]), 1 - ready / unknown[j]
        if ready < 1:
            wait = (1 - ready) / success[j]
            waits.append((j, total, wait, slope))
            total += wait

    by_release, by_success, by_total = np.zeros(blocks), np.zeros(blocks), 1.0
    for j, before, wait, slope in reversed(waits):
        by_release[j] = -by_total * slope * before / success[j]
        by_success[j] = -by_total * wait / success[j]
        by_total *= 1 - slope * release[j] / success[j]
    return total, by_release @ to_release + by_success @ to_succeed
