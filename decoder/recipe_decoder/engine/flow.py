"""The life of one flow: attempts at its path, the confirmed path, and the events that they give."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from recipe_codes.arrays import Blocks, Ints, Record, Word
from recipe_codes.decoding import any_length, attempt, family
from recipe_codes.decoding.atlas import find_range
from recipe_codes.decoding.attempt import Hints
from recipe_codes.decoding.known import remember, same_path
from recipe_codes.decoding.rules import Rules, Workspace, carve, workspace_words
from recipe_codes.jit import compiled, signed
from recipe_decoder.engine import outbox
from recipe_decoder.engine.arena import Arena, allocate, release
from recipe_decoder.engine.outbox import Outbox, append_block, append_path, post
from recipe_decoder.engine.table import Table, hash_ends
from recipe_ebpf.wire import KIND_IPID, KIND_OPTION_D, SEEN_WITH_FIRST_TTL

SAMPLE_AFTER = 32  # Agreeing packets. A flow that ends sooner is not worth a system call.
COMPLAIN_AFTER = 16  # Failed attempts in a row. A flow that lasts should not keep its trouble to itself.

CLOCK, OBSERVED, EVICTED, EXPIRED = range(4)


class Engine(NamedTuple):
    """Slot s owns two blocks of the arena: 2s for its attempt and 2s + 1 for its confirmed path."""

    rules: Rules
    hints: Hints
    table: Table
    arena: Arena
    outbox: Outbox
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
    flow.packets = flow.attempt = flow.conflicts = flow.streak = flow.distinct = 0
    flow.hops = flow.path_hops = flow.longest = 0
    flow.decoded = flow.stands = flow.complained = flow.sampled = 0
    flow.ends = hash_ends(engine.table, flow.key)
    if len(engine.hints.atlas.ids):
        flow.origin = find_range(engine.hints.atlas, _big_endian(flow.key[0]), _big_endian(flow.key[1]))
        flow.goal = find_range(engine.hints.atlas, _big_endian(flow.key[2]), _big_endian(flow.key[3]))


@compiled
def _stop_sampling(engine: Engine, flow: Record) -> None:
    flow.streak = 0
    if flow.sampled:
        flow.sampled = False
        post(engine.outbox, outbox.UNSAMPLE, 0, flow, 0)


@compiled
def _drop_attempt(engine: Engine, slot: int) -> None:
    release(engine.arena, 2 * slot)
    engine.table.flows[slot].hops = 0


@compiled
def _complain(engine: Engine, slot: int, reason: int, ended: bool) -> None:
    """Post `incomplete`, with the hops that the equations so far fix, unless they are known to be mixed."""
    flow, rules = engine.table.flows[slot], engine.rules
    flow.complained = True
    if flow.from_next_door and not flow.path_hops:
        return  # It most likely crossed no switch.
    notice = post(engine.outbox, outbox.INCOMPLETE, reason, flow, flow.last_time)
    notice.ended = ended
    hops = flow.longest if reason == outbox.TOO_LONG else flow.hops
    notice.blocks = 0 if finds_length(rules, flow.kind) else hops * rules.fragments
    work = _workspace(engine, slot)
    trusted = reason != outbox.TOO_LONG and not flow.conflicts
    for block in range(notice.blocks):
        append_block(engine.outbox, family.known_block(rules, work, block) if trusted else outbox.UNKNOWN)
    notice.previous_blocks = append_path(engine.outbox, engine.arena.quarters[_path_span(engine, slot)])


@compiled
def finish(engine: Engine, slot: int, evicted: bool) -> None:
    flow = engine.table.flows[slot]
    _stop_sampling(engine, flow)
    if not (flow.path_hops or flow.stands or flow.complained):
        if flow.longest:
            reason = outbox.TOO_LONG
        elif flow.conflicts:
            reason = outbox.DISAGREE
        elif flow.packets >= 2 * flow.distinct:
            reason = outbox.IDENTICAL
        else:
            reason = outbox.EVICTED if evicted else outbox.TOO_FEW
        _complain(engine, slot, reason, True)
    release(engine.arena, 2 * slot)
    release(engine.arena, 2 * slot + 1)


@compiled
def _refute(flow: Record, source: int) -> None:
    """The first full solution is still to be announced if only a hint has been."""
    if flow.stands and source != attempt.EQUATIONS:
        flow.decoded = False
    flow.stands = False


@compiled
def change_carrier(engine: Engine, slot: int) -> None:
    """Whatever the flow's earlier packets seemed to say, unless it was proven, no longer counts."""
    flow = engine.table.flows[slot]
    _stop_sampling(engine, flow)
    _drop_attempt(engine, slot)
    flow.decoded = flow.stands = flow.conflicts = flow.complained = flow.longest = 0


@compiled
def _begin(engine: Engine, slot: int, hops: int) -> None:
    flow = engine.table.flows[slot]
    _refute(flow, flow.source)
    if flow.hops != hops:
        allocate(engine.arena, 2 * slot, workspace_words(engine.rules, hops))
        flow.hops = hops
    # Hints would let two stray packets overturn a confirmed path.
    attempt.begin(engine.hints, flow, _workspace(engine, slot), not flow.path_hops)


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
    notice = post(engine.outbox, event, flow.source, flow, flow.last_time)
    notice.blocks, notice.loop = append_path(engine.outbox, candidate), _has_loop(candidate, engine.rules.fragments)
    return notice


@compiled
def _confirm(engine: Engine, slot: int) -> None:
    flow = engine.table.flows[slot]
    notice = _announce(engine, slot, outbox.CHANGED if flow.path_hops else outbox.CONFIRMED)
    notice.previous_blocks = append_path(engine.outbox, engine.arena.quarters[_path_span(engine, slot)])
    allocate(engine.arena, 2 * slot + 1, (notice.blocks + 3) // 4)
    flow.path_hops = flow.blocks // engine.rules.fragments
    path = engine.arena.quarters[_path_span(engine, slot)]
    family.copy_path(_workspace(engine, slot).candidate, path)
    remember(engine.hints.known, flow.ends, path)
    _drop_attempt(engine, slot)
    flow.conflicts = flow.complained = flow.longest = 0


@compiled
def _conclude(engine: Engine, slot: int, standing: int) -> None:
    """Act on a plausible or proven candidate."""
    flow = engine.table.flows[slot]
    candidate = _workspace(engine, slot).candidate[: flow.blocks]
    if not flow.path_hops:
        if not flow.decoded:
            flow.decoded = flow.stands = True
            _announce(engine, slot, outbox.DECODED)
        if standing == attempt.PROVEN:
            _confirm(engine, slot)
    elif flow.path_hops * engine.rules.fragments == len(candidate) and same_path(
        candidate, engine.arena.quarters[_path_span(engine, slot)]
    ):
        _drop_attempt(engine, slot)  # A false alarm.
        flow.conflicts = 0
    elif standing == attempt.PROVEN:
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
        flow.conflicts = 0  # One field in 65,536 says "too long" by chance, and those must not add up.
        flow.streak = min(flow.streak + 1, SAMPLE_AFTER)
        if flow.streak == SAMPLE_AFTER and not flow.sampled:
            flow.sampled = True
            post(engine.outbox, outbox.SAMPLE, 0, flow, 0)
        return
    _stop_sampling(engine, flow)

    if hops > engine.rules.max_hops:
        flow.longest = hops
        flow.conflicts = min(flow.conflicts + 1, COMPLAIN_AFTER)
        if flow.conflicts == COMPLAIN_AFTER and not flow.complained:
            _complain(engine, slot, outbox.TOO_LONG, False)
        return

    hops = engine.rules.max_hops if any_hops else hops
    standing = attempt.CONTRADICTED if flow.hops else attempt.EXHAUSTED
    by_degree = signed(seen.kind == KIND_OPTION_D)
    for is_retry in (False, True):
        if is_retry:  # The packet that ends one attempt opens the next.
            flow.conflicts = min(flow.conflicts + (standing == attempt.CONTRADICTED), COMPLAIN_AFTER)
            _begin(engine, slot, hops)
        if flow.hops == hops:
            source, work = flow.source, _workspace(engine, slot)
            if any_hops:
                standing = any_length.advance(engine.rules, engine.hints, flow, work, seen.hash, seen.codeword)
            else:
                standing = attempt.advance(engine.rules, engine.hints, flow, work, seen.hash, by_degree, seen.codeword)
            if source != flow.source:
                _refute(flow, source)
            if standing < attempt.CONTRADICTED:
                break

    if standing == attempt.CONTRADICTED:  # No path could have given this packet.
        flow.conflicts = min(flow.conflicts + 1, COMPLAIN_AFTER)
        _begin(engine, slot, hops)
    elif standing != attempt.OPEN:
        _conclude(engine, slot, standing)
    if flow.conflicts == COMPLAIN_AFTER and not flow.complained:
        _complain(engine, slot, outbox.DISAGREE, False)
