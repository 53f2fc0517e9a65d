"""Incremental peeling, the paper's decoder."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from recipe_codes.arrays import Blocks, Ints, Words
from recipe_codes.decoding.rules import mask_words
from recipe_codes.decoding.xor import ONE, bit, xor_sum
from recipe_common.jit import compiled, signed

PENDING, SOLVED = 0, 1


class Peeler(NamedTuple):
    masks: Words  # The unknown blocks of each pending equation.
    values: Blocks
    known: Words
    path: Blocks
    order: Ints  # Blocks in the order solved.
    counts: Ints


def new_peeler(blocks: int, max_equations: int) -> Peeler:
    width = mask_words(blocks)
    return Peeler(
        masks=np.zeros(max_equations * width, np.uint64),
        values=np.zeros(max_equations, np.uint16),
        known=np.zeros(width, np.uint64),
        path=np.zeros(blocks, np.uint16),
        order=np.zeros(blocks, np.int64),
        counts=np.zeros(2, np.int64),
    )


@compiled
def reset(peeler: Peeler) -> None:
    peeler.counts[PENDING] = peeler.counts[SOLVED] = 0
    for word in range(len(peeler.known)):
        peeler.known[word] = 0


@compiled
def _release(peeler: Peeler, equation: int) -> bool:
    """Solve the equation's block if it has just one left. False if it must wait."""
    width, block = len(peeler.known), -1
    for word in range(width):
        mask = peeler.masks[equation * width + word]
        if mask:
            if block >= 0 or mask & (mask - ONE):
                return False
            block = 64 * word + signed(trailing_zeros(mask))
    if block >= 0 and not peeler.known[block >> 6] & bit(block):
        peeler.known[block >> 6] |= bit(block)
        peeler.path[block] = peeler.values[equation]
        peeler.order[peeler.counts[SOLVED]] = block
        peeler.counts[SOLVED] += 1
    return True


@compiled
def peel(peeler: Peeler, xor_set: Words, value: int) -> bool:
    """Take one more equation, using `xor_set` up. True once every block is known."""
    width, slot, done = len(peeler.known), peeler.counts[PENDING], peeler.counts[SOLVED]
    for word in range(width):
        peeler.masks[slot * width + word] = xor_set[word] & ~peeler.known[word]
        xor_set[word] &= peeler.known[word]
    peeler.values[slot] = value ^ xor_sum(xor_set, 0, peeler.path)
    if not _release(peeler, slot):
        peeler.counts[PENDING] += 1
    while done < peeler.counts[SOLVED]:
        block = peeler.order[done]
        done += 1
        for equation in range(peeler.counts[PENDING]):
            place = equation * width + (block >> 6)
            if peeler.masks[place] & bit(block):
                peeler.masks[place] ^= bit(block)
                peeler.values[equation] ^= peeler.path[block]
                _release(peeler, equation)
    return done == len(peeler.path)
