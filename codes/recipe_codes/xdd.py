"""XDD sequences, the feasibility theorem, and the APA that realises a feasible sequence.

A sequence is a square array: `xdd[i, d]` is the chance that a codeword has degree d after block i.
Degree 0, the empty XOR set, is not in the paper. It lets PINT be a sequence like any other.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recipe_codes.arrays import Floats
from recipe_common.errors import RecipeError

DRAW_BITS = 31  # One short of 32, so that a probability of 1 fits a threshold.


class InfeasibleError(RecipeError):
    """The sequence breaks the feasibility theorem at `hop` and `degree`."""

    def __init__(self, hop: int, degree: int, available: float, needed: float) -> None:
        super().__init__(
            f"not RECIPE-feasible at hop {hop}, degree {degree}: hop {hop} needs "
            f"mu_{hop - 1}({degree}) >= {needed:.6g}, but it is {available:.6g}; raise it, "
            f"or move mass away from degrees {degree} and {degree + 1} at hop {hop}"
        )
        self.hop = hop
        self.degree = degree


class Apa(NamedTuple):
    """Action probabilities by block and incoming degree. Replace takes what is left."""

    add: Floats
    skip: Floats

    @property
    def replace(self) -> Floats:
        return np.maximum(1 - self.add - self.skip, 0)

    def thresholds(self) -> NDArray[np.uint32]:
        """For each block and degree: a draw below the first means Add, else below the second Replace."""
        bounds = np.stack([self.add, np.maximum(self.add, 1 - self.skip)], axis=-1)
        return np.rint(bounds * 2.0**DRAW_BITS).astype(np.uint32)


def empty_sequence(blocks: int) -> Floats:
    xdd = np.zeros((blocks + 1, blocks + 1))
    xdd[0, 0] = 1
    return xdd


def _inflow(mu: Floats, hop: int) -> tuple[Floats, Floats]:
    """The mass that `hop` must Add to and Skip at each incoming degree, to leave the XDD `mu`."""
    degree = np.arange(hop)
    added = mu[1 : hop + 1] * (degree + 1) / hop
    added[0] = 0  # Adding to the empty set is Replace.
    return added, mu[:hop] * (hop - degree) / hop


def least_before(mu: Floats, hop: int) -> Floats:
    """The theorem's lower bound on the XDD of the hop before `hop`, for degrees 0 to hop - 1."""
    added, skipped = _inflow(mu, hop)
    return added + skipped


def check_feasible(xdd: Floats, tolerance: float = 1e-9) -> None:
    for hop in range(1, len(xdd)):
        mu = xdd[hop]
        if not (mu >= 0).all() or not (mu <= 1 + tolerance).all() or mu[hop + 1 :].any():
            raise RecipeError(f"hop {hop}: give a probability from 0 to 1 for each degree up to {hop}")
        if abs(mu.sum() - 1) > tolerance * hop:
            raise RecipeError(f"hop {hop}: the probabilities add up to {mu.sum():.6g}; make them add up to 1")
        needed = least_before(mu, hop)
        short = np.flatnonzero(needed > xdd[hop - 1, :hop] + tolerance)
        if short.size:
            degree = int(short[0])
            raise InfeasibleError(hop, degree, xdd[hop - 1, degree], needed[degree])


def nearest_feasible(xdd: Floats) -> Floats:
    """For a sequence that rounding has pushed just over the theorem's bound, which the best codes meet exactly."""
    mended = xdd.copy()
    for hop in range(len(xdd) - 1, 1, -1):
        needed = least_before(mended[hop], hop)
        spare = np.maximum(mended[hop - 1, :hop] - needed, 0)
        mended[hop - 1, :hop] = needed + (spare * (1 - needed.sum()) / spare.sum() if spare.any() else 0)
    return mended


def apa_from_xdd(xdd: Floats) -> Apa:
    add, skip = np.zeros_like(xdd), np.zeros_like(xdd)
    for hop in range(1, len(xdd)):
        added, skipped = _inflow(xdd[hop], hop)
        # The maximum absorbs rounding where the theorem's bound is tight.
        arriving = np.maximum(xdd[hop - 1, :hop], added + skipped)
        np.divide(added, arriving, out=add[hop, :hop], where=arriving > 0)
        np.divide(skipped, arriving, out=skip[hop, :hop], where=arriving > 0)
    return Apa(add, skip)


def xdd_from_apa(apa: Apa) -> Floats:
    xdd = empty_sequence(len(apa.add) - 1)
    replace = apa.replace
    for hop in range(1, len(xdd)):
        before = xdd[hop - 1]
        xdd[hop] = before * apa.skip[hop]
        xdd[hop, 1:] += (before * apa.add[hop])[:-1]
        xdd[hop, 1] += (before * replace[hop]).sum()
    return xdd
