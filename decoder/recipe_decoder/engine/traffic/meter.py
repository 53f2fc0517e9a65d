"""Intervals, and the `traffic` events that close them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recipe_codes.arrays import Ints, Records
from recipe_codes.code import Code
from recipe_decoder.engine import event_buffer, table
from recipe_decoder.engine.event_batch import path_of
from recipe_decoder.engine.event_buffer import Post
from recipe_decoder.engine.flow_keys import flows_of
from recipe_decoder.engine.joining import join_by_time
from recipe_decoder.engine.limits import Limits
from recipe_decoder.engine.traffic import counting
from recipe_decoder.engine.traffic.unsure import Samples
from recipe_ebpf.records import PACKETS
from recipe_ebpf.wire import FLOW_WORDS, SEGMENT
from recipe_events.fields import Path
from recipe_events.traffic import MOST_HURT, HurtFlow, Traffic

END_OF_TIME = 2**62  # With room for an offset to be added.
# A flow's key times these is one number to sort by. Two flows share it once in 2^64.
_KEY_WEIGHTS = np.random.default_rng(0).integers(2**64, size=FLOW_WORDS, dtype=np.uint64) | np.uint64(1)
_MOST_WAITING_ENTRIES = 1 << 19  # Some 80 MB. Beyond it they are merged before the interval ends.
_LEAST_STEP_NS = 10**9  # Less may be a pause between reading the two clocks.


def _groups(*columns: NDArray[Any]) -> tuple[Ints, Ints]:
    """The order that sorts rows by the columns, and where each run of equal rows starts in it."""
    order = np.lexsort(columns[::-1])
    differs = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    return order, np.flatnonzero(np.concatenate([[True], differs]))


def _merged(entries: Records) -> Records:
    """One for each path, flow and kind, in that order."""
    flow = entries["key"] @ _KEY_WEIGHTS
    order, starts = _groups(entries["path"], flow, entries["kind"])
    entries, merged = entries[order], entries[order[starts]]
    for name, *_ in counting.SUMS:
        merged[name] = np.add.reduceat(entries[name], starts)
    return merged


def _worst(flows: Records, lost: Ints, count: int) -> tuple[HurtFlow, ...]:
    worst = np.argsort(-lost, kind="stable")[:count]
    found = zip(
        flows_of(flows["key"][worst]), flows["amounts"][worst, PACKETS].tolist(), lost[worst].tolist(), strict=True
    )
    return tuple(HurtFlow(src, dst, sport, dport, *counts) for (src, dst, _, sport, dport), *counts in found)


class TrafficMeter:
    """Intervals end at multiples of their length on the wall clock, so that all decoders agree on them."""

    def __init__(self, code: Code, seconds: float, limits: Limits) -> None:
        self._code, self._length_ns = code, round(seconds * 1e9)
        self._books = counting.new_books(limits.max_flows, int(limits.idle_seconds * 1e9))
        self._segments, self._notices = np.zeros(0, SEGMENT), [np.zeros(0, counting.NOTICE)]
        self._entries: list[Records] = []
        self._paths: dict[int, Path] = {}
        self._samples = Samples()
        self._end_ns = self._closed_ns = 0  # Of this interval, if one is open, and of the last. By the wall clock.
        self._latest_ns = 0  # By the segments' clock.
        self._offset_ns: int | None = None
        self._reports_lost = self._lost_before = 0  # So far, and before this interval.
        self._advance(self._segments, self._notices[0], 0)  # Compile now, not at the first packet.
        self.note(np.zeros(0, event_buffer.RECORD), np.zeros(0, np.int32))

    @property
    def pathless_packets(self) -> int:
        return int(self._books.counts[counting.PATHLESS])

    def interval_at(self, time_ns: int) -> int:
        return time_ns // self._length_ns

    def note(self, records: Records, blocks: Records) -> None:
        """Take the engine's path notices."""
        notices = np.zeros(len(records), counting.NOTICE)
        counting.write_notices(records, blocks, notices)
        self._notices.append(notices)
        proven = np.flatnonzero(records["event"] >= Post.PATH_HOLDS)
        digests, firsts = np.unique(notices["path"][proven], return_index=True)
        for digest, span in zip(digests.tolist(), records["path"][proven[firsts]].tolist(), strict=True):
            if digest not in self._paths:
                start, length = divmod(span, 1 << event_buffer.SPAN_BITS)
                self._paths[digest] = path_of(self._code, blocks[start : start + length].tolist())

    def note_lost_reports(self, total: int) -> None:
        self._reports_lost = total

    def _follow_clock(self, offset_ns: int) -> None:
        """When the wall clock is stepped, the open interval goes with it. The next is shorter, to get back in line."""
        step = offset_ns - self._offset_ns if self._offset_ns is not None else 0
        if abs(step) > _LEAST_STEP_NS:
            self._end_ns += step * bool(self._end_ns)
            self._closed_ns += step * bool(self._closed_ns)
        self._offset_ns = offset_ns

    def _end_after(self, time_ns: int) -> int:
        return (time_ns // self._length_ns + 1) * self._length_ns

    def _advance(self, segments: Records, notices: Records, closing: int) -> None:
        is_done, counts = False, self._books.counts
        while not is_done:
            taken, noticed, is_done = counting.advance(self._books, segments, notices, closing)
            segments, notices = segments[taken:], notices[noticed:]
            if posted := counts[counting.ENTRIES]:
                self._entries.append(self._books.entries[:posted].copy())
                self._books.entries[:posted] = counts[counting.ENTRIES] = 0
            if len(self._entries) > 1 and sum(map(len, self._entries[1:])) > _MOST_WAITING_ENTRIES:
                self._entries = [_merged(np.concatenate(self._entries))]

    def _by_flow(self, entries: Records) -> Records:
        """One for each path and flow, with its share of the unsure gaps among the lost."""
        gaps = np.flatnonzero((entries["unsure"] > 0) | entries["verdicts"].any(axis=1))
        paths, path = np.unique(entries["path"][gaps], return_inverse=True)
        kind, looks_lost = np.divmod(entries["kind"][gaps], 2)
        shares = self._samples.shares_lost(paths.tolist(), path, kind, looks_lost, entries["verdicts"][gaps])
        parts = shares * entries["unsure"][gaps]
        for own in np.split(np.arange(len(gaps)), np.flatnonzero(np.diff(path)) + 1):
            # Rounding the running sum lets small parts add up.
            entries["lost"][gaps[own]] += np.diff(np.round(parts[own].cumsum()), prepend=0).astype(np.int64)
        if not entries["kind"].any():
            return entries
        entries["kind"] = 0
        return _merged(entries)

    def _events(self, time_ns: int, seconds: float) -> Iterator[Traffic]:
        entries, self._entries = self._entries, []
        if not entries:
            return
        flows = self._by_flow(_merged(np.concatenate(entries)))
        starts = _groups(flows["path"])[1]
        lost, packets, ends = flows["lost"], flows["amounts"][:, PACKETS], [*starts[1:].tolist(), len(flows)]
        columns = packets + lost > 0, flows["amounts"], lost, lost > 0, flows["undecided"]
        sums = np.add.reduceat(np.column_stack(columns), starts).tolist()
        busiest = flows_of(flows["key"][np.lexsort((-packets, flows["path"]))[starts]])
        for start, end, (src, dst, *_), totals in zip(starts.tolist(), ends, busiest, sums, strict=True):
            count, arrived, size, data, in_trains, missing, lossy, undecided = totals
            hurt = _worst(flows[start:end], lost[start:end], min(lossy, MOST_HURT)) if lossy else ()
            if count:
                path = self._paths[int(flows["path"][start])]
                event = Traffic(time_ns, seconds, path, count, arrived, size, missing, lossy, data, src, dst, hurt)
                event.lost_unknown = self._blind_spot(event, in_trains, undecided)
                yield event

    def _blind_spot(self, event: Traffic, in_trains: int, undecided: int) -> str | None:
        if not event.lost and not in_trains:
            return "single_packets" if event.data_packets else "no_tcp_data"
        if self._reports_lost > self._lost_before:
            return "overload"
        return "reordering" if undecided else None

    def _close(self, closing: int, time_ns: int, length_ns: int, notices: Records) -> list[Traffic]:
        self._advance(self._segments[:0], notices[:0], closing)
        self._closed_ns = time_ns
        seconds = length_ns // 10**9 if length_ns % 10**9 == 0 else round(length_ns / 1e9, 6)
        events = sorted(self._events(time_ns, seconds), key=lambda event: event.path)
        self._lost_before = self._reports_lost
        accounts = self._books.table.flows[: self._books.table.counts[table.USED]]
        if len(self._paths) > 2 * len(accounts):  # Each account needs two at most, so some are dead.
            in_use = np.unique(np.concatenate([accounts["path"], accounts["previous"], notices["path"]])).tolist()
            self._paths = {digest: self._paths[digest] for digest in in_use if digest in self._paths}
        return events

    def count(self, segments: Records, until_ns: int, offset_ns: int = 0) -> list[Traffic]:
        """The engine has seen all packets before `until_ns`, so later segments wait. `offset_ns` gives wall time."""
        self._follow_clock(offset_ns)
        events = list[Traffic]()
        if len(self._segments) and len(segments):  # Taking those that wait first spares a copy of all the new ones.
            events = self.count(segments[:0], min(int(segments["time"].min()), until_ns), offset_ns)
        if len(self._segments):
            segments = join_by_time([self._segments, segments])
        notices = np.concatenate(self._notices)
        times = np.maximum.accumulate(np.maximum(segments["time"], self._latest_ns))
        notices = notices[np.argsort(notices["time"], kind="stable")]
        noticed = notices["time"]
        while (len(times) and times[0] < until_ns) or (self._end_ns and until_ns + offset_ns >= self._end_ns):
            next_ns = min(int(times[0]), until_ns) if len(times) else until_ns
            if self._end_ns and next_ns + offset_ns >= self._end_ns:
                length_ns = min(self._length_ns, self._end_ns - self._closed_ns)
                events += self._close(self._end_ns - offset_ns, self._end_ns, length_ns, notices)
                is_quiet = self._end_ns - offset_ns - self._latest_ns > counting.WAIT_FOR_ORIGINAL_NS
                self._end_ns = 0 if is_quiet else self._end_after(self._end_ns)
                continue
            self._end_ns = self._end_ns or self._end_after(max(next_ns + offset_ns, self._closed_ns))
            stop = min(until_ns, self._end_ns - offset_ns)
            taken, told = np.searchsorted(times, stop), np.searchsorted(noticed, stop)
            self._advance(segments[:taken], notices[:told], 0)
            self._latest_ns = int(times[taken - 1])
            segments, times, notices, noticed = segments[taken:], times[taken:], notices[told:], noticed[told:]
        told = np.searchsorted(noticed, until_ns)
        self._advance(segments[:0], notices[:told], 0)
        self._segments, self._notices = segments.copy(), [notices[told:]]
        return events

    def finish(self, offset_ns: int = 0) -> list[Traffic]:
        """The last interval ends with its last packet."""
        last = int(self._segments["time"].max(initial=self._latest_ns))
        events = self.count(self._segments[:0], last + 1, offset_ns)
        self._advance(self._segments, np.concatenate(self._notices), 0)
        end = (max(self._latest_ns + offset_ns, self._closed_ns) // 1000 + 1) * 1000
        start = (end - 1) // self._length_ns * self._length_ns
        return events + self._close(END_OF_TIME, end, end - start, self._notices[0][:0])
