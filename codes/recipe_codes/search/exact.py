"""The exact cost of peeling, with its gradient.

Let codewords arrive as a Poisson process of rate 1. Each peeled block then reveals every
still-hidden block independently, so the hidden count is a Markov chain, and peeling fails if
it runs out of revealed blocks. The mean time to finish equals the mean number of packets.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaln

from recipe_codes.arrays import Floats
from recipe_codes.search.meanfield import release_matrix
from recipe_common.jit import compiled, entry_point

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_NEGLIGIBLE = 1e-13


@compiled
def _binomial_window(count: int, rate: float, log_factorial: Floats, out: Floats) -> tuple[int, int]:
    """Fill `out` where it matters with the chances that n of `count` blocks are hit at `rate`."""
    p = -math.expm1(-rate)
    reach = 7 * math.sqrt(count * p * (1 - p)) + 6
    low, high = max(0, int(count * p - reach)), min(count, int(count * p + reach))
    ways = log_factorial[count] - log_factorial[low] - log_factorial[count - low]
    out[low] = math.exp(ways + low * math.log(p) - (count - low) * rate)
    odds = math.expm1(rate)
    for hit in range(low, high):
        out[hit + 1] = out[hit] * odds * (count - hit) / (hit + 1)
    return low, high


@entry_point
def _success(rates: Floats, log_factorial: Floats, chances: Floats, spare: Floats, gradient: Floats) -> float:
    """The chance that peeling finishes; `chances[j + 1, u]` becomes that of u hidden after step j."""
    blocks = len(rates)
    window, value, earlier = spare[0], spare[1], spare[2]
    chances[0, blocks] = 1
    for j in range(blocks):
        for hidden in range(blocks - j + 1):
            if chances[j, hidden] > _NEGLIGIBLE:
                low, high = _binomial_window(hidden, rates[j], log_factorial, window)
                for hit in range(low, high + 1):
                    chances[j + 1, hidden - hit] += chances[j, hidden] * window[hit]

    value[0] = 1
    for j in range(blocks - 1, -1, -1):
        value[blocks - j] = 0  # Nothing is left to peel.
        for hidden in range(1, blocks - j + 1):
            gradient[j] += chances[j + 1, hidden] * hidden * (value[hidden - 1] - value[hidden])
        for hidden in range(blocks - j + 1):
            earlier[hidden] = value[hidden]
            if chances[j, hidden] > _NEGLIGIBLE:
                low, high = _binomial_window(hidden, rates[j], log_factorial, window)
                earlier[hidden] = 0
                for hit in range(low, high + 1):
                    earlier[hidden] += window[hit] * value[hidden - hit]
        value, earlier = earlier, value
    return chances[blocks, 0]


def failure(mu: Floats, time: float) -> tuple[float, Floats]:
    """The chance that peeling is unfinished at `time`."""
    blocks = len(mu) - 1
    matrix = release_matrix(blocks)
    rates = np.clip(time * (matrix @ mu), 1e-12, 40)
    side = blocks + 1
    by_rate = np.zeros(blocks)
    log_factorial = gammaln(np.arange(side) + 1.0)
    success = _success(rates, log_factorial, np.zeros((side, side)), np.zeros((3, side)), by_rate)
    return 1 - success, -time * by_rate @ matrix


def exact_mean(mu: Floats) -> tuple[float, Floats]:
    blocks = len(mu) - 1
    earliest = max(0, blocks - 3 * math.sqrt(blocks))  # Success before this is too rare to count.
    scale = 0.4 * blocks + 4 * math.sqrt(blocks)
    total, gradient = earliest, np.zeros_like(mu)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        chance, slope = failure(mu, earliest + scale * (1 + node) / (1 - node))
        width = weight * 2 * scale / (1 - node) ** 2
        if chance > 1e-7:  # Below this it is rounding, which the wide last nodes would magnify.
            total += width * chance
            gradient += width * slope
    return total, gradient


def _failure_after(mu: Floats, packets: float) -> tuple[float, Floats]:
    """Failure after a fixed number of packets: take out the blur of the Poisson count, to second order."""
    step = math.sqrt(packets) / 2
    (before, by_before), (at, by_at), (after, by_after) = (failure(mu, packets + shift) for shift in (-step, 0, step))
    return 5 * at - 2 * (before + after), 5 * by_at - 2 * (by_before + by_after)


def exact_p99(mu: Floats) -> tuple[float, Floats]:
    """The number of packets, as a real number, after which 99% of flows are decoded."""
    blocks = len(mu) - 1
    latest = 100.0 * blocks
    if failure(mu, latest)[0] > 0.01:
        return latest, np.zeros_like(mu)
    packets = brentq(lambda n: _failure_after(mu, n)[0] - 0.01, blocks / 2, latest, xtol=1e-7)
    chance, slope = _failure_after(mu, packets)
    fall = (chance - _failure_after(mu, packets + 1e-2)[0]) / 1e-2
    return packets, slope / fall
