"""Events as compiled code leaves them for Python to collect."""

from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Blocks, Ints, Record, Records
from recipe_codes.jit import compiled

# The first four are events. The last two tell the sink which flows to sample.
DECODED, CONFIRMED, CHANGED, INCOMPLETE, SAMPLE, UNSAMPLE = range(6)
TOO_FEW, IDENTICAL, DISAGREE, TOO_LONG, EVICTED = range(5)
UNKNOWN = -1

NOTICES, BLOCKS = 0, 1
_CAPACITY = 4096
_MOST_PER_PACKET = 4
_MOST_BLOCKS_PER_PACKET = _MOST_PER_PACKET * 2 * 255 * 4  # Two paths of any length, with the widest IDs.

NOTICE = np.dtype(
    [
        ("key", "u8", 5),
        ("time", "i8"),
        ("packets", "i8"),
        ("start", "i4"),  # In `Outbox.blocks`: the path, then any previous path.
        ("blocks", "i2"),
        ("previous_blocks", "i2"),
        ("type", "u1"),
        ("why", "u1"),  # The evidence, or for INCOMPLETE the reason.
        ("kind", "u1"),
        ("ended", "u1"),
        ("loop", "u1"),
    ],
    align=True,
)


class Outbox(NamedTuple):
    notices: Records
    blocks: Records
    counts: Ints


def new_outbox() -> Outbox:
    return Outbox(np.zeros(_CAPACITY, NOTICE), np.zeros(32 * _CAPACITY, np.int32), np.zeros(2, np.int64))


@compiled
def is_full(outbox: Outbox) -> bool:
    notices_left, blocks_left = len(outbox.notices) - outbox.counts[NOTICES], len(outbox.blocks) - outbox.counts[BLOCKS]
    return notices_left < _MOST_PER_PACKET or blocks_left < _MOST_BLOCKS_PER_PACKET


@compiled
def post(outbox: Outbox, type_: int, why: int, flow: Record, time: int) -> Record:
    notice = outbox.notices[outbox.counts[NOTICES]]
    outbox.counts[NOTICES] += 1
    for word in range(len(flow.key)):
        notice.key[word] = flow.key[word]
    notice.type, notice.why, notice.kind = type_, why, flow.kind
    notice.time, notice.packets, notice.start = time, flow.packets, outbox.counts[BLOCKS]
    notice.blocks = notice.previous_blocks = notice.ended = notice.loop = 0
    return notice


@compiled
def append_block(outbox: Outbox, value: int) -> None:
    outbox.blocks[outbox.counts[BLOCKS]] = value
    outbox.counts[BLOCKS] += 1


@compiled
def append_path(outbox: Outbox, path: Blocks) -> int:
    for block in path:
        append_block(outbox, block)
    return len(path)
