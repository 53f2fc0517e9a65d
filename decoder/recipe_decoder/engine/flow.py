"""What a packet does to its flow: attempts at the path, the triggers of states.py, and the events."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from recipe_codes.arrays import Blocks, Ints, Record, Word
from recipe_codes.decoding import any_length, attempt, family
from recipe_codes.decoding.attempt import Hints
from recipe_codes.decoding.known import remember, same_path
from recipe_codes.decoding.rules import Rules, Workspace, carve, workspace_words
from recipe_codes.decoding.switch_graph import find_range
from recipe_common.jit import compiled, signed
from recipe_decoder.engine import event_buffer, states
from recipe_decoder.engine.arena import Arena, allocate, release
from recipe_decoder.engine.event_buffer import EventBuffer, append_block, append_path, begin_path, post
from recipe_decoder.engine.states import State, Trigger, fire
from recipe_decoder.engine.table import Table, hash_ends
from recipe_ebpf.wire import KIND_IPID, KIND_OPTION_D, SEEN_WITH_FIRST_TTL

SAMPLE_AFTER = 32  # Agreeing packets. A flow that ends sooner is not worth a system call.
REPORT_AFTER = 16  # Failed attempts in a row. A flow that lasts should not keep its trouble to itself.

CLOCK, OBSERVED, EVICTED, EXPIRED = range(4)


class Engine(NamedTuple):
    """Slot s owns two blocks of the arena: 2s for its attempt and 2s + 1 for its confirmed path."""

    rules: Rules
    hints: Hints
    table: Table
    arena: Arena
    events: EventBuffer
    idle_ns: int
    counts: Ints


@compiled
def _workspace(engine: Engine, slot: int) -> Workspace:
    arena = engine.arena
    return carve(engine.rules, arena.words, arena.quarters, arena.starts[2 * slot], engine.table.flows[slot].hops)


@compiled
def finds_length(rules: Rules, kind: int) -> bool:
    return not rules.counts_hops and kind == KIND_IPID


@compiled
def _path_span(engine: Engine, slot: int) -> slice:
    """Where the confirmed path lies in `arena.quarters`."""
    start = 4 * engine.arena.starts[2 * slot + 1]
    return slice(start, start + engine.table.flows[slot].path_hops * engine.rules.fragments)


@compiled
def _big_endian(word: Word) -> Word:
    swapped = np.uint64(0)
    for byte in range(8):
        swapped = swapped << np.uint64(8) | word >> np.uint64(8 * byte) & np.uint64(0xFF)
    return swapped


@compiled
def start(engine: Engine, flow: Record) -> None:
    states.start(flow)
    flow.packets = flow.attempt = flow.failures = flow.streak = flow.distinct = 0
    flow.hops = flow.path_hops = flow.sampled = 0
    flow.ends = hash_ends(engine.table, flow.key)
    if len(engine.hints.graph.ids):
        flow.origin = find_range(engine.hints.graph, _big_endian(flow.key[0]), _big_endian(flow.key[1]))
        flow.goal = find_range(engine.hints.graph, _big_endian(flow.key[2]), _big_endian(flow.key[3]))


@compiled
def _stop_sampling(engine: Engine, flow: Record) -> None:
    flow.streak = 0
    if flow.sampled:
        flow.sampled = False
        post(engine.events, event_buffer.UNSAMPLE, flow)


@compiled
def _drop_attempt(engine: Engine, slot: int) -> None:
    release(engine.arena, 2 * slot)
    engine.table.flows[slot].hops = 0


@compiled
def _report_incomplete(engine: Engine, slot: int, reason: int, ended: bool) -> None:
    """With the hops that the equations so far fix, unless they are known to be mixed."""
    flow, rules = engine.table.flows[slot], engine.rules
    fire(flow, Trigger.REPORT)
    if flow.from_next_door and flow.progress != State.CONFIRMED:
        return  # It most likely crossed no switch.
    hops = flow.excess_hops if reason == event_buffer.TOO_LONG else flow.hops
    blocks = 0 if finds_length(rules, flow.kind) else hops * rules.fragments
    record, work = post(engine.events, event_buffer.INCOMPLETE, flow), _workspace(engine, slot)
    record.reason, record.ended, record.path = reason, ended, begin_path(engine.events, blocks)
    trusted = reason != event_buffer.TOO_LONG and reason != event_buffer.DISAGREE
    for block in range(blocks):
        append_block(engine.events, family.known_block(rules, work, block) if trusted else event_buffer.UNKNOWN)
    record.previous = append_path(engine.events, engine.arena.quarters[_path_span(engine, slot)])


@compiled
def finish(engine: Engine, slot: int, evicted: bool) -> None:
    flow = engine.table.flows[slot]
    _stop_sampling(engine, flow)
    has_path = flow.progress == State.PROVISIONAL or flow.progress == State.CONFIRMED
    if not has_path and flow.trouble != State.REPORTED:
        if flow.trouble == State.TOO_LONG:
            reason = event_buffer.TOO_LONG
        elif flow.trouble == State.DISAGREEING:
            reason = event_buffer.DISAGREE
        elif flow.packets >= 2 * flow.distinct:
            reason = event_buffer.IDENTICAL
        else:
            reason = event_buffer.EVICTED if evicted else event_buffer.TOO_FEW
        _report_incomplete(engine, slot, reason, True)
    release(engine.arena, 2 * slot)
    release(engine.arena, 2 * slot + 1)


@compiled
def _refute(flow: Record, source: int) -> None:
    fire(flow, Trigger.SOLUTION_FAILS if source == attempt.EQUATIONS else Trigger.HINT_FAILS)


@compiled
def _fail(flow: Record, trigger: Trigger) -> None:
    flow.failures = min(flow.failures + 1, REPORT_AFTER)
    fire(flow, trigger)


@compiled
def _recover(flow: Record, trigger: Trigger) -> None:
    flow.failures = 0
    fire(flow, trigger)


@compiled
def _report_lasting_trouble(engine: Engine, slot: int, reason: int) -> None:
    flow = engine.table.flows[slot]
    if flow.failures == REPORT_AFTER and flow.trouble != State.REPORTED:
        _report_incomplete(engine, slot, reason, False)


@compiled
def change_carrier(engine: Engine, slot: int) -> None:
    """Whatever the flow's earlier packets seemed to say, unless it was proven, no longer counts."""
    _stop_sampling(engine, engine.table.flows[slot])
    _drop_attempt(engine, slot)
    _recover(engine.table.flows[slot], Trigger.NEW_CARRIER)


@compiled
def _begin(engine: Engine, slot: int, hops: int) -> None:
    flow = engine.table.flows[slot]
    _refute(flow, flow.source)
    if flow.hops != hops:
        allocate(engine.arena, 2 * slot, workspace_words(engine.rules, hops))
        flow.hops = hops
    # Hints would let two stray packets overturn a confirmed path.
    attempt.begin(engine.hints, flow, _workspace(engine, slot), flow.progress != State.CONFIRMED)


@compiled
def _has_loop(path: Blocks, fragments: int) -> bool:
    for later in range(fragments, len(path), fragments):
        for earlier in range(0, later, fragments):
            if path[earlier] == path[later] and same_path(path[earlier:], path[later : later + fragments]):
                return True
    return False


@compiled
def _announce(engine: Engine, slot: int, event: int) -> Record:
    flow = engine.table.flows[slot]
    candidate = _workspace(engine, slot).candidate[: flow.blocks]
    record = post(engine.events, event, flow)
    record.evidence, record.path = flow.source, append_path(engine.events, candidate)
    record.loop = _has_loop(candidate, engine.rules.fragments)
    return record


@compiled
def _confirm(engine: Engine, slot: int) -> None:
    flow = engine.table.flows[slot]
    record = _announce(
        engine, slot, event_buffer.CHANGED if flow.progress == State.CONFIRMED else event_buffer.CONFIRMED
    )
    record.previous = append_path(engine.events, engine.arena.quarters[_path_span(engine, slot)])
    allocate(engine.arena, 2 * slot + 1, (flow.blocks + 3) // 4)
    flow.path_hops = flow.blocks // engine.rules.fragments
    path = engine.arena.quarters[_path_span(engine, slot)]
    family.copy_path(_workspace(engine, slot).candidate, path)
    remember(engine.hints.known, flow.ends, path)
    _drop_attempt(engine, slot)
    _recover(flow, Trigger.PROOF)


@compiled
def _conclude(engine: Engine, slot: int, outcome: int) -> None:
    """Act on a plausible or proven candidate."""
    flow = engine.table.flows[slot]
    candidate = _workspace(engine, slot).candidate[: flow.blocks]
    if flow.progress != State.CONFIRMED:
        if flow.progress == State.SEARCHING:
            fire(flow, Trigger.CANDIDATE)
            _announce(engine, slot, event_buffer.DECODED)
        if outcome == attempt.PROVEN:
            _confirm(engine, slot)
    elif flow.path_hops * engine.rules.fragments == len(candidate) and same_path(
        candidate, engine.arena.quarters[_path_span(engine, slot)]
    ):
        _drop_attempt(engine, slot)  # A false alarm.
        _recover(flow, Trigger.AGREEMENT)
    elif outcome == attempt.PROVEN:
        # A sprayed flow has runs on one path by chance. Asking for ever longer runs keeps it from flapping.
        shortest_run = len(candidate) + 2 * (64 - leading_zeros(signed(flow.attempt)))
        if flow.distinct >= shortest_run:
            _confirm(engine, slot)


@compiled
def _agrees(engine: Engine, slot: int, seen: Record) -> bool:
    path = engine.arena.quarters[_path_span(engine, slot)]
    tag = family.read_packet(engine.rules, seen.hash, signed(seen.kind == KIND_OPTION_D), len(path))
    return family.codeword(engine.rules, tag, path) == seen.codeword


@compiled
def take(engine: Engine, slot: int, seen: Record) -> None:
    """Give a flow its next packet."""
    flow, hops = engine.table.flows[slot], signed(seen.hops)
    any_hops = finds_length(engine.rules, seen.kind) and hops <= engine.rules.max_hops
    flow.packets += 1
    flow.from_next_door = seen.flags & SEEN_WITH_FIRST_TTL != 0
    if not flow.hops and flow.path_hops and (any_hops or flow.path_hops == hops) and _agrees(engine, slot, seen):
        if flow.failures:  # One field in 65,536 says "too long" by chance, and those must not add up.
            _recover(flow, Trigger.AGREEMENT)
        flow.streak = min(flow.streak + 1, SAMPLE_AFTER)
        if flow.streak == SAMPLE_AFTER and not flow.sampled:
            flow.sampled = True
            post(engine.events, event_buffer.SAMPLE, flow)
        return
    _stop_sampling(engine, flow)

    if hops > engine.rules.max_hops:
        flow.excess_hops = hops
        _fail(flow, Trigger.TOO_MANY_HOPS)
        _report_lasting_trouble(engine, slot, event_buffer.TOO_LONG)
        return

    hops = engine.rules.max_hops if any_hops else hops
    outcome = attempt.CONTRADICTED if flow.hops else attempt.EXHAUSTED
    by_degree = signed(seen.kind == KIND_OPTION_D)
    for is_retry in (False, True):
        if is_retry:  # The packet that ends one attempt opens the next.
            if outcome == attempt.CONTRADICTED:
                _fail(flow, Trigger.CONTRADICTION)
            _begin(engine, slot, hops)
        if flow.hops == hops:
            source, work = flow.source, _workspace(engine, slot)
            if any_hops:
                outcome = any_length.advance(engine.rules, engine.hints, flow, work, seen.hash, seen.codeword)
            else:
                outcome = attempt.advance(engine.rules, engine.hints, flow, work, seen.hash, by_degree, seen.codeword)
            if source != flow.source:
                _refute(flow, source)
            if outcome < attempt.CONTRADICTED:
                break

    if outcome == attempt.CONTRADICTED:  # No path could have given this packet.
        _fail(flow, Trigger.CONTRADICTION)
        _begin(engine, slot, hops)
    elif outcome != attempt.OPEN:
        _conclude(engine, slot, outcome)
    _report_lasting_trouble(engine, slot, event_buffer.DISAGREE)
