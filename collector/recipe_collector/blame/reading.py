"""Reading the `traffic` events of a time range for `blame`, as arrays."""

import json
import time

import numpy as np

from recipe_collector import limits
from recipe_collector.blame.counts import Counts, Ints, Network
from recipe_collector.blame.findings import Finding, Flow, find_faults
from recipe_collector.errors import StoreError
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.schema import table

_DEFAULT_SPAN, _CLOCK_ERROR = 3600 * 10**6, 120 * 10**6
_ROWS_AT_ONCE = 4000
_PLAIN = "flows, data_packets, lost, lossy_flows, worst_flow, sender, receiver, time, length, path_id, path"
# A flow may last through all the intervals of a row, so their flows do not add up.
_MERGED = (
    "max(flows), sum(data_packets), sum(lost), max(lossy_flows), argMax(worst_flow, lost), argMax(sender, packets), "
    "argMax(receiver, packets), max(time), toUInt64(max(time) - min(time) + any(length)), path_id, any(path)"
)


class Losses:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, table(engine, "traffic")

    def _latest_hour(self, until: int | None) -> int:
        """Of the events. A decoder whose clock is ahead must not hide the others."""
        until = round(time.time() * 1e6) + _CLOCK_ERROR if until is None else until
        found = self._engine.query(f"SELECT time FROM {self._table} WHERE time <= {until:d} ORDER BY time DESC LIMIT 1")
        return max(int(found[0]["time"]) - _DEFAULT_SPAN, 0) if found else 0

    def _select(self, source: str) -> str | None:
        """Past so many rows, intervals are merged."""
        asked = "count() AS events, uniq(path_id) AS paths, min(time) AS first, max(time) AS last, max(lost) AS most"
        rows = self._engine.query(f"SELECT {asked} FROM {self._table} {source}")
        events, paths, first, last, most_lost = map(int, rows[0].values()) if rows else [0] * 5
        if not most_lost:
            return None
        if events <= limits.BLAME_ROWS:
            return f"SELECT {_PLAIN} FROM {self._table} FINAL {source}"
        if paths > limits.BLAME_ROWS:
            raise StoreError(f"that range has more than {limits.BLAME_ROWS} paths; narrow it with `since`")
        width = (last - first) // (limits.BLAME_ROWS // paths) + 1
        return (
            f"SELECT {_MERGED} FROM {self._table} FINAL {source} GROUP BY path_id, intDiv({last:d} - time, {width:d})"
        )

    def _hurt(self, path_ids: list[int], spans: list[tuple[int, int]]) -> list[list[Flow]]:
        """For each path, the flows that its worst event in that span of time names."""
        found: dict[int, list[tuple[int, str]]] = {}
        within = f"time >= {min(spans)[0]:d} AND time <= {max(end for _, end in spans):d}"
        distinct = sorted(set(path_ids))
        for start in range(0, len(distinct), _ROWS_AT_ONCE):
            some = ", ".join(map(str, distinct[start : start + _ROWS_AT_ONCE]))
            source = f"FROM {self._table} PREWHERE lost > 0 AND path_id IN ({some}) WHERE {within} AND hurt != ''"
            for row in self._engine.query(
                f"SELECT path_id, time, hurt {source} ORDER BY lost DESC LIMIT 40 BY path_id"
            ):
                found.setdefault(int(row["path_id"]), []).append((int(row["time"]), row["hurt"]))
        return [
            json.loads(next((hurt for moment, hurt in found.get(path_id, ()) if start < moment <= end), "[]"))
            for path_id, (start, end) in zip(path_ids, spans, strict=True)
        ]

    def findings(self, since: int | None, until: int | None) -> list[Finding]:
        source = f"WHERE time >= {self._latest_hour(until) if since is None else since:d}"
        source += f" AND time <= {until:d}" if until is not None else ""
        if not (select := self._select(source)) or not (columns := decode_blocks(self._engine.native(select))):
            return []
        flows, packets, lost, lossy, worst, sender, receiver, end, length, path_ids, (lengths, hops) = columns
        firsts, path = np.unique(path_ids, return_index=True, return_inverse=True)[1:]
        starts, lengths = lengths.cumsum() - lengths, lengths[firsts]
        taken = np.arange(lengths.sum()) + np.repeat(starts[firsts] - (lengths.cumsum() - lengths), lengths)
        end = end.astype(np.int64)
        flows, packets, lost, lossy = (column.astype(float) for column in (flows, packets, lost, lossy))
        start = np.maximum(end - np.maximum(length.astype(np.int64), 1), -1)
        counts = Counts(path, start, end, flows, packets + lost, lost, lossy, worst, sender, receiver)

        def hurt_in(rows: Ints) -> list[list[Flow]]:
            return self._hurt(path_ids[rows].tolist(), list(zip(start[rows].tolist(), end[rows].tolist(), strict=True)))

        return find_faults(Network(hops[taken], lengths), counts, hurt_in)
