"""Flows that give no path: keeping their packets, and reporting them."""

from recipe_codes.arrays import Record
from recipe_codes.decoding import candidates, family, sample, spray
from recipe_common.jit import cold, compiled, signed
from recipe_decoder.engine import budget, causes, event_buffer, memory
from recipe_decoder.engine.arena import allocate, release
from recipe_decoder.engine.event_buffer import Post, append_block, append_path, begin_path, post
from recipe_decoder.engine.memory import Engine, Part, held, owner
from recipe_decoder.engine.states import State, Trigger, fire
from recipe_events.flows import Cause, Reason

REPORT_AFTER = 16  # Failed attempts in a row. A flow that lasts should not keep its trouble to itself.
_TESTED_PACKETS = 16


@cold
def keep(engine: Engine, slot: int, seen: Record, hops: int) -> None:
    """The first distinct packets since the trouble began. `hops` is the most that the packet can have crossed."""
    flow = engine.table.flows[slot]
    if not engine.arena.starts[owner(slot, Part.SAMPLE)]:
        allocate(engine.arena, owner(slot, Part.SAMPLE), 2 * sample.capacity(hops * engine.rules.fragments))
    room = held(engine, slot).sample_room
    if flow.kept < sample.size(room) and not sample.holds(held(engine, slot).sample, seen.hash):
        sample.put(room, flow.kept, seen.hash, seen.codeword, seen.hops, flow.packets)
        flow.kept += 1


@compiled
def drop_sample(engine: Engine, slot: int) -> None:
    release(engine.arena, owner(slot, Part.SAMPLE))
    engine.table.flows[slot].kept = 0


@compiled
def _fits_candidates(engine: Engine, slot: int) -> bool:
    """Whether half its packets fit some candidate, as in a spray that is too wide to find without hints."""
    packets, found = held(engine, slot).sample, engine.candidates
    flow, hops, fits = engine.table.flows[slot], sample.hops_at(packets, 0), 0
    count, _, steps = candidates.collect(found, engine.rules, engine.hints, engine.bench, flow, hops, True)
    packets = packets[: 2 * _TESTED_PACKETS]
    for row in range(count):
        fits += spray.count_fits(packets, hops, found.paths[row, : found.lengths[row]])
        steps += _TESTED_PACKETS * found.lengths[row]
    budget.spend(engine, steps)
    return 2 * fits > _TESTED_PACKETS


@cold
def _search_for_cause(engine: Engine, slot: int) -> Cause:
    flow = engine.table.flows[slot]
    packets = held(engine, slot).sample[: 2 * sample.MOST_PACKETS]
    cause, is_noise, steps = causes.diagnose(engine.rules, engine.bench, packets, signed(flow.kind))
    budget.spend(engine, steps)
    is_unexplained = is_noise or (cause == Cause.UNKNOWN and flow.kept >= 2 * _TESTED_PACKETS)
    if is_unexplained and engine.rules.is_rs and _fits_candidates(engine, slot):
        return Cause.SPRAYING
    return cause


@compiled
def _find_cause(engine: Engine, slot: int, reason: Reason) -> Cause:
    flow = engine.table.flows[slot]
    if causes.looks_unmarked(flow):
        return Cause.NO_ROOM if flow.is_full_size else Cause.UNMARKED
    if flow.lost_option and flow.owes_last_word and not flow.kept:
        return Cause.NO_ROOM if flow.lost_option == Cause.NO_ROOM else Cause.UNMARKED
    may_search = reason == Reason.EQUATIONS_DISAGREE and flow.kept > 0 and budget.may_search(engine, budget.MODEST)
    return _search_for_cause(engine, slot) if may_search else Cause.UNKNOWN


@compiled
def report(engine: Engine, slot: int, reason: Reason, ended: bool) -> None:
    """With the hops that the equations so far fix, unless they are known to be mixed."""
    flow, rules = engine.table.flows[slot], engine.rules
    fire(flow, Trigger.REPORT)
    # A flow from next door most likely crossed no switch.
    if not flow.from_next_door or flow.owes_last_word or flow.progress == State.CONFIRMED:
        cause = _find_cause(engine, slot, reason)
        hops = flow.excess_hops if reason == Reason.PATH_TOO_LONG else flow.hops
        blocks = 0 if memory.finds_length(rules, flow.kind) else hops * rules.fragments
        record, work = post(engine.events, Post.INCOMPLETE, flow), memory.workspace(engine, slot)
        had_no_room = cause == Cause.NO_ROOM and reason == Reason.EQUATIONS_DISAGREE
        record.reason = (Reason.NO_ROOM if had_no_room else reason).value
        record.cause, record.ended, record.path = cause.value, ended, begin_path(engine.events, blocks)
        trusted = reason != Reason.PATH_TOO_LONG and reason != Reason.EQUATIONS_DISAGREE and cause == Cause.UNKNOWN
        for block in range(blocks):
            append_block(engine.events, family.known_block(rules, work, block) if trusted else event_buffer.UNKNOWN)
        record.previous = append_path(engine.events, held(engine, slot).path)
    else:
        engine.counts.from_next_door += flow.packets
    flow.owes_last_word = False
    drop_sample(engine, slot)


@cold
def report_lasting(engine: Engine, slot: int, reason: Reason) -> None:
    report(engine, slot, reason, False)
