"""The action vector sample table: sampling it from an APA, and packing it."""

import numpy as np

from recipe_codes.arrays import Bytes
from recipe_codes.xdd import DRAW_BITS, Apa

SKIP, ADD, REPLACE = 0, 1, 2
ACTIONS_PER_BYTE = 4
_SHIFTS: Bytes = np.array([0, 2, 4, 6], np.uint8)


def sample_avst(apa: Apa, rows: int, seed: int) -> Bytes:
    """Run RECIPE-d `rows` times. The result is indexed by block, then row."""
    rng = np.random.default_rng(seed)
    thresholds = apa.thresholds()[1:]
    table = np.empty((len(thresholds), rows), np.uint8)
    degree = np.zeros(rows, np.intp)
    for actions, bounds in zip(table, thresholds, strict=True):
        draw = rng.integers(1 << DRAW_BITS, size=rows)
        actions[:] = np.select([draw < bounds[degree, 0], draw < bounds[degree, 1]], [ADD, REPLACE], SKIP)
        degree = np.where(actions == REPLACE, 1, degree + (actions == ADD))
    return table


def packed_width(rows: int) -> int:
    return -(-rows // ACTIONS_PER_BYTE)


def pack_avst(table: Bytes) -> Bytes:
    """Two bits an action, the lowest row in the lowest bits, each block starting on a byte."""
    padded = np.pad(table, ((0, 0), (0, -table.shape[1] % ACTIONS_PER_BYTE)))
    return np.bitwise_or.reduce(padded.reshape(len(table), -1, ACTIONS_PER_BYTE) << _SHIFTS, axis=2)


def unpack_avst(packed: Bytes, rows: int) -> Bytes:
    actions = packed[:, :, None] >> _SHIFTS & np.uint8(3)
    return actions.reshape(len(packed), -1)[:, :rows]


def actions_in_row(packed: Bytes, row: int) -> Bytes:
    """By block."""
    return packed[:, row // ACTIONS_PER_BYTE] >> _SHIFTS[row % ACTIONS_PER_BYTE] & np.uint8(3)
