"""A flow's spread: the paths that it is proven to have taken, each with its packets. It lies in the arena."""

import numpy as np

from recipe_codes.arrays import Blocks, Record
from recipe_codes.decoding.family import copy_path
from recipe_codes.decoding.known import same_path
from recipe_common.jit import compiled, signed
from recipe_decoder.engine.arena import Arena, allocate, block_size, has_room, records_at_each_word, resize
from recipe_decoder.engine.event_buffer import MOST_SHARE_BLOCKS
from recipe_decoder.engine.memory import Engine, Part, Spreads, owner

REMAINDER = 0  # The member for packets that fit no path.
NONE = -1
MOST_WORDS = MOST_SHARE_BLOCKS // 4
MOST_UNEXPLAINED = 1024  # Packets kept for the search.

# Packets are numbered as the flow counts them. A window is some hundred of them, and a period lasts from one
# change of the shares to the next. A run is packets in a row on one path.
_HEAD = np.dtype(
    [
        (name, "i8")
        for name in (
            *("members", "opened_ns", "longest_gap"),
            *("current", "run_start", "run_start_ns"),
            *("window_start", "window_start_ns", "window_runs"),
            *("period_start", "period_start_ns", "period_runs", "told_runs"),
            *("proofs", "proven", "evidence", "announced"),  # The last path of the single-path decoder, and as told.
            *("searches", "unexplained", "next_search", "fruitless"),
        )
    ]
)
_MEMBER = np.dtype(
    [
        ("first", "i8"),
        ("last", "i8"),
        ("in_window", "i4"),
        ("in_period", "i4"),
        ("gap", "i4"),  # About the longest that it has lately gone without a packet.
        ("told_share", "f4"),
        ("blocks", "i8"),  # Of its path, which follows.
    ]
)
_HEAD_WORDS, _MEMBER_WORDS = _HEAD.itemsize // 8, _MEMBER.itemsize // 8


def new_spreads(arena: Arena, is_on: bool) -> Spreads:
    heads, members = (records_at_each_word(arena, kind) for kind in (_HEAD, _MEMBER))
    return Spreads(is_on, heads, members, np.zeros(MOST_WORDS, np.uint64))


@compiled
def _stride(engine: Engine) -> int:
    return _MEMBER_WORDS + (engine.rules.max_hops * engine.rules.fragments + 3) // 4


@compiled
def _place(engine: Engine, slot: int, number: int) -> int:
    return engine.arena.starts[owner(slot, Part.SPREAD)] + _HEAD_WORDS + number * _stride(engine)


@compiled
def head(engine: Engine, slot: int) -> Record:
    """Like a member, it is valid until the next allocation."""
    return engine.spreads.heads[engine.arena.starts[owner(slot, Part.SPREAD)]]


@compiled
def member(engine: Engine, slot: int, number: int) -> Record:
    return engine.spreads.members[_place(engine, slot, number)]


@compiled
def path_span(engine: Engine, slot: int, number: int) -> slice:
    """In `arena.quarters`."""
    start = 4 * (_place(engine, slot, number) + _MEMBER_WORDS)
    return slice(start, start + member(engine, slot, number).blocks)


@compiled
def _clear(engine: Engine, start: int, size: int) -> None:
    for word in range(start, start + size):
        engine.arena.words[word] = 0


@compiled
def open_spread(engine: Engine, slot: int) -> None:
    flow, size = engine.table.flows[slot], _HEAD_WORDS + 4 * _stride(engine)
    allocate(engine.arena, owner(slot, Part.SPREAD), size)
    _clear(engine, engine.arena.starts[owner(slot, Part.SPREAD)], size)
    spread = head(engine, slot)
    spread.members, spread.proofs = 1, flow.proofs
    spread.current = spread.proven = spread.announced = NONE
    spread.window_start = spread.period_start = flow.packets - 1
    spread.opened_ns = spread.window_start_ns = spread.period_start_ns = flow.last_time


@compiled
def make_room(engine: Engine, slot: int) -> None:
    """For one more member. This comes before the path is picked up, as it moves the arena's blocks."""
    size = block_size(engine.arena, engine.arena.starts[owner(slot, Part.SPREAD)])
    is_full = _HEAD_WORDS + (head(engine, slot).members + 1) * _stride(engine) > size
    if is_full and size < MOST_WORDS and has_room(engine.arena, size):
        resize(engine.arena, owner(slot, Part.SPREAD), min(2 * size, MOST_WORDS), engine.spreads.scratch)


@compiled
def add(engine: Engine, slot: int, path: Blocks) -> int:
    """The path's number. A full spread gives up a path that has died, or else NONE."""
    spread, chosen = head(engine, slot), NONE
    for number in range(1, spread.members):
        found = engine.arena.quarters[path_span(engine, slot, number)]
        if len(found) == len(path) and same_path(found, path):
            return number
        is_needed = number == spread.current or number == spread.proven or number == spread.announced
        chosen = chosen if is_needed or member(engine, slot, number).in_period else number
    size = block_size(engine.arena, engine.arena.starts[owner(slot, Part.SPREAD)])
    if _HEAD_WORDS + (spread.members + 1) * _stride(engine) <= size:
        chosen = signed(spread.members)
        spread.members += 1
    if chosen != NONE:
        _clear(engine, _place(engine, slot, chosen), _stride(engine))
        member(engine, slot, chosen).blocks = len(path)
        copy_path(path, engine.arena.quarters[path_span(engine, slot, chosen)])
    return chosen


@compiled
def credit(spread: Record, taken: Record, packet: int) -> None:
    """Count a packet for a member."""
    if taken.last and packet > taken.last + 1:
        gap = min(packet - taken.last, 1 << 24)
        taken.gap = max(gap, taken.gap - taken.gap // 16)
        spread.longest_gap = max(gap, spread.longest_gap - spread.longest_gap // 16)
    taken.first, taken.last = min(taken.first or packet, packet), max(taken.last, packet)
    taken.in_window += packet > spread.window_start
    taken.in_period += packet > spread.period_start


@compiled
def start_period(engine: Engine, slot: int, with_window: bool) -> None:
    """From now, or from the start of the window."""
    spread = head(engine, slot)
    if not with_window:
        start_window(engine, slot)
    for number in range(spread.members):
        member(engine, slot, number).in_period = member(engine, slot, number).in_window
    spread.period_start, spread.period_runs = spread.window_start, spread.window_runs
    spread.period_start_ns = spread.window_start_ns


@compiled
def fade_period(engine: Engine, slot: int) -> None:
    """Halve its weight, so that a small shift shows in the end."""
    spread = head(engine, slot)
    for number in range(spread.members):
        member(engine, slot, number).in_period -= member(engine, slot, number).in_period // 2
    spread.period_runs //= 2


@compiled
def start_window(engine: Engine, slot: int) -> None:
    flow, spread = engine.table.flows[slot], head(engine, slot)
    for number in range(spread.members):
        member(engine, slot, number).in_window = 0
    spread.window_start, spread.window_start_ns, spread.window_runs = flow.packets, flow.last_time, 0
