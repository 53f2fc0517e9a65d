"""The mixing step from which the packet hash and every draw are built. `hash.h` is its twin in C."""

import numpy as np

from recipe_codes.arrays import Word
from recipe_common.jit import compiled, signed

MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@compiled
def absorb(state: Word, word: Word) -> Word:
    product = (np.uint64(state) ^ np.uint64(word)) * MULTIPLIER
    return product ^ (product >> np.uint64(32))


@compiled
def pick(packet_hash: Word, count: int) -> int:
    """A number below `count`, from the upper half of the hash."""
    return signed((packet_hash >> np.uint64(32)) * np.uint64(count) >> np.uint64(32))


@compiled
def draw(packet_hash: Word, block: int) -> int:
    """The paper's h(i, pkt), as 31 bits."""
    return signed(absorb(absorb(packet_hash, block), 0) >> np.uint64(33))
