"""Gaps in TCP's sequence numbers, and what the packets that fill them say of their cause.

Only a gap that is filled counts: one that stays open is nearly always a packet that arrived unseen.
All flows share a ring of spans, in the order of time. Each flow's are linked, from its highest numbers down.
"""

from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Ints, Record, Records
from recipe_common.jit import compiled, signed
from recipe_ebpf.records import PACKETS
from recipe_ebpf.wire import LARGEST_JUMP, LARGEST_WINDOW, SEGMENT_ACK, SEGMENT_CAPTURED, SEGMENT_SYN

# A span is a gap, or what filled one: a retransmission, the late original, either of them, or both.
OPEN, RESENT, LATE, UNSURE, NEEDLESS = range(5)
MADE, BOOKED = range(2)  # The places in `Spans.counts`. Spans are numbered from 1.

# A span must last until its gap is filled. A loss makes two or three, so this holds 0.1 s of 400,000 losses a second.
CAPACITY = 1 << 17
LONGEST_WALK = 1024  # Spans that one packet may visit, which bounds its cost. Gaps further down stay open.
_MILLISECOND = 1_000_000
_DUPLICATE_ACKS = 3  # Before a sender resends without waiting (RFC 5681).
# Queues and processors in one network reorder by less, and a sender's timers take at least about this long.
_LONG_DELAY_NS = 3 * _MILLISECOND
# Timestamps tick each 1 to 4 ms. A packet that comes this much later with the same one was not sent again.
_SEVERAL_TICKS_NS = 5 * _MILLISECOND
# Reordering by up to eight places gives an early fill for three quick ones. Loss alone gives almost none.
_QUICK_FOR_EACH_EARLY = 5
_LEAST_EARLY_FILLS = 3  # One or two happen on any path, as when a sender moves to another processor.
_FILLS_REMEMBERED = 256  # Then both counts are halved, so that they follow the path.

SEQUENCE_FIELDS = [
    ("next", "i8"),  # The highest sequence number so far, counted on past 2^32.
    ("first", "i8"),  # Where its sequence began, on the same count.
    ("highest_span", "i8"),
    ("syn_time", "i8"),
    ("round_trip", "i8"),  # As the handshake showed it, or 0.
    ("newest", "u4"),  # The highest timestamp so far, or 0.
    # Without timestamps: the gaps that were filled quickly, as a retransmission could have been, and too soon for that.
    ("quick_fills", "i4"),
    ("early_fills", "i4"),
    ("is_numbered", "u1"),
]
SPAN = np.dtype(
    [
        *((name, "i8") for name in ("start", "end", "lower", "opened", "time")),
        ("slot", "i4"),
        ("stamp", "u4"),  # Of the packet that showed the gap.
        ("packets", "i4"),
        ("width", "i4"),  # Of the gap as it opened, in bytes. Once filled, in packets.
        ("verdict", "u1"),
        ("looks_lost", "u1"),  # By its delay alone.
    ],
    align=True,
)


class Spans(NamedTuple):
    ring: Records
    counts: Ints


def new_spans() -> Spans:
    return Spans(np.zeros(CAPACITY, SPAN), np.zeros(2, np.int64))


@compiled
def span(spans: Spans, number: int) -> Record:
    return spans.ring[number & CAPACITY - 1]


@compiled
def _ahead(one: int, other: int) -> int:
    """In 32-bit numbers that wrap."""
    return (signed(one) - signed(other) + 2**31 & 2**32 - 1) - 2**31


@compiled
def _add(spans: Spans, slot: int, start: int, end: int, lower: int, now: int) -> Record:
    spans.counts[MADE] += 1
    made = span(spans, spans.counts[MADE])
    made.slot, made.start, made.end, made.lower, made.time, made.verdict = slot, start, end, lower, now, OPEN
    return made


@compiled
def _split(spans: Spans, gap: Record, at: int, now: int) -> Record:
    """Returns the part below `at`."""
    part = _add(spans, gap.slot, gap.start, at, gap.lower, now)
    part.opened, part.stamp, part.width = gap.opened, gap.stamp, gap.width
    gap.start, gap.lower = at, spans.counts[MADE]
    return part


@compiled
def _looks_lost(flow: Record, gap: Record, seen: Record) -> bool:
    """A retransmission takes either three later packets or a timer."""
    # The bytes past the gap, in packets of this one's size.
    was_overtaken = (flow.next - gap.end) * signed(seen.own[PACKETS]) >= _DUPLICATE_ACKS * _ahead(seen.end, seen.start)
    return was_overtaken or seen.time - gap.opened >= _LONG_DELAY_NS


@compiled
def is_too_soon(flow: Record, filled: Record) -> bool:
    """For a retransmission, which takes a round trip. A short handshake says little: cold caches can triple it."""
    return flow.round_trip >= _LONG_DELAY_NS and filled.time - filled.opened < flow.round_trip // 2


@compiled
def _note_fill(flow: Record, filled: Record) -> None:
    if filled.stamp or not is_quick(filled):
        return
    flow.quick_fills, flow.early_fills = flow.quick_fills + filled.looks_lost, flow.early_fills + 1 - filled.looks_lost
    if flow.quick_fills + flow.early_fills > _FILLS_REMEMBERED:
        flow.quick_fills, flow.early_fills = flow.quick_fills // 2, flow.early_fills // 2


@compiled
def is_quick(filled: Record) -> bool:
    return filled.time - filled.opened < _LONG_DELAY_NS


@compiled
def is_undecidable(flow: Record, filled: Record) -> bool:
    """Without timestamps, a late original that three packets overtook looks like a retransmission.

    A path that reorders also holds packets back by fewer places than that, and so gives itself away. But a sender with
    only a few packets in flight resends as early, so then no quick fill can be told.
    """
    is_reordered = (
        flow.early_fills >= _LEAST_EARLY_FILLS and flow.early_fills * _QUICK_FOR_EACH_EARLY > flow.quick_fills
    )
    has_doubts = (is_reordered and is_quick(filled)) or (is_too_soon(flow, filled) and filled.looks_lost != 0)
    return has_doubts and not filled.stamp and filled.verdict == UNSURE


@compiled
def _was_sent_after(filled: Record, seen: Record) -> bool:
    return seen.stamp != 0 and filled.stamp != 0 and _ahead(seen.stamp, filled.stamp) > 0


@compiled
def _verdict(flow: Record, gap: Record, seen: Record) -> int:
    if _was_sent_after(gap, seen):
        return RESENT
    if not seen.stamp or not gap.stamp:
        return UNSURE
    return LATE if _ahead(seen.stamp, flow.newest) < 0 or seen.time - gap.opened > _SEVERAL_TICKS_NS else UNSURE


@compiled
def _fill(spans: Spans, flow: Record, seen: Record, start: int, end: int) -> None:
    number = flow.highest_span
    for _ in range(LONGEST_WALK):
        found = span(spans, number)
        # The ring has reused it, or would with the two spans that a fill may add.
        if number <= max(spans.counts[MADE] + 2 - CAPACITY, 0) or found.end <= start:
            return
        number, low, high = found.lower, max(start, found.start), min(end, found.end)
        packets = max(round(signed(seen.own[PACKETS]) * (high - low) / (end - start)), 1)
        if low < high and found.verdict == OPEN:
            filled = _split(spans, found, high, seen.time)
            if filled.start < low:
                _split(spans, filled, low, seen.time)
            filled.packets, filled.width = packets, round(signed(seen.own[PACKETS]) * found.width / (end - start))
            filled.verdict, filled.looks_lost = _verdict(flow, found, seen), _looks_lost(flow, found, seen)
            filled.looks_lost &= not (filled.stamp and is_too_soon(flow, filled))
            _note_fill(flow, filled)
        elif low < high and (found.verdict == UNSURE or (found.verdict == RESENT and not _was_sent_after(found, seen))):
            # Of two copies one is the original, unless both are known to be retransmissions.
            found.packets -= packets
            found.verdict = found.verdict if found.packets > 0 else NEEDLESS


@compiled
def follow(spans: Spans, slot: int, flow: Record, seen: Record) -> None:
    """Take a flow's next TCP segment. The sink passes over those in sequence, and says what they had reached."""
    if flow.syn_time:
        flow.round_trip, flow.syn_time = max(seen.time - flow.syn_time, 1), 0
    if not seen.flags & SEGMENT_CAPTURED:
        flow.next, flow.newest = flow.next + _ahead(seen.expected, flow.next), seen.newest
    start = flow.next + _ahead(seen.start, flow.next)
    end = start + _ahead(seen.end, seen.start)
    # A retransmission lies within what has come. So a stray number cannot leave the flow behind its edge.
    reach = min(flow.next - flow.first + LARGEST_JUMP, LARGEST_WINDOW)
    if seen.flags & SEGMENT_SYN or not flow.is_numbered or not -reach <= end - flow.next <= LARGEST_JUMP:
        flow.next, flow.first, flow.is_numbered = end, end, True
        flow.newest = flow.highest_span = flow.round_trip = flow.quick_fills = flow.early_fills = 0
        flow.syn_time = seen.time if seen.flags & (SEGMENT_SYN | SEGMENT_ACK) == SEGMENT_SYN else 0
    elif start > flow.next:
        gap = _add(spans, slot, flow.next, start, flow.highest_span, seen.time)
        gap.opened, gap.stamp, gap.width = seen.time, seen.stamp, start - flow.next
        flow.highest_span = spans.counts[MADE]
    elif start < min(end, flow.next):
        _fill(spans, flow, seen, start, end)
    flow.next = max(flow.next, end)
    if not flow.newest or _ahead(seen.stamp, flow.newest) > 0:
        flow.newest = seen.stamp
