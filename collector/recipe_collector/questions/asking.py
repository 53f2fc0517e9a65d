"""The questions, as SQL. Their filters are numbers by now."""

import json
import math
import time
from collections.abc import Iterator, Sequence

from recipe_collector import limits
from recipe_collector.intake.columns import MICROSECONDS_IN_A_DAY
from recipe_collector.intake.lines import KINDS
from recipe_collector.questions.answers import time_text
from recipe_collector.questions.filters import Filters, Span
from recipe_collector.store.engines import Engine, Row
from recipe_collector.store.schema import table

_PROVEN = "confirmed", "changed", "multipath"
_LINES_AT_ONCE = 5000
_LAST_DAY = 49_000


def _within(column: str, span: Span) -> str:
    first, last = (f"toFixedString(unhex('{address.hex()}'), 16)" for address in span)
    return f"({column} >= {first} AND {column} <= {last})"


def _days(filters: Filters) -> Iterator[str]:
    for moment, sign in ((filters.since, ">="), (filters.until, "<=")):
        if moment is not None:
            yield f"day {sign} toDate(toUInt16({min(moment // MICROSECONDS_IN_A_DAY, _LAST_DAY):d}))"


def _on_paths(filters: Filters) -> Iterator[str]:
    for switch in filters.through:
        yield f"has(path, toUInt64({switch:d}))"
    if filters.link:
        near, far = filters.link
        yield f"arrayExists((a, b) -> a = {near:d} AND b = {far:d}, arrayPopBack(path), arrayPopFront(path))"


def _on_events(filters: Filters, kinds: Sequence[str]) -> Iterator[str]:
    yield f"kind IN ({', '.join(str(KINDS[kind]) for kind in kinds)})"
    yield from _days(filters)
    for moment, sign in ((filters.since, ">="), (filters.until, "<=")):
        if moment is not None:
            yield f"time {sign} {moment:d}"
    for ends, span in ((["src"], filters.src), (["dst"], filters.dst), (["src", "dst"], filters.prefix)):
        if span:
            yield " OR ".join(_within(end, span) for end in ends)
    if filters.port is not None:
        yield f"sport = {filters.port:d} OR dport = {filters.port:d}"
    for column, value in filters.equal.items():
        yield f"{column} = {value:d}"


def _where(*conditions: str) -> str:
    return "WHERE " + " AND ".join(f"({condition})" for condition in conditions) if conditions else ""


def _finite(text: str) -> float | None:
    return number if math.isfinite(number := float(text)) else None


class Questions:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._table = engine, table(engine, "events")

    def _paths(self, filters: Filters) -> str:
        return f"FROM {table(self._engine, 'paths')} {_where(*_days(filters), *_on_paths(filters))}"

    def _events(self, filters: Filters, kinds: Sequence[str], paths: Sequence[str]) -> list[Row]:
        """The latest first. The keys are found without the lines, which are most of the store."""
        on_path = " OR ".join(f"{path} GLOBAL IN (SELECT path_id {self._paths(filters)})" for path in paths)
        conditions = *_on_events(filters, kinds), *[on_path] * bool(filters.through or filters.link)
        source = f"FROM {self._table} {_where(*conditions)}"
        keys, room = [], filters.limit
        while True:  # Copies and a multipath's parts take up rows, and DISTINCT would hold every key in memory.
            found = self._engine.query(f"SELECT time, id {source} ORDER BY time DESC, id DESC LIMIT {room:d}")
            keys = list(dict.fromkeys((int(row["time"]), int(row["id"])) for row in found))[: filters.limit]
            if len(keys) == filters.limit or len(found) < room:
                break
            room *= 4
        lines = {}
        for start in range(0, len(keys), _LINES_AT_ONCE):
            times, ids = (
                ", ".join(map(str, column)) for column in zip(*keys[start : start + _LINES_AT_ONCE], strict=True)
            )
            where = f"PREWHERE time IN ({times}) AND id IN ({ids}) AND part = 0"
            for row in self._engine.query(f"SELECT time, id, line FROM {self._table} {where}"):
                lines[int(row["time"]), int(row["id"])] = row["line"]
        return [json.loads(lines[key], parse_float=_finite) for key in keys if key in lines]

    def flows(self, filters: Filters, incomplete: bool = False) -> list[Row]:
        kinds = ["incomplete"] if incomplete else [*_PROVEN, *["decoded"] * filters.provisional]
        return self._events(filters, kinds, ["path_id"])

    def changes(self, filters: Filters) -> list[Row]:
        return self._events(filters, ["changed"], ["path_id", "previous_id"])

    def _by_path(self, filters: Filters) -> str:
        """A flow counts each time that it is confirmed on a path, but once for all its other events there."""

        def tally(count: str, final: str, *kinds: str) -> str:
            source = f"FROM {self._table} {final} {_where(*_on_events(filters, kinds))}"
            return f"SELECT path_id, {count} AS some, max(time) AS newest {source} GROUP BY path_id"

        if filters.provisional:
            tallies = tally("uniqExact(flow)", "", "decoded", *_PROVEN)
        else:
            once_each = tally("count()", "FINAL", "confirmed", "changed")
            tallies = f"{once_each} UNION ALL {tally('uniqExact(flow)', '', 'multipath')}"
        counts = f"SELECT path_id, sum(some) AS weight, max(newest) AS latest FROM ({tallies}) GROUP BY path_id"
        hops = f"SELECT path_id, any(path) AS hops {self._paths(filters)} GROUP BY path_id"
        return f"SELECT hops, weight, latest FROM ({hops}) AS known ALL INNER JOIN ({counts}) AS used USING path_id"

    def paths(self, filters: Filters) -> list[Row]:
        """`share` is among the flows between the same first and last switch."""
        by_ends = (
            "SELECT groupArray(hops) AS all_hops, groupArray(weight) AS weights, groupArray(latest) AS latests, "
            f"sum(weight) AS total FROM ({self._by_path(filters)}) GROUP BY hops[1], hops[-1]"
        )
        rows = self._engine.query(
            f"SELECT switches, flows, total, last FROM ({by_ends}) "
            "ARRAY JOIN all_hops AS switches, weights AS flows, latests AS last "
            f"ORDER BY flows DESC, switches LIMIT {filters.limit:d}"
        )
        return [
            {
                "path": list(map(int, row["switches"])),
                "flows": int(row["flows"]),
                "share": round(int(row["flows"]) / int(row["total"]), 5),
                "last": time_text(row["last"]),
            }
            for row in rows
        ]

    def links(self, filters: Filters) -> list[Row]:
        rows = self._engine.query(
            f"SELECT near, far, sum(weight) AS flows, max(latest) AS last FROM ({self._by_path(filters)}) "
            "ARRAY JOIN arrayPopBack(hops) AS near, arrayPopFront(hops) AS far "
            f"GROUP BY near, far ORDER BY flows DESC, near, far LIMIT {filters.limit:d}"
        )
        return [
            {"link": [int(row["near"]), int(row["far"])], "flows": int(row["flows"]), "last": time_text(row["last"])}
            for row in rows
        ]

    def switches(self, filters: Filters) -> list[Row]:
        """`tier` is how near the end of a path each has been seen: 0 for one that has hosts."""
        depth = "least(indexOf(hops, hop), indexOf(reverse(hops), hop)) - 1"
        rows = self._engine.query(
            f"SELECT hop, sum(weight) AS flows, min({depth}) AS tier FROM ({self._by_path(filters)}) "
            f"ARRAY JOIN arrayDistinct(hops) AS hop GROUP BY hop ORDER BY flows DESC, hop LIMIT {filters.limit:d}"
        )
        return [{"switch": int(row["hop"]), "flows": int(row["flows"]), "tier": int(row["tier"])} for row in rows]

    def decoders(self, forget_days: int) -> list[Row]:
        """The silent ones first."""
        now = time.time() * 1e6
        rows = self._engine.query(
            f"SELECT name, max(seen) AS last, argMax(dropped, seen) AS lost FROM {table(self._engine, 'decoders')} "
            f"GROUP BY name HAVING last >= {max(round(now) - forget_days * MICROSECONDS_IN_A_DAY, 0):d} "
            f"ORDER BY name LIMIT {limits.ROWS}"
        )
        found = [
            {
                "decoder": row["name"],
                "last": time_text(row["last"]),
                "silent": now - int(row["last"]) > limits.SILENT_SECONDS * 1e6,
                "dropped": int(row["lost"]),
            }
            for row in rows
        ]
        return sorted(found, key=lambda row: not row["silent"])
