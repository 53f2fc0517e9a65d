"""What to tell of a flow whose packets are being sorted, and when it is back on a single path."""

import math

from recipe_codes.arrays import Record
from recipe_common.jit import cold, compiled
from recipe_decoder.engine import trouble
from recipe_decoder.engine.arena import release
from recipe_decoder.engine.event_buffer import Post, append_block, append_path, begin_path, post, post_path
from recipe_decoder.engine.memory import Engine, Part, owner
from recipe_decoder.engine.multipath import members, search
from recipe_decoder.engine.multipath.members import NONE, REMAINDER, head, member
from recipe_decoder.engine.states import State, Trigger, fire

SECOND = 10**9
HOLD = 512  # Packets in a row that show a flow to be on a single path.
_LEAST_PACKETS = 3  # In the period. Fewer may be strays that fit by chance.
_LEAST_REMAINDER, _NOTABLE_REMAINDER = 8, 0.02
_OVERLAP = 8  # Packets. A reroute reorders a few.
_SILENT_GAPS = 8  # A path has died after this many of its longest gaps.
_LEAST_RUNS = 16  # Shares from fewer say little.
_PERIOD_WINDOWS, _PATIENCE_NS = 16, 10 * SECOND
_SHIFT, _LAST_SHIFT, _SIGMAS, _PRECISE_RUNS = 0.05, 0.02, 4.0, 200
_FLAP_SECONDS, _MOST_FLAPS = 10, 6


@compiled
def _total(engine: Engine, slot: int) -> int:
    total = 0
    for number in range(head(engine, slot).members):
        total += member(engine, slot, number).in_period
    return max(total, 1)


@compiled
def _is_live(engine: Engine, slot: int, number: int, total: int) -> bool:
    taken = member(engine, slot, number)
    if number == REMAINDER:
        return taken.in_period >= max(_LEAST_REMAINDER, _NOTABLE_REMAINDER * total)
    return taken.in_period >= (1 if taken.told_share else _LEAST_PACKETS)


@cold
def live_paths(engine: Engine, slot: int) -> int:
    """How many can be listed. Under XOR, packets of an unknown path fit the others too, so with any none can."""
    total, live = _total(engine, slot), 0
    for number in range(1, head(engine, slot).members):
        live += _is_live(engine, slot, number, total)
    return live if engine.rules.is_rs or not _is_live(engine, slot, REMAINDER, total) else 0


@cold
def is_mixed(engine: Engine, slot: int) -> bool:
    """Whether packets of the busiest path and of another, or of none, came among one another."""
    count, total, busiest = head(engine, slot).members, _total(engine, slot), 0
    for number in range(1, count):
        if not busiest or member(engine, slot, number).in_period > member(engine, slot, busiest).in_period:
            busiest = number
    one = member(engine, slot, busiest)
    for number in range(count if live_paths(engine, slot) else 0):
        other = member(engine, slot, number)
        overlap = min(one.last, other.last) - max(one.first, other.first)
        if number != busiest and overlap >= _OVERLAP and _is_live(engine, slot, number, total):
            return True
    return False


@compiled
def _differ(share: float, runs: int, other: float, other_runs: int) -> bool:
    """By more than chance would give. Packets of one run go together, so the runs are the sample."""
    mean = (share + other) / 2
    sigma = math.sqrt(mean * (1 - mean) * (1 / max(runs, 1) + 1 / max(other_runs, 1)))
    return abs(share - other) > max(_SHIFT, _SIGMAS * sigma)


@compiled
def _is_news(engine: Engine, slot: int, is_last: bool) -> bool:
    spread, total = head(engine, slot), _total(engine, slot)
    for number in range(spread.members):
        taken = member(engine, slot, number)
        told, share = taken.told_share, taken.in_period / total
        if number != REMAINDER and (not taken.last if told else _is_live(engine, slot, number, total)):
            return True
        is_better = is_last and spread.period_runs >= _PRECISE_RUNS and abs(share - told) > _LAST_SHIFT
        if is_better or _differ(share, spread.period_runs, told, spread.told_runs):
            return True
    return False


@cold
def _tell(engine: Engine, slot: int) -> None:
    flow, spread, total = engine.table.flows[slot], head(engine, slot), _total(engine, slot)
    post(engine.events, Post.MULTIPATH, flow).path = begin_path(engine.events, 0)
    paths, rest = 0, total
    for number in range(1, spread.members):
        taken = member(engine, slot, number)
        taken.told_share = taken.in_period / total * _is_live(engine, slot, number, total)
        paths, rest = paths + (taken.told_share > 0), rest - taken.in_period * (taken.told_share > 0)
    append_block(engine.events, paths)
    append_block(engine.events, rest)
    for number in range(1, spread.members):
        taken = member(engine, slot, number)
        if taken.told_share:
            append_block(engine.events, taken.in_period)
            append_block(engine.events, taken.blocks)
            append_path(engine.events, engine.arena.quarters[members.path_span(engine, slot, number)])
    member(engine, slot, REMAINDER).told_share, spread.told_runs = rest / total, spread.period_runs
    fire(flow, Trigger.SHARES_TOLD)


@compiled
def hold_factor(flow: Record) -> int:
    """A flow that keeps changing its path must stay longer on the next, until it shows that it is using several."""
    is_recent = (flow.last_time // SECOND - flow.changed_at) & 0xFFFF <= _FLAP_SECONDS
    return 1 << 2 * flow.flaps * is_recent


@cold
def settle(engine: Engine, slot: int) -> None:
    """Tell what was held back of the single path, and stop sorting."""
    flow, spread, quarters = engine.table.flows[slot], head(engine, slot), engine.arena.quarters
    if spread.proven != spread.announced and spread.proven != NONE:
        event = Post.CONFIRMED if spread.announced == NONE else Post.CHANGED
        path = quarters[members.path_span(engine, slot, spread.proven)]
        record = post_path(engine.events, event, flow, path, spread.evidence, engine.rules.fragments)
        if spread.announced != NONE:
            record.previous = append_path(engine.events, quarters[members.path_span(engine, slot, spread.announced)])
            flow.flaps = min(flow.flaps + 1, _MOST_FLAPS) if hold_factor(flow) > 1 else 1
            flow.changed_at = flow.last_time // SECOND & 0xFFFF
    fire(flow, Trigger.SETTLING)
    release(engine.arena, owner(slot, Part.SPREAD))
    trouble.drop_sample(engine, slot)


@compiled
def _follow_changes(engine: Engine, slot: int) -> int:
    """Forget the paths that have died, and start a new period if that or a shift in the shares calls for it.

    Returns how many are left.
    """
    flow, spread, total = engine.table.flows[slot], head(engine, slot), _total(engine, slot)
    window, has_changed, left = max(flow.packets - spread.window_start, 1), False, 0
    least_silence = _SILENT_GAPS * _OVERLAP if flow.spread == State.TOLD else hold_factor(flow) * HOLD
    for number in range(spread.members):
        taken = member(engine, slot, number)
        silence = max(_SILENT_GAPS * (taken.gap or spread.longest_gap), least_silence)
        if taken.last and flow.packets - taken.last > silence:
            has_changed |= _is_live(engine, slot, number, total)
            taken.in_window = taken.in_period = taken.first = taken.last = taken.gap = 0
        elif _differ(taken.in_window / window, spread.window_runs, taken.in_period / total, spread.period_runs):
            has_changed |= spread.window_runs >= _LEAST_RUNS
        left += number != REMAINDER and taken.last > 0
    if has_changed:
        members.start_period(engine, slot, True)
    elif total > _PERIOD_WINDOWS * max(window, spread.longest_gap):
        members.fade_period(engine, slot)
    return left


@cold
def close_window(engine: Engine, slot: int) -> None:
    flow = engine.table.flows[slot]
    if not head(engine, slot).fruitless:
        search.search(engine, slot)
    left, spread, live = _follow_changes(engine, slot), head(engine, slot), live_paths(engine, slot)
    is_alone = left == 1 and not _is_live(engine, slot, REMAINDER, _total(engine, slot))
    is_ripe = is_alone or spread.period_runs >= _LEAST_RUNS or flow.last_time - spread.period_start_ns >= _PATIENCE_NS
    if is_ripe and live and (_is_news(engine, slot, False) if flow.spread == State.TOLD else is_mixed(engine, slot)):
        _tell(engine, slot)
    if is_alone and flow.spread == State.TOLD and spread.proven == spread.current:
        settle(engine, slot)
    else:
        members.start_window(engine, slot)


@cold
def conclude(engine: Engine, slot: int) -> bool:
    """At the end of the flow, or of its carrier. Returns whether its paths were told."""
    flow = engine.table.flows[slot]
    search.search(engine, slot)
    live, is_told = live_paths(engine, slot), flow.spread == State.TOLD
    if is_told:
        is_due = live > 0 and _is_news(engine, slot, True)
    else:
        is_due = is_mixed(engine, slot) or (live > 0 and head(engine, slot).proven == NONE)
    if is_due:
        _tell(engine, slot)
    if is_due or is_told:
        head(engine, slot).proven = NONE  # Whichever was last is no news.
    if is_due or is_told or head(engine, slot).proven != NONE:
        settle(engine, slot)
    else:  # Its packets are still needed, to find the cause.
        fire(flow, Trigger.SETTLING)
        release(engine.arena, owner(slot, Part.SPREAD))
    return is_due or is_told
