"""The ends of links whose other end has not reported on the same time yet.

They wait in memory for a moment. One agent's spool may come hours before its neighbour's, so after that they are parked
in the store. Each side of a link is one queue in the order of time, with its head in memory and its tail in the store.
"""

import time
from collections import defaultdict
from typing import Any

import numpy as np

from recipe_collector.intake.columns import days_of
from recipe_collector.pairing.records import END, NEVER, Flags, Ints, Records, join, pick
from recipe_collector.store.conditions import HOUR, in_range, one_of, where
from recipe_collector.store.engines import LONG_SECONDS, Engine, within
from recipe_collector.store.native import decode_blocks, decode_rows
from recipe_collector.store.tables import table
from recipe_collector.store.writing import insert_dated
from recipe_events.reports import EndFlag

_MOST_IN_MEMORY = 400_000
_SECONDS_IN_MEMORY = 30  # Less than a restart reads again, so none is lost by one.
_LINKS_AT_ONCE, _ENDS_AT_ONCE = 1000, 256
_LEAD = HOUR  # Ends from longer before the other side's first are passed over. The totals run on, so no loss is lost.
_SIDE = np.dtype([("link_id", "u8"), ("read_until", "i8"), ("parked_until", "i8"), ("is_noted", "?")])


def _sides_of(ends: Records) -> Ints:
    return 2 * ends["link"] + ((ends["flags"] & EndFlag.SENT) != 0)


class Waiting:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, table(engine, "unpaired")
        self.ends: Records = np.zeros(0, END)  # Those in memory.
        self._behind_a_tail: Records = np.zeros(0, END)
        self._sides = np.zeros(0, _SIDE)  # Twice a link's number, and one more for its sender.
        found = engine.native(
            f"SELECT link, is_sent, max(read_until), max(time) FROM {self._table} "
            f"WHERE time <= {time.time() * 1e6:.0f} GROUP BY link, is_sent{within(LONG_SECONDS)}"
        )
        self._from_before = {(link, is_sent): times for link, is_sent, *times in decode_rows(found)}

    def open(self, number: int, link_id: int, stored_until: int) -> None:
        if 2 * number + 1 >= len(self._sides):
            self._sides = join(self._sides, np.zeros(2 * (number + 1), _SIDE))
        for is_sent in (0, 1):
            read_until, parked_until = self._from_before.pop((link_id, is_sent), (0, 0))
            self._sides[2 * number + is_sent] = (
                link_id,
                max(read_until, stored_until),
                parked_until,
                read_until >= parked_until,
            )

    def forget_after(self, links: Ints, moment: int) -> None:
        """For links that have gone, or whose times go back to `moment`."""
        self.ends, self._behind_a_tail = (
            pick(ends, ~np.isin(ends["link"], links) | (ends["time"] < moment))
            for ends in (self.ends, self._behind_a_tail)
        )
        for name in ("read_until", "parked_until"):
            times = self._sides[name]
            for sides in (2 * links, 2 * links + 1):
                times[sides] = np.minimum(times[sides], moment)

    def _has_tail(self) -> Flags:
        return self._sides["read_until"] < self._sides["parked_until"]

    def add(self, ends: Records) -> None:
        """Each side's in the order of time."""
        ends["waits_since"], sides = time.monotonic(), _sides_of(ends)
        is_behind = self._has_tail()[sides] & (ends["time"] > self._sides["read_until"][sides])
        if is_behind.any():
            ends, self._behind_a_tail = pick(ends, ~is_behind), join(self._behind_a_tail, pick(ends, is_behind))
        self.ends = join(self.ends, ends)

    def _write(self, sides: Ints, times: Ints, read_until: Ints, records: list[bytes]) -> None:
        columns: dict[str, Any] = {"link": self._sides["link_id"][sides], "is_sent": (sides % 2).astype(np.uint8)}
        columns |= {"time": times.astype(np.uint64), "read_until": read_until.astype(np.uint64), "record": records}
        insert_dated(self._engine, "unpaired", columns | {"day": days_of(columns["time"])})

    def _park(self, ends: Records, read_until: Ints) -> None:
        """A restart reads each side on from its highest `read_until`."""
        ends = pick(ends, ends["time"] > self._sides["parked_until"][_sides_of(ends)])
        sides, packed = _sides_of(ends), ends.tobytes()
        records = [packed[at : at + END.itemsize] for at in range(0, len(packed), END.itemsize)]
        self._write(sides, ends["time"], read_until[sides], records)
        np.maximum.at(self._sides["parked_until"], sides, ends["time"])
        self._sides["is_noted"][sides] = False

    def _extend_tails(self) -> None:
        if len(self._behind_a_tail):
            self._park(self._behind_a_tail, np.zeros(len(self._sides), np.int64))
            self._behind_a_tail = np.zeros(0, END)

    def _note_the_finished(self) -> None:
        """So that a restart does not read their parked ends again."""
        is_done, sides = ~self._sides["is_noted"] & ~self._has_tail(), _sides_of(self.ends)
        is_done[sides[self.ends["time"] <= self._sides["parked_until"][sides]]] = False
        done = np.flatnonzero(is_done & (self._sides["parked_until"] > 0))
        self._write(done, self._sides["parked_until"][done], self._sides["parked_until"][done], [b""] * len(done))
        self._sides["is_noted"][done] = True

    def park_the_old(self) -> None:
        """Nothing changes if the store refuses."""
        self._extend_tails()
        self._note_the_finished()
        sides = _sides_of(self.ends)
        is_due = self.ends["waits_since"] < time.monotonic() - _SECONDS_IN_MEMORY
        if len(self.ends) > _MOST_IN_MEMORY:
            is_due |= np.bincount(sides)[sides] > 1
        if is_due.any():
            goes, read_until = np.isin(sides, sides[is_due]), self._sides["read_until"].copy()
            read_until[sides[goes]] = NEVER
            np.minimum.at(read_until, sides[goes], np.maximum(self.ends["time"][goes] - 1, 0))
            self._park(pick(self.ends, goes), read_until)
            self.ends, self._sides["read_until"] = pick(self.ends, ~goes), read_until

    def _wanted(self) -> dict[int, int]:
        """The sides that the other side waits for, each with the time after which to read it."""
        first = np.full(len(self._sides), NEVER)
        np.minimum.at(first, _sides_of(self.ends), self.ends["time"])
        in_memory, has_tail, other = first < NEVER, self._has_tail(), np.arange(len(first)) ^ 1
        sides = np.flatnonzero(has_tail & ~in_memory & (in_memory | has_tail)[other])
        after = np.maximum(
            self._sides["read_until"][sides], np.where(in_memory[sides ^ 1], first[sides ^ 1] - _LEAD, 0)
        )
        return dict(zip(sides.tolist(), after.tolist(), strict=True))

    def _read(self, after: dict[int, int], is_sent: int) -> Records:
        """The next ends of those sides. At least the side that is furthest behind gets on."""
        numbers, earliest = {int(self._sides["link_id"][side]): side for side in after}, min(after.values())
        chosen = where(one_of("link", numbers), f"is_sent = {is_sent}", *in_range(earliest + 1, None), "record != ''")
        found = decode_blocks(
            self._engine.native(
                f"SELECT link, record FROM {self._table} {chosen} ORDER BY link, time, read_until "
                f"LIMIT {_ENDS_AT_ONCE} BY link{within(LONG_SECONDS)}"
            )
        )
        ends = np.frombuffer(b"".join(found[1]) if found else b"", END).copy()
        sides = np.array([numbers[link] for link in found[0].tolist()] if found else [], np.int64)
        ends["link"], ends["waits_since"] = sides // 2, time.monotonic()
        is_copy = np.concatenate([[False], (np.diff(sides) == 0) & (np.diff(ends["time"]) == 0)])[: len(ends)]

        read_until, wanted = self._sides["read_until"].copy(), np.array(list(after))
        read_until[wanted] = list(after.values())
        is_next = (ends["time"] > read_until[sides]) & (ends["time"] <= self._sides["parked_until"][sides]) & ~is_copy
        np.maximum.at(read_until, sides, ends["time"])
        has_no_more = np.bincount(sides, minlength=len(read_until))[wanted] < _ENDS_AT_ONCE
        done = wanted[has_no_more | (read_until[wanted] >= self._sides["parked_until"][wanted])]
        read_until[done] = self._sides["parked_until"][done]
        self._sides["read_until"] = read_until
        return pick(ends, is_next)

    def refill(self) -> bool:
        """Fetch parked ends for which others wait. False if there are none."""
        self._extend_tails()
        groups: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        for side, after in self._wanted().items():
            if len(group := groups[side % 2, after // HOUR]) < _LINKS_AT_ONCE:
                group[side] = after
        for (is_sent, _), group in groups.items():
            self.ends = join(self.ends, self._read(group, is_sent))
            if len(self.ends) > _MOST_IN_MEMORY:
                break
        return bool(groups)
