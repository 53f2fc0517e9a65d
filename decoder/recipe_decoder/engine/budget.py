"""Caps on searches and on events, so that a flood can neither stall the decoder nor swamp its output.

They go by the packets' own clock, so a capture always gives the same events.
"""

import numpy as np

from recipe_codes.arrays import Record
from recipe_common.jit import compiled
from recipe_decoder.engine.memory import Engine
from recipe_decoder.engine.table import is_tcp

# How far a search may run ahead of what time and packets have earned. A step takes a few nanoseconds.
MODEST, AMPLE = 200_000_000, 1_000_000_000
_NANOSECONDS_FOR_A_STEP = 32
_STEPS_FOR_A_PACKET, _STEPS_WITH_MULTIPATH = 16, 1024

# Events a second for flows of one packet: by whether the flow is TCP, and whether it has a path.
_EVENT_RATES = [[100, 5000], [100, 500]]
_BURST_NS = 20 * 10**9
_EVENT_NS = 10**9 // np.array(_EVENT_RATES).reshape(-1)


@compiled
def may_search(engine: Engine, most_steps: int) -> bool:
    counts = engine.counts
    for_packets = counts.observed * (_STEPS_WITH_MULTIPATH if engine.spreads.is_on else _STEPS_FOR_A_PACKET)
    paid = counts.clock // _NANOSECONDS_FOR_A_STEP + for_packets
    counts.search_debt, counts.search_paid = max(counts.search_debt - paid + counts.search_paid, 0), paid
    return counts.search_debt < most_steps


@compiled
def spend(engine: Engine, steps: int) -> None:
    engine.counts.search_debt += steps


@compiled
def may_tell(engine: Engine, flow: Record, has_path: bool) -> bool:
    """Of a flow of one packet."""
    due = engine.counts.events_due[2 * is_tcp(flow) + has_path]
    return not engine.limits_floods or due - flow.last_time < _BURST_NS


@compiled
def count_event(engine: Engine, flow: Record, has_path: bool) -> None:
    kind = 2 * is_tcp(flow) + has_path
    engine.counts.events_due[kind] = max(engine.counts.events_due[kind], flow.last_time) + _EVENT_NS[kind]
