"""Giving each packet to the path that it fits."""

from recipe_codes.arrays import Record
from recipe_codes.decoding import family, sample
from recipe_common.jit import cold, compiled
from recipe_decoder.engine import causes, marks, trouble
from recipe_decoder.engine.arena import resize
from recipe_decoder.engine.memory import Engine, Part, held, owner, stop_sampling
from recipe_decoder.engine.multipath import members, reports, search
from recipe_decoder.engine.multipath.members import MOST_UNEXPLAINED, NONE, REMAINDER, head, member
from recipe_decoder.engine.multipath.reports import HOLD, SECOND
from recipe_decoder.engine.states import State, Trigger, fire
from recipe_events.flows import Reason

WORDS_FOR_A_PACKET = members.MOST_WORDS + 2 * MOST_UNEXPLAINED + 2  # The most that `take` may allocate.
_WINDOW, _WINDOW_FOR_A_PATH, _SLOW_WINDOW = 400, 16, 64  # Packets. The last is enough after a second.
_SLOW_HOLD = 3  # In place of HOLD, after a second.
_FIRST_ROOM, _SEARCH_EVERY, _LONGEST_PAUSE = 32, 4, 5
_TROUBLE_NS = 10 * SECOND


@compiled
def is_wanted(engine: Engine, flow: Record, seen: Record) -> bool:
    """After the single-path decoder has had the packet."""
    if seen.hops > engine.rules.max_hops:
        return False
    is_in_doubt = flow.failures > 0 or (flow.hops > 0 and flow.path_hops > 0)
    return flow.spread != State.SINGLE or (is_in_doubt and not causes.looks_unmarked(flow))


@compiled
def _add_proven(engine: Engine, slot: int) -> None:
    """What the single-path decoder has confirmed is a member too. Under XOR there is no other way in."""
    members.make_room(engine, slot)
    flow, spread, count = engine.table.flows[slot], head(engine, slot), head(engine, slot).members
    spread.proven = members.add(engine, slot, held(engine, slot).path)
    spread.proofs, spread.evidence = flow.proofs, flow.source
    if spread.announced == NONE and flow.spread != State.TOLD:
        spread.announced = spread.proven
    if spread.proven != NONE and engine.rules.is_rs:
        search.claim(engine, slot, spread.proven)
    elif spread.members > count:  # Some of its packets have been taken for the others'.
        members.start_period(engine, slot, False)
        trouble.drop_sample(engine, slot)


@compiled
def _find_member(engine: Engine, slot: int, seen: Record) -> int:
    """Under XOR a packet may fit several, and then stays with the path of the one before."""
    spread, rules, tag, tagged = head(engine, slot), engine.rules, 0, 0
    for turn in range(spread.members):
        number = turn or max(spread.current, REMAINDER)
        path = engine.arena.quarters[members.path_span(engine, slot, number)]
        if number != REMAINDER and (not seen.hops or seen.hops * rules.fragments == len(path)):
            if tagged != len(path):
                tag, tagged = (
                    family.read_packet(rules, seen.hash, marks.by_degree(seen.kind), len(path)),
                    len(path),
                )
            if family.codeword(rules, tag, path) == seen.codeword:
                return number
    return REMAINDER


@compiled
def _keep(engine: Engine, slot: int, seen: Record) -> bool:
    """Keep an unexplained packet, and say whether it is time for a search. Those that find nothing grow rarer."""
    flow = engine.table.flows[slot]
    if flow.kept == MOST_UNEXPLAINED:
        spread, flow.kept = head(engine, slot), 0
        if spread.unexplained >= spread.next_search:
            spread.fruitless = min(spread.fruitless + 1, _LONGEST_PAUSE)
            spread.next_search = spread.unexplained + (MOST_UNEXPLAINED << spread.fruitless - 1)
    if sample.holds(held(engine, slot).sample, seen.hash):
        return False
    if flow.kept == sample.size(held(engine, slot).sample_room):
        room = min(max(2 * flow.kept, _FIRST_ROOM), MOST_UNEXPLAINED)
        resize(engine.arena, owner(slot, Part.SAMPLE), 2 * room, engine.spreads.scratch)
    sample.put(held(engine, slot).sample_room, flow.kept, seen.hash, seen.codeword, seen.hops, flow.packets)
    flow.kept += 1
    spread = head(engine, slot)
    spread.unexplained += 1
    return spread.unexplained >= spread.next_search and (flow.kept == MOST_UNEXPLAINED or not spread.fruitless)


@compiled
def _has_lasting_trouble(engine: Engine, slot: int) -> bool:
    flow = engine.table.flows[slot]
    if flow.failures < trouble.REPORT_AFTER or flow.trouble == State.REPORTED:
        return False
    is_late = flow.kept == MOST_UNEXPLAINED or flow.last_time - head(engine, slot).opened_ns >= _TROUBLE_NS
    return (is_late or causes.looks_unmarked(flow)) and not reports.live_paths(engine, slot)


@cold
def take(engine: Engine, slot: int, seen: Record) -> None:
    flow = engine.table.flows[slot]
    stop_sampling(engine, flow)  # The sink's samples are the first packet of each tick, which is no fair share.
    if flow.spread == State.SINGLE:
        trouble.drop_sample(engine, slot)
        members.open_spread(engine, slot)
        fire(flow, Trigger.DOUBT)
        if flow.path_hops:
            _add_proven(engine, slot)
            member(engine, slot, 1).first, member(engine, slot, 1).last = 1, flow.packets - 1
    elif head(engine, slot).proofs != flow.proofs:
        _add_proven(engine, slot)

    spread, number = head(engine, slot), _find_member(engine, slot, seen)
    members.credit(spread, member(engine, slot, number), flow.packets)
    if number != spread.current:
        spread.current, spread.run_start, spread.run_start_ns = number, flow.packets, flow.last_time
        spread.window_runs += 1
        spread.period_runs += 1
    if number == REMAINDER and _keep(engine, slot, seen):
        search.search(engine, slot)
        spread = head(engine, slot)
        spread.next_search = spread.unexplained + min(max(flow.kept // 2, _SEARCH_EVERY), MOST_UNEXPLAINED - flow.kept)
    if _has_lasting_trouble(engine, slot):
        trouble.report_lasting(engine, slot, Reason.EQUATIONS_DISAGREE)

    spread, hold = head(engine, slot), reports.hold_factor(flow)
    run, window = flow.packets + 1 - spread.run_start, flow.packets - spread.window_start
    is_steady = run >= hold * HOLD or (run >= _SLOW_HOLD and flow.last_time - spread.run_start_ns >= hold * SECOND)
    if flow.spread == State.SORTING and number == spread.proven and is_steady and not reports.is_mixed(engine, slot):
        reports.settle(engine, slot)
    elif window >= max(_WINDOW, _WINDOW_FOR_A_PATH * spread.members) or (
        window >= _SLOW_WINDOW and flow.last_time - spread.window_start_ns >= SECOND
    ):
        reports.close_window(engine, slot)
