"""Variable-sized storage in one array. Blocks go on the end, and the gaps are squeezed out now and then."""

from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Blocks, Ints, Words
from recipe_codes.jit import compiled, signed

TOP, LIVE = 0, 1
_SLACK_WORDS = 1 << 17


class Arena(NamedTuple):
    """Each block follows a word that holds its owner and size. Pages are touched only when used."""

    words: Words
    quarters: Blocks  # The same memory, as 16-bit values.
    starts: Ints  # By owner: the first word of its block, or 0.
    counts: Ints


def new_arena(size_bytes: int, owners: int) -> Arena:
    words = np.zeros(size_bytes // 8, np.uint64)
    return Arena(words, words.view(np.uint16), np.zeros(owners, np.int64), np.zeros(2, np.int64))


@compiled
def has_room(arena: Arena, size: int) -> bool:
    """An eighth stays free, so that each squeeze pays for itself."""
    return arena.counts[LIVE] + size + 2 <= len(arena.words) * 7 // 8


@compiled
def release(arena: Arena, owner: int) -> None:
    if arena.starts[owner]:
        arena.counts[LIVE] -= 1 + (signed(arena.words[arena.starts[owner] - 1]) & 0xFFFFFFFF)
        arena.starts[owner] = 0


@compiled
def _squeeze(arena: Arena) -> None:
    source = target = 0
    while source < arena.counts[TOP]:
        header = signed(arena.words[source])
        owner, size = header >> 32, 1 + (header & 0xFFFFFFFF)
        if arena.starts[owner] == source + 1:
            for word in range(size):
                arena.words[target + word] = arena.words[source + word]
            arena.starts[owner] = target + 1
            target += size
        source += size
    arena.counts[TOP] = target


@compiled
def allocate(arena: Arena, owner: int, size: int) -> None:
    """Replace the owner's block. Every other block may move."""
    release(arena, owner)
    if arena.counts[TOP] + size + 1 > min(len(arena.words), 3 * arena.counts[LIVE] // 2 + _SLACK_WORDS):
        _squeeze(arena)
    arena.words[arena.counts[TOP]] = owner << 32 | size
    arena.starts[owner] = arena.counts[TOP] + 1
    arena.counts[TOP] += size + 1
    arena.counts[LIVE] += size + 1
