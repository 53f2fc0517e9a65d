"""The rs family: the path is a polynomial, the first block its leading coefficient."""

from recipe_codes.arrays import Blocks
from recipe_codes.decoding.rules import CONFLICT, NEW, REDUNDANT, Workspace
from recipe_codes.jit import compiled
from recipe_codes.limits import PRIME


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
def interpolate(work: Workspace, inverses: Blocks) -> None:
    """Newton's method, into `work.candidate`. It uses the values up."""
    points, newton, path = work.seen, work.values, work.candidate
    count = len(path)
    for order in range(1, count):
        for i in range(count - 1, order - 1, -1):
            gap = (PRIME + points[i] - points[i - order]) % PRIME
            newton[i] = (PRIME + newton[i] - newton[i - 1]) * inverses[gap] % PRIME
    for length in range(count):
        # path = path * (x - point) + coefficient
        term = count - 1 - length
        path[length] = newton[term]
        for i in range(length, 0, -1):
            path[i] = (path[i] + (PRIME - points[term]) * path[i - 1]) % PRIME
