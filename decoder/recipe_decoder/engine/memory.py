"""All that the engine holds, and where a flow's part of it lies."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Blocks, Ints, Record, Records, Words
from recipe_codes.decoding.attempt import Hints
from recipe_codes.decoding.candidates import Candidates
from recipe_codes.decoding.rules import Rules, Workspace, carve
from recipe_codes.decoding.sample import Bench
from recipe_common.jit import compiled
from recipe_decoder.engine import marks
from recipe_decoder.engine.arena import Arena, block_size, release
from recipe_decoder.engine.event_buffer import EventBuffer, Post, post
from recipe_decoder.engine.table import Table

LOOK_AHEAD = 8  # Packets. Three take about as long as a cache miss.
CACHE_LINE = 64


class Part(IntEnum):
    """What a flow can own in the arena."""

    ATTEMPT = 0
    PATH = auto()
    SAMPLE = auto()
    SPREAD = auto()


PARTS = len(Part)
COUNTS = np.dtype(
    [
        ("clock", "i8"),
        *((name, "i8") for name in ("observed", "evicted", "expired", "resumed", "withheld", "from_next_door")),
        ("kinds_seen", "i8"),  # A bit for each kind of mark that has opened a flow.
        # These are for `budget`.
        ("search_debt", "i8"),
        ("search_paid", "i8"),
        ("events_due", "i8", 4),
    ]
)


class Spreads(NamedTuple):
    """For --multipath. Two are views of the arena."""

    is_on: bool
    heads: Records
    members: Records
    scratch: Words


class Engine(NamedTuple):
    rules: Rules
    hints: Hints
    table: Table
    arena: Arena
    events: EventBuffer
    bench: Bench
    candidates: Candidates
    resting: Records
    spreads: Spreads
    marks_every_packet: bool  # The code does not sample.
    limits_floods: bool
    follows_traffic: bool
    idle_ns: int
    counts: Record
    upcoming: Ints  # The buckets of the next observations, in a ring.


class Held(NamedTuple):
    """A flow's blocks of the arena, until the next allocation."""

    path: Blocks  # The confirmed one.
    sample: Words
    sample_room: Words


@compiled
def owner(slot: int, part: Part) -> int:
    return PARTS * slot + part.value


@compiled
def release_all(engine: Engine, slot: int) -> None:
    for part in range(PARTS):
        release(engine.arena, PARTS * slot + part)


@compiled
def workspace(engine: Engine, slot: int) -> Workspace:
    arena, hops = engine.arena, engine.table.flows[slot].hops
    return carve(engine.rules, arena.words, arena.quarters, arena.starts[owner(slot, Part.ATTEMPT)], hops)


@compiled
def held(engine: Engine, slot: int) -> Held:
    arena, flow = engine.arena, engine.table.flows[slot]
    path, sample = 4 * arena.starts[owner(slot, Part.PATH)], arena.starts[owner(slot, Part.SAMPLE)]
    return Held(
        arena.quarters[path : path + flow.path_hops * engine.rules.fragments],
        arena.words[sample : sample + 2 * flow.kept],
        arena.words[sample : sample + block_size(arena, sample)],
    )


@compiled
def finds_length(rules: Rules, kind: int) -> bool:
    return not rules.counts_hops and not marks.counts_own_hops(kind)


@compiled
def stop_sampling(engine: Engine, flow: Record) -> None:
    """Have the sink report each of the flow's packets again."""
    flow.streak = 0
    if flow.sampled:
        flow.sampled = False
        post(engine.events, Post.STOP_SAMPLING, flow)
