"""Reading the `traffic` events of a time range as arrays."""

import json
import time
from typing import NamedTuple

import numpy as np

from recipe_collector import limits
from recipe_collector.findings.inference.counts import Counts, Ints, Paths, Words
from recipe_collector.findings.inference.detections import Flow
from recipe_collector.store.conditions import where
from recipe_collector.store.engines import LONG_SECONDS, Engine, within
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.tables import table

_AHEAD = limits.AHEAD_SECONDS * 10**6
_SAME_DELIVERY = 60 * 10**6  # Events that came so near to some from the future are of the same clock.
_MOST_FAST_CLOCKS = 100
_ROWS_AT_ONCE = 4000
_PLAIN = "flows, data_packets, lost, lossy_flows, worst_flow, sender, receiver, {time}, length, path_id, path"
# A flow may last through all the intervals of a row, so their flows do not add up.
_MERGED = (
    "max(flows), sum(data_packets), sum(lost), max(lossy_flows), argMax(worst_flow, lost), argMax(sender, packets), "
    "argMax(receiver, packets), max({time}), toUInt64(max({time}) - min({time}) + any(length)), path_id, any(path)"
)


class Traffic(NamedTuple):
    network: Paths
    counts: Counts
    path_ids: Words  # Of each row.


class Reader:
    def __init__(self, engine: Engine, since: int, until: int) -> None:
        self._engine, self._table = engine, table(engine, "traffic")
        self._since, self._until = since, min(until, round(time.time() * 1e6) + _AHEAD)
        self._time, self._most_ahead = self._true_time()
        self.has_left_out_paths = False

    def _true_time(self) -> tuple[str, int]:
        """As SQL, and how far `time` can be ahead of it.

        A saved file cannot be corrected as its events come. If some of them are from
        the future, all that came with them from behind the same switch are moved back, until the last is not.
        """
        fast = self._engine.query(
            "SELECT path[-1] AS last_switch, max(time - unchecked_at) AS ahead, "
            f"min(unchecked_at) AS first, max(unchecked_at) AS last FROM {self._table} "
            f"PREWHERE time >= {self._since:d} AND unchecked_at > 0 AND time > unchecked_at + {_AHEAD} "
            f"GROUP BY last_switch ORDER BY ahead DESC LIMIT {_MOST_FAST_CLOCKS}{within(LONG_SECONDS)}"
        )
        cases = [
            f"path[-1] = {int(row['last_switch'])} AND unchecked_at BETWEEN "
            f"{int(row['first']) - _SAME_DELIVERY} AND {int(row['last']) + _SAME_DELIVERY}, "
            f"toInt64({int(row['ahead'])})"
            for row in fast
        ]
        if not cases:
            return "time", 0
        shift = f"{'multiIf' if len(cases) > 1 else 'if'}({', '.join(cases)}, toInt64(0))"
        return f"toUInt64(greatest(toInt64(time) - {shift}, toInt64(0)))", int(fast[0]["ahead"])

    def _between(self, since: int, until: int, *more: str) -> str:
        exact = [f"{self._time} BETWEEN {since:d} AND {until:d}"] * bool(self._most_ahead)
        return where(f"time >= {since:d}", f"time <= {until + self._most_ahead:d}", *exact, *more)

    def _traffic(self, columns: str, source: str) -> Traffic | None:
        select = f"SELECT {columns.format(time=self._time)} FROM {self._table} FINAL {source}{within(LONG_SECONDS)}"
        if not (found := decode_blocks(self._engine.native(select))):
            return None
        flows, packets, lost, lossy, worst, sender, receiver, end, length, path_ids, (lengths, hops) = found
        firsts, path = np.unique(path_ids, return_index=True, return_inverse=True)[1:]
        starts, lengths = lengths.cumsum() - lengths, lengths[firsts]
        taken = np.arange(lengths.sum()) + np.repeat(starts[firsts] - (lengths.cumsum() - lengths), lengths)
        end = end.astype(np.int64)
        flows, packets, lost, lossy = (column.astype(float) for column in (flows, packets, lost, lossy))
        start = np.maximum(end - np.maximum(length.astype(np.int64), 1), -1)
        counts = Counts(path, start, end, flows, packets + lost, lost, lossy, worst, sender, receiver)
        return Traffic(Paths(hops[taken], lengths), counts, path_ids)

    def has_losses(self, since: int) -> bool:
        return bool(
            self._engine.query(
                f"SELECT time FROM {self._table} {self._between(since, self._until, 'lost > 0')} LIMIT 1"
            )
        )

    def read(self) -> Traffic | None:
        """Past so many rows, intervals are merged. Past so many paths, some are left out."""
        source = self._between(self._since, self._until)
        asked = f"count() AS events, uniq(path_id) AS paths, min({self._time}) AS first, max({self._time}) AS last"
        rows = self._engine.query(f"SELECT {asked} FROM {self._table} {source}{within(LONG_SECONDS)}")
        events, paths, first, last = map(int, rows[0].values()) if rows else [0] * 4
        if events <= limits.BLAME_ROWS:
            return self._traffic(_PLAIN, source) if events else None
        one_in = -(-paths // limits.BLAME_ROWS)
        self.has_left_out_paths = one_in > 1
        width = (last - first) // (limits.BLAME_ROWS * one_in // paths) + 1
        steps = f"GROUP BY path_id, intDiv({last:d} - {self._time}, {width:d})"
        return self._traffic(_MERGED, f"{source} AND path_id % {one_in} = 0 {steps}")

    def _hurt(self, path_ids: list[int], spans: list[tuple[int, int]]) -> list[list[Flow]]:
        """For each path, the flows that its worst event in that span of time names."""
        found: dict[int, list[tuple[int, str]]] = {}
        during = self._between(max(min(spans)[0], 0), max(end for _, end in spans), "hurt != ''")
        distinct = sorted(set(path_ids))
        for start in range(0, len(distinct), _ROWS_AT_ONCE):
            some = ", ".join(map(str, distinct[start : start + _ROWS_AT_ONCE]))
            source = f"FROM {self._table} PREWHERE lost > 0 AND path_id IN ({some}) {during}"
            for row in self._engine.query(
                f"SELECT path_id, {self._time} AS moment, hurt {source} ORDER BY lost DESC LIMIT 40 BY path_id"
            ):
                found.setdefault(int(row["path_id"]), []).append((int(row["moment"]), row["hurt"]))
        return [
            json.loads(next((hurt for moment, hurt in found.get(path_id, ()) if start < moment <= end), "[]"))
            for path_id, (start, end) in zip(path_ids, spans, strict=True)
        ]

    def hurt_in(self, traffic: Traffic, rows: Ints) -> list[list[Flow]]:
        spans = zip(traffic.counts.start[rows].tolist(), traffic.counts.end[rows].tolist(), strict=True)
        return self._hurt(traffic.path_ids[rows].tolist(), list(spans)) if len(rows) else []
