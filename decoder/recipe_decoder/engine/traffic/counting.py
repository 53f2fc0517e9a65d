"""Each flow's packets, bytes and losses, booked to the path that it was on."""

from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Ints, Record, Records, Word
from recipe_codes.hashing import absorb
from recipe_common.jit import compiled, entry_point, prefetch, signed
from recipe_common.jit_reference import by_reference
from recipe_decoder.engine import table
from recipe_decoder.engine.event_buffer import SPAN_BITS, Post
from recipe_decoder.engine.memory import CACHE_LINE, LOOK_AHEAD
from recipe_decoder.engine.traffic import gaps, unsure
from recipe_ebpf.records import AMOUNTS, DATA_PACKETS, PACKETS, TRAIN_PACKETS
from recipe_ebpf.wire import FLOW_WORDS, SEGMENT_CAPTURED, SEGMENT_FIRST, SEGMENT_NUMBERED, SEGMENT_SWEPT

# What is known of the way of a flow's packets that are not booked yet.
SEARCHING, ON_PATH, IN_DOUBT, ON_SEVERAL = range(4)
ENTRIES, CLOCK, PATHLESS, CLOSED_UP_TO = range(4)  # The places in `Books.counts`.

WAIT_FOR_ORIGINAL_NS = 100_000_000  # Longer than any reordering, and short beside an interval.
_TRAIN_NS = 100_000_000  # tally.h counts this in the kernel's ticks.
_ENTRY_CAPACITY = 16_384  # Python empties them when they are full, so this only sets how often.
_MOST_ENTRIES_AT_ONCE = 4  # One step books two flows at most: one that is evicted, and the packet's own.
_NOBODY = 2**63 - 1  # As `first_span` of a free slot, so that no span is its own.

SUMS = [
    ("amounts", "i8", AMOUNTS),
    ("lost", "i8"),
    ("unsure", "i8"),
    ("undecided", "i8"),
    ("verdicts", "f8", unsure.COLUMNS),
]
# `kind` is twice a gap's class, plus 1 if it looks like a loss.
ENTRY = np.dtype([("key", "u8", FLOW_WORDS), ("path", "u8"), ("kind", "i8"), *SUMS])
# What the engine tells of a flow's path. `path` is a digest, and never 0.
NOTICE = np.dtype([("time", "i8"), ("flow", "u8", FLOW_WORDS), ("path", "u8"), ("event", "i8")])
_ACCOUNT = np.dtype(
    [
        *table.LINK_FIELDS,
        ("last_time", "i8"),
        ("path", "u8"),
        ("previous", "u8"),  # The path of the gaps that had opened by `doubted_at`.
        ("doubted_at", "i8"),
        ("unbooked", "i8", AMOUNTS),
        ("lost", "i8"),  # Not booked either, nor the next.
        ("undecided", "i8"),
        ("first_span", "i8"),  # Those before it belong to an earlier flow in this slot.
        ("tallied", "i8", AMOUNTS),  # As far as the sink's tally has been taken over.
        ("latest", "u4", AMOUNTS),  # Kept apart, as this packet may be the first on a new path.
        ("data_time", "i8"),  # Of its last captured packet with payload.
        ("data_acknowledgement", "u4"),
        *gaps.SEQUENCE_FIELDS,
        ("queue", "u1"),
        ("state", "u1"),
    ],
    align=True,
)
_ACCOUNT_BYTES = _ACCOUNT.itemsize


class Books(NamedTuple):
    table: table.Table
    spans: gaps.Spans
    entries: Records  # All zeros until it is posted.
    counts: Ints
    idle_ns: int
    upcoming: Ints  # The buckets of the next segments, in a ring.


def new_books(max_flows: int, idle_ns: int) -> Books:
    flows, counts = table.new_table(max_flows, _ACCOUNT), np.zeros(4, np.int64)
    return Books(
        flows, gaps.new_spans(), np.zeros(_ENTRY_CAPACITY, ENTRY), counts, idle_ns, np.zeros(LOOK_AHEAD, np.int64)
    )


@entry_point
def write_notices(records: Records, blocks: Records, notices: Records) -> None:
    for place in range(len(records)):
        record, notice, digest = records[place], notices[place], np.uint64(1)
        start = record.path >> SPAN_BITS
        for block in blocks[start : start + (record.path & (1 << SPAN_BITS) - 1)]:
            digest = absorb(absorb(digest, block), 0)
        for word in range(len(record.key)):
            notice.flow[word] = record.key[word]
        notice.time, notice.event, notice.path = record.time_ns, record.event, digest | np.uint64(1)


@compiled
def _post(books: Books, flow: Record, path: Word) -> Record:
    entry = books.entries[books.counts[ENTRIES]]
    books.counts[ENTRIES] += 1
    for word in range(len(flow.key)):
        entry.key[word] = flow.key[word]
    entry.path = path
    return entry


@compiled
def _add_latest(flow: Record) -> None:
    for amount in range(AMOUNTS):
        flow.unbooked[amount] += flow.latest[amount]
        flow.latest[amount] = 0


@compiled
def _book(books: Books, flow: Record) -> None:
    """To the flow's path, or if that is not certain to none."""
    if flow.state != ON_PATH:
        books.counts[PATHLESS] += flow.unbooked[PACKETS]
    elif flow.unbooked[PACKETS] or flow.lost or flow.undecided:
        entry = _post(books, flow, flow.path)
        entry.lost, entry.undecided = flow.lost, flow.undecided
        for amount in range(AMOUNTS):
            entry.amounts[amount] = flow.unbooked[amount]
    flow.lost = flow.undecided = 0
    for amount in range(AMOUNTS):
        flow.unbooked[amount] = 0


@compiled
def _forget_path(books: Books, flow: Record) -> None:
    _add_latest(flow)
    _book(books, flow)
    flow.state, flow.path, flow.previous = SEARCHING, 0, 0


@compiled
def _remove(books: Books, slot: int) -> None:
    _forget_path(books, books.table.flows[slot])
    books.table.flows[slot].first_span = _NOBODY
    table.remove(books.table, slot)


@compiled
def _count_span(books: Books, number: int) -> None:
    filled = gaps.span(books.spans, number)
    flow, verdict, delay = books.table.flows[filled.slot], filled.verdict, max(filled.time - filled.opened, 0)
    if verdict == gaps.OPEN or number < flow.first_span:
        return
    if gaps.is_undecidable(flow, filled):
        flow.undecided += filled.packets
    elif filled.opened > flow.doubted_at and flow.state != ON_PATH:  # There is no path to keep a sample for.
        flow.lost += filled.packets * (verdict == gaps.RESENT or (verdict == gaps.UNSURE and filled.looks_lost != 0))
    elif filled.opened > flow.doubted_at or flow.previous:
        entry = _post(books, flow, flow.path if filled.opened > flow.doubted_at else flow.previous)
        entry.kind = 2 * unsure.class_of(delay, filled.width) + filled.looks_lost
        entry.lost, entry.unsure = filled.packets * (verdict == gaps.RESENT), filled.packets * (verdict == gaps.UNSURE)
        if filled.stamp:
            entry.verdicts[verdict - gaps.RESENT] = 1
            entry.verdicts[unsure.TICKS] = unsure.chance_of_a_tick(delay) * (verdict in (gaps.RESENT, gaps.UNSURE))


@compiled
def _is_span_due(spans: gaps.Spans, now: int) -> bool:
    waiting = spans.counts[gaps.MADE] - spans.counts[gaps.BOOKED]
    is_old = gaps.span(spans, spans.counts[gaps.BOOKED] + 1).time <= now - WAIT_FOR_ORIGINAL_NS
    # The next packet may add two spans at each step of its walk, and none may overwrite one that is not booked.
    return waiting > 0 and (is_old or waiting > gaps.CAPACITY - 2 * gaps.LONGEST_WALK - 2)


@compiled
def _open_account(books: Books, seen: Record, bucket: int) -> int:
    if table.is_full(books.table):
        _remove(books, signed(table.next_to_evict(books.table)))
    slot = table.insert(books.table, seen.flow, bucket)
    flow = books.table.flows[slot]
    flow.first_span, flow.doubted_at = books.spans.counts[gaps.MADE] + 1, -1
    flow.is_numbered = flow.syn_time = flow.data_time = 0
    for amount in range(AMOUNTS):
        flow.tallied[amount] = seen.earlier[amount]
    return slot


@compiled
def _anticipate(books: Books, segments: Records, taken: int, hashed: int) -> int:
    """Fetch the next segments' buckets, and then their accounts. Returns the new `hashed`."""
    while hashed < min(taken + LOOK_AHEAD, len(segments)):
        books.upcoming[hashed & LOOK_AHEAD - 1] = table.anticipate(books.table, segments[hashed].flow)
        hashed += 1
    slot = signed(books.table.buckets[books.upcoming[taken + LOOK_AHEAD // 2 & LOOK_AHEAD - 1]])
    for line in range(0, _ACCOUNT_BYTES, CACHE_LINE):
        prefetch(books.table.flows[slot:].ctypes.data + np.uint64(line))
    return hashed


@compiled
def _take_segment(books: Books, seen: Record, bucket: int) -> None:
    slot = signed(table.find(books.table, seen.flow, bucket))
    if seen.flags & SEGMENT_SWEPT and (not slot or seen.earlier[PACKETS] <= books.table.flows[slot].tallied[PACKETS]):
        return
    if not slot:
        slot = _open_account(books, seen, bucket)
    else:
        table.touch(books.table, slot)
        if books.table.flows[slot].last_time < books.counts[CLOCK] - books.idle_ns:
            _forget_path(books, books.table.flows[slot])  # As the engine has.
    flow = books.table.flows[slot]
    flow.last_time = books.counts[CLOCK]
    _add_latest(flow)
    goes_on = not seen.flags & (SEGMENT_FIRST | SEGMENT_CAPTURED)
    if seen.earlier[PACKETS] + seen.own[PACKETS] > flow.tallied[PACKETS] * goes_on:  # A sweep may have run ahead.
        for amount in range(AMOUNTS):
            flow.unbooked[amount] += seen.earlier[amount] - flow.tallied[amount] * goes_on
            flow.latest[amount], flow.tallied[amount] = seen.own[amount], seen.earlier[amount] + seen.own[amount]
    if seen.flags & SEGMENT_CAPTURED and seen.own[DATA_PACKETS]:  # As tally.h finds the first packet of a train.
        follows = flow.data_acknowledgement == seen.expected and seen.time - flow.data_time <= _TRAIN_NS
        flow.latest[TRAIN_PACKETS] -= not follows
        flow.data_acknowledgement, flow.data_time = seen.expected, seen.time
    if seen.flags & SEGMENT_NUMBERED:
        gaps.follow(books.spans, slot, flow, seen)


@compiled
def _take_notice(books: Books, notice: Record) -> None:
    slot = signed(table.find(books.table, notice.flow, table.anticipate(books.table, notice.flow)))
    flow, holds = books.table.flows[slot], notice.event >= Post.PATH_HOLDS
    if not slot or (flow.state == ON_SEVERAL and flow.path and notice.event == Post.PATH_HOLDS):
        return  # A sprayed flow has short runs on one path by chance.
    if flow.state == ON_PATH and not (holds and notice.path == flow.path):
        _book(books, flow)
        flow.state, flow.previous, flow.doubted_at = IN_DOUBT, flow.path, notice.time
    if notice.event == Post.PATHS_MIXED:
        flow.state = ON_SEVERAL
    elif holds:
        if flow.state == ON_SEVERAL:
            _book(books, flow)
            flow.previous, flow.doubted_at = 0, notice.time
        flow.state, flow.path = ON_PATH, notice.path


@compiled
def _close(books: Books, slot: int, now: int) -> None:
    flow = books.table.flows[slot]
    if flow.first_span == _NOBODY:
        return
    if flow.last_time < now - books.idle_ns:
        _remove(books, slot)
    elif flow.state == ON_PATH or flow.state == ON_SEVERAL:
        _add_latest(flow)
        _book(books, flow)


@entry_point
def advance(whole: Books, segments: Records, notices: Records, closing: int) -> tuple[int, int, bool]:
    """Take both in the order of time, and then, unless `closing` is 0, book all that is certain at that time.

    Returns how many of each it took, and whether it is done. If not, the entries are full.
    """
    books = by_reference(whole)
    counts, taken, noticed, hashed = books.counts, 0, 0, 0
    while counts[ENTRIES] + _MOST_ENTRIES_AT_ONCE <= len(books.entries):
        has_segment, has_notice = taken < len(segments), noticed < len(notices)
        if has_notice and (not has_segment or notices[noticed].time < segments[taken].time):
            _take_notice(books, notices[noticed])
            noticed += 1
            continue
        counts[CLOCK] = max(counts[CLOCK], segments[taken].time if has_segment else closing)
        if _is_span_due(books.spans, counts[CLOCK]):
            books.spans.counts[gaps.BOOKED] += 1
            _count_span(books, books.spans.counts[gaps.BOOKED])
        elif has_segment:
            hashed = _anticipate(books, segments, taken, hashed)
            _take_segment(books, segments[taken], books.upcoming[taken & LOOK_AHEAD - 1])
            taken += 1
        elif closing and table.FIRST_SLOT + counts[CLOSED_UP_TO] < books.table.counts[table.USED]:
            _close(books, table.FIRST_SLOT + counts[CLOSED_UP_TO], closing)
            counts[CLOSED_UP_TO] += 1
        else:
            counts[CLOSED_UP_TO] = 0
            return taken, noticed, True
    return taken, noticed, False
