"""The rs family: the path is a polynomial, the first block its leading coefficient."""

from recipe_codes.arrays import Blocks
from recipe_codes.decoding.rules import CONFLICT, NEW, REDUNDANT, Workspace
from recipe_codes.limits import PRIME
from recipe_common.jit import compiled


@compiled
def evaluate(path: Blocks, point: int) -> int:
    value = 0
    for block in path:
        value = (value * point + block) % PRIME
    return value


@compiled
def add_point(work: Workspace, rank: int, point: int, value: int) -> int:
    """Keep a value. The caller then appends a NEW point to `work.seen`."""
    for earlier in range(rank):
        if work.seen[earlier] == point:
            return REDUNDANT if work.values[earlier] == value else CONFLICT
    work.values[rank] = value
    return NEW if value < PRIME else CONFLICT


@compiled
def _expand(points: Blocks, newton: Blocks, path: Blocks) -> None:
    """From Newton's form to the coefficients, as many as `path` holds."""
    for length in range(len(path)):
        # path = path * (x - point) + coefficient
        term = len(path) - 1 - length
        path[length] = newton[term]
        for i in range(length, 0, -1):
            path[i] = (path[i] + (PRIME - points[term]) * path[i - 1]) % PRIME


@compiled
def interpolate(work: Workspace, inverses: Blocks) -> None:
    """Newton's method, into `work.candidate`. It uses the values up."""
    points, newton, count = work.seen, work.values, len(work.candidate)
    for order in range(1, count):
        for i in range(count - 1, order - 1, -1):
            gap = (PRIME + points[i] - points[i - order]) % PRIME
            newton[i] = (PRIME + newton[i] - newton[i - 1]) * inverses[gap] % PRIME
    _expand(points, newton, work.candidate)


@compiled
def newton_miss(work: Workspace, rank: int, point: int, value: int) -> tuple[int, int]:
    """By how much a value misses the polynomial in `work.newton`, and what to divide that by for its next term."""
    total, scale = 0, 1
    for term in range(rank):
        total = (total + scale * work.newton[term]) % PRIME
        scale = scale * (PRIME + point - work.seen[term]) % PRIME
    return (PRIME + value - total) % PRIME, scale


@compiled
def expand_newton(work: Workspace, rank: int, fragments: int) -> int:
    """Into the start of `work.candidate`. Returns its blocks: whole IDs, of which the first may begin with zeros."""
    while rank > 1 and not work.newton[rank - 1]:
        rank -= 1
    zeros = -rank % fragments
    for block in range(zeros):
        work.candidate[block] = 0
    _expand(work.seen, work.newton, work.candidate[zeros : zeros + rank])
    return zeros + rank
