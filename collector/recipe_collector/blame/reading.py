"""Reading the `traffic` events of a time range for `blame`, as arrays."""

import json
import time
from typing import NamedTuple

import numpy as np

from recipe_collector import limits
from recipe_collector.blame.counts import Counts, Ints, Network, Words
from recipe_collector.blame.findings import Finding, Flow, find_faults
from recipe_collector.errors import StoreError
from recipe_collector.questions.conditions import where
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.schema import table

_DEFAULT_SPAN, _AHEAD = 3600 * 10**6, limits.AHEAD_SECONDS * 10**6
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
    network: Network
    counts: Counts
    path_ids: Words  # Of each row.


class Losses:
    """For one question, about the time from `since` on."""

    def __init__(self, engine: Engine, since: int | None, until: int | None) -> None:
        self._engine, self._table = engine, table(engine, "traffic")
        latest = round(time.time() * 1e6) + _AHEAD
        self._until = latest if until is None else until
        self._since = self._latest_hour() if since is None else since
        self._time, self._most_ahead = self._true_time()

    def _latest_hour(self) -> int:
        found = self._engine.query(
            f"SELECT time FROM {self._table} WHERE time <= {self._until:d} ORDER BY time DESC LIMIT 1"
        )
        return max(int(found[0]["time"]) - _DEFAULT_SPAN, 0) if found else 0

    def _true_time(self) -> tuple[str, int]:
        """As SQL, and how far `time` can be ahead of it.

        A sender that has no name, or a long spool, cannot be corrected as its events come. If some of them are from
        the future, all that came with them from behind the same switch are moved back, until the last is not.
        """
        fast = self._engine.query(
            "SELECT decoder, path[-1] AS last_switch, max(time - unchecked_at) AS ahead, "
            f"min(unchecked_at) AS first, max(unchecked_at) AS last FROM {self._table} "
            f"PREWHERE time >= {self._since:d} AND unchecked_at > 0 AND time > unchecked_at + {_AHEAD} "
            f"GROUP BY decoder, last_switch ORDER BY ahead DESC LIMIT {_MOST_FAST_CLOCKS}"
        )
        cases = [
            f"decoder = {int(row['decoder'])} AND path[-1] = {int(row['last_switch'])} AND unchecked_at BETWEEN "
            f"{int(row['first']) - _SAME_DELIVERY} AND {int(row['last']) + _SAME_DELIVERY}, "
            f"toInt64({int(row['ahead'])})"
            for row in fast
        ]
        if not cases:
            return "time", 0
        shift = f"{'multiIf' if len(cases) > 1 else 'if'}({', '.join(cases)}, toInt64(0))"
        return f"toUInt64(greatest(toInt64(time) - {shift}, toInt64(0)))", int(fast[0]["ahead"])

    def within(self, since: int, until: int, *more: str) -> str:
        exact = [f"{self._time} BETWEEN {since:d} AND {until:d}"] * bool(self._most_ahead)
        return where(f"time >= {since:d}", f"time <= {until + self._most_ahead:d}", *exact, *more)

    def _traffic(self, columns: str, source: str) -> Traffic | None:
        select = f"SELECT {columns.format(time=self._time)} FROM {self._table} FINAL {source}"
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
        return Traffic(Network(hops[taken], lengths), counts, path_ids)

    def merged(self, source: str, last: int, width: int) -> Traffic | None:
        """A row for each path and each `width` of time, counted back from `last`."""
        return self._traffic(_MERGED, f"{source} GROUP BY path_id, intDiv({last:d} - {self._time}, {width:d})")

    def _read(self) -> Traffic | None:
        """Past so many rows, intervals are merged."""
        source = self.within(self._since, self._until)
        times = f"min({self._time}) AS first, max({self._time}) AS last"
        asked = f"count() AS events, uniq(path_id) AS paths, {times}, max(lost) AS most"
        rows = self._engine.query(f"SELECT {asked} FROM {self._table} {source}")
        events, paths, first, last, most_lost = map(int, rows[0].values()) if rows else [0] * 5
        if not most_lost:
            return None
        if events <= limits.BLAME_ROWS:
            return self._traffic(_PLAIN, source)
        if paths > limits.BLAME_ROWS:
            raise StoreError(f"that range has more than {limits.BLAME_ROWS} paths; narrow it with `since`")
        return self.merged(source, last, (last - first) // (limits.BLAME_ROWS // paths) + 1)

    def _hurt(self, path_ids: list[int], spans: list[tuple[int, int]]) -> list[list[Flow]]:
        """For each path, the flows that its worst event in that span of time names."""
        found: dict[int, list[tuple[int, str]]] = {}
        within = self.within(max(min(spans)[0], 0), max(end for _, end in spans), "hurt != ''")
        distinct = sorted(set(path_ids))
        for start in range(0, len(distinct), _ROWS_AT_ONCE):
            some = ", ".join(map(str, distinct[start : start + _ROWS_AT_ONCE]))
            source = f"FROM {self._table} PREWHERE lost > 0 AND path_id IN ({some}) {within}"
            for row in self._engine.query(
                f"SELECT path_id, {self._time} AS moment, hurt {source} ORDER BY lost DESC LIMIT 40 BY path_id"
            ):
                found.setdefault(int(row["path_id"]), []).append((int(row["moment"]), row["hurt"]))
        return [
            json.loads(next((hurt for moment, hurt in found.get(path_id, ()) if start < moment <= end), "[]"))
            for path_id, (start, end) in zip(path_ids, spans, strict=True)
        ]

    def findings(self) -> list[Finding]:
        if not (traffic := self._read()):
            return []
        network, counts, path_ids = traffic

        def hurt_in(rows: Ints) -> list[list[Flow]]:
            spans = zip(counts.start[rows].tolist(), counts.end[rows].tolist(), strict=True)
            return self._hurt(path_ids[rows].tolist(), list(spans))

        findings = find_faults(network, counts, hurt_in)
        for finding in findings:
            finding.path_ids = np.unique(path_ids[finding.rows]).tolist()
        return findings
