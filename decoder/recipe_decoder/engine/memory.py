"""All that the engine holds, and where a flow's part of it lies."""

from typing import NamedTuple

from recipe_codes.arrays import Blocks, Ints, Record, Records, Words
from recipe_codes.decoding.attempt import Hints
from recipe_codes.decoding.candidates import Candidates
from recipe_codes.decoding.rules import Rules, Workspace, carve
from recipe_codes.decoding.sample import Bench
from recipe_common.jit import compiled
from recipe_decoder.engine import event_buffer
from recipe_decoder.engine.arena import Arena, block_size
from recipe_decoder.engine.event_buffer import EventBuffer, post
from recipe_decoder.engine.table import Table
from recipe_ebpf.wire import KIND_IPID

# What a flow can own in the arena.
ATTEMPT, PATH, SAMPLE, SPREAD = range(4)
PARTS = 4

# The places in `Engine.counts`. From SEARCH_DEBT on they are for `budget`.
CLOCK, OBSERVED, EVICTED, EXPIRED, RESUMED, WITHHELD, OPTION_FLOWS, FROM_NEXT_DOOR = range(8)
SEARCH_DEBT, SEARCH_PAID, EVENTS_DUE = range(8, 11)
LOOK_AHEAD = 8  # Packets. Three take about as long as a cache miss.
COUNTS = EVENTS_DUE + 4

# A flow's `spread`: whether --multipath is sorting its packets by path, and has told of them.
SINGLE, SORTING, TOLD = range(3)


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
    counts: Ints
    upcoming: Ints  # The buckets of the next observations, in a ring.


class Held(NamedTuple):
    """A flow's blocks of the arena, until the next allocation."""

    path: Blocks  # The confirmed one.
    sample: Words
    sample_room: Words


@compiled
def owner(slot: int, part: int) -> int:
    return PARTS * slot + part


@compiled
def workspace(engine: Engine, slot: int) -> Workspace:
    arena, hops = engine.arena, engine.table.flows[slot].hops
    return carve(engine.rules, arena.words, arena.quarters, arena.starts[owner(slot, ATTEMPT)], hops)


@compiled
def held(engine: Engine, slot: int) -> Held:
    arena, flow = engine.arena, engine.table.flows[slot]
    path, sample = 4 * arena.starts[owner(slot, PATH)], arena.starts[owner(slot, SAMPLE)]
    return Held(
        arena.quarters[path : path + flow.path_hops * engine.rules.fragments],
        arena.words[sample : sample + 2 * flow.kept],
        arena.words[sample : sample + block_size(arena, sample)],
    )


@compiled
def finds_length(rules: Rules, kind: int) -> bool:
    return not rules.counts_hops and kind == KIND_IPID


@compiled
def stop_sampling(engine: Engine, flow: Record) -> None:
    """Have the sink report each of the flow's packets again."""
    flow.streak = 0
    if flow.sampled:
        flow.sampled = False
        post(engine.events, event_buffer.UNSAMPLE, flow)
