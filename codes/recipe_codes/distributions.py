"""XDDs and XDD sequences with a closed form."""

import math

import numpy as np

from recipe_codes.arrays import Floats
from recipe_codes.xdd import empty_sequence

PINT_SHARE = 0.75


def truncate(mu: Floats, blocks: int) -> Floats:
    """The XDD of an invariant sequence after `blocks`: all higher degrees fold into the top one."""
    return np.concatenate([mu[:blocks], mu[blocks:].sum(axis=0, keepdims=True)])


def invariant(mu: Floats) -> Floats:
    """The invariant sequence that ends in `mu`."""
    xdd = empty_sequence(len(mu) - 1)
    for hop in range(1, len(mu)):
        xdd[hop, : hop + 1] = truncate(mu, hop)
    return xdd


def shifted_soliton(blocks: int) -> Floats:
    degree = np.arange(1, blocks)
    return invariant(np.concatenate([[0], 1 / (degree * (degree + 1)), [1 / blocks]]))


def binomial(blocks: int, p: float) -> Floats:
    return np.array([math.comb(blocks, d) * p**d * (1 - p) ** (blocks - d) for d in range(blocks + 1)])


def pint_xdd(blocks: int, share: float, p: float) -> Floats:
    """Reservoir sampling for `share` of the packets; in the rest each block is added with chance `p`."""
    mu = (1 - share) * binomial(blocks, p)
    mu[1] += share
    return mu


def pint(blocks: int, share: float, p: float) -> Floats:
    xdd = empty_sequence(blocks)
    for hop in range(1, blocks + 1):
        xdd[hop, : hop + 1] = pint_xdd(hop, share, p)
    return xdd


def pint_default_p(blocks: int) -> float:
    """log log K / log K, held at its value for K = 4 below that, where the formula falls to zero."""
    log = math.log2(max(blocks, 4))
    return math.log2(log) / log


def reservoir(blocks: int) -> Floats:
    return pint(blocks, share=1, p=0)


def dense(blocks: int) -> Floats:
    """Every non-empty XOR set equally likely."""
    xdd = empty_sequence(blocks)
    for hop in range(1, blocks + 1):
        xdd[hop, 1 : hop + 1] = [math.comb(hop, d) / (2**hop - 1) for d in range(1, hop + 1)]
    return xdd


def robust_soliton(blocks: int, spike: int, weight: float) -> Floats:
    """Luby's distribution, by the place of its spike (k/R) and the weight there (ln(R/delta))."""
    degree = np.arange(1, blocks + 1)
    mu = np.concatenate([[0, 1 / blocks], 1 / (degree[1:] * degree[:-1])])
    mu[1:spike] += 1 / (spike * degree[: spike - 1])
    mu[spike] += weight / spike
    return mu / mu.sum()
