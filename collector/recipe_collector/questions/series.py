"""Traffic, loss, delay, drops and changes over time: of the network, a link or a switch. Times are in microseconds."""

import time
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from recipe_collector.pairing.links import HOUR
from recipe_collector.questions.answers import Row, time_text
from recipe_collector.questions.asking import Page, Questions
from recipe_collector.questions.conditions import in_range, on_path, where
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.network import Network
from recipe_collector.questions.totals import MINUTE, NetworkTotals, Sums, sum_counts
from recipe_collector.questions.witnessed import at_places, dropped_at, of_links
from recipe_collector.store.engines import Engine
from recipe_collector.store.schema import table
from recipe_common.errors import UsageError

MOST_POINTS = 2000
_SECOND, _DAY = 10**6, 24 * HOUR
_STEPS = [
    *(_SECOND * n for n in (1, 2, 5, 10, 20, 30)),
    *(MINUTE * n for n in (1, 2, 5, 10, 20, 30)),
    *(HOUR * n for n in (1, 2, 3, 6, 12)),
]
_UNKNOWN = dict.fromkeys(("bits_per_second", "packets", "compared", "lost", "loss", "delay", "extra_delay", "source"))
_OF_EVENTS, _DECODERS_TABLES = ("flows", "changes", "incomplete"), ("events", "traffic")
_LEAD = 20 * _SECOND  # The first report tells of the time before it.
_NOT_ALL = "the earlier counts are still being added up; ask again"


def _step_for(span: int, points: int, interval: int) -> int:
    """No shorter than the reports' interval, or most steps would be empty."""
    least = max(span / points, interval)
    step = next((one for one in _STEPS if one >= least), -(-int(least) // _DAY) * _DAY)
    return step if step >= MINUTE or not interval else -(-step // interval) * interval


def _traffic(start: int, end: int, packets: int, size: int, compared: int, lost: int) -> Row:
    lost = max(lost, 0)  # Packets that came late are taken back.
    return {"bits_per_second": round(8e6 * size / max(end - start, 1)), "packets": packets, "compared": compared} | (
        {"lost": lost, "loss": min(lost / max(compared, 1), 1)} if compared or lost else {}
    )


def _from_counts(sums: Sums, step: int) -> dict[int, Row]:
    rows, numbers = {}, (sums["start"] + sums["end"]) // 2 // step
    for number in np.unique(numbers).tolist():
        own = sums[numbers == number]
        totals = (int(own[name].sum()) for name in ("packets", "bytes", "judged", "lost"))
        start, end, delay = int(own["start"].min()), int(own["end"].max()), int(own["delay"].max())
        rows[number] = _traffic(0, min(end - start, step), *totals) | {"source": "counts", "delay": delay / 1e6 or None}
        rows[number]["extra_delay"] = int(own["extra_delay"].max()) / 1e6 if own["timed"].any() else None
    return rows


class Series:
    def __init__(self, engine: Engine, network: Network, questions: Questions) -> None:
        self._engine, self._network, self._questions = engine, network, questions
        self.totals = NetworkTotals(engine, network.pairing)

    def _outermost(self, name: str, order: str, until: int) -> list[int]:
        source = f"FROM {table(self._engine, name)} {where(*in_range(None, until))}"
        return [int(row["time"]) for row in self._engine.query(f"SELECT time {source} ORDER BY time {order} LIMIT 1")]

    def _span(self, filters: Filters) -> tuple[int, int, int | None]:
        """No earlier than the store, and without `since` its last hour. Also the time of its first event."""
        now, agents = round(time.time() * 1e6), self._network.agents()
        since, until = filters.since, now if filters.until is None else min(filters.until, now + HOUR)
        if since is None:
            lasts = [moment for name in _DECODERS_TABLES for moment in self._outermost(name, "DESC", until)]
            until = min(max([*lasts, *(agent.seen for agent in agents)], default=until), until)
            since = max(until - HOUR, 0)
        firsts = [moment for name in _DECODERS_TABLES for moment in self._outermost(name, "ASC", until)]
        start = min([*firsts, *(agent.first_seen for agent in agents)], default=until - HOUR) - _LEAD
        return min(max(since, start), until), until, min(firsts, default=None)

    def _interval(self, filters: Filters) -> int:
        if intervals := [agent.about.interval for agent in self._network.agents() if agent.about.interval]:
            return round(median(intervals) * 1e6)
        source = f"FROM {table(self._engine, 'traffic')} {where(*in_range(filters.since, filters.until))}"
        return next((int(row["length"]) for row in self._engine.query(f"SELECT length {source} LIMIT 1")), 0)

    def _counted(self, filters: Filters, span: tuple[int, int], step: int) -> tuple[dict[int, Row], list[str]]:
        if not self._network.agents():
            return {}, []
        if (places := at_places(filters)) or step % MINUTE:
            return _from_counts(sum_counts(self._engine, span, step, of_links(self._engine, span, places)), step), []
        sums, is_all = self.totals.between(*span)
        return _from_counts(sums, step), [_NOT_ALL] * (not is_all)

    def _decoded(self, filters: Filters, step: int) -> dict[int, Row]:
        """What arrived by the paths through the place. Their loss may be anywhere on them."""
        conditions = *in_range(filters.since, filters.until), *on_path("path", filters.through, filters.link)
        found = self._engine.query(
            f"SELECT intDiv(time - intDiv(length, 2), {step:d}) AS step, "
            "min(time - length) AS first, max(time) AS last, "
            "sum(packets) AS arrived, sum(bytes) AS size, sum(data_packets + lost) AS sent, sum(lost) AS missing "
            f"FROM {table(self._engine, 'traffic')} FINAL {where(*conditions)} GROUP BY step"
        )
        names = "first", "last", "arrived", "size", "sent", "missing"
        return {
            int(row["step"]): _traffic(*(int(row[name]) for name in names)) | {"source": "decoders"} for row in found
        }

    def _drops(self, filters: Filters, step: int, watched: Sequence[int]) -> dict[int, Row]:
        """Where a switch that can tell has reported, no drop means none."""
        agents = [one for one in self._network.agents() if not filters.through or one.about.id in filters.through]
        drops: dict[int, Row] = {number: {} for number in watched if any(not one.about.drops_unknown for one in agents)}
        conditions = "is_odd IN (0, 1)", *in_range(filters.since, filters.until), *dropped_at(filters)
        for row in self._engine.query(
            f"SELECT intDiv(time - intDiv(length, 2), {step:d}) AS step, reason, sum(packets) AS dropped "
            f"FROM {table(self._engine, 'drops')} FINAL {where(*conditions)} GROUP BY step, reason"
        ):
            drops.setdefault(int(row["step"]), {})[row["reason"]] = int(row["dropped"])
        return drops

    def page(self, filters: Filters) -> Page:
        """At most `limit` steps, the earliest first."""
        if filters.limit > MOST_POINTS:
            raise UsageError(f"cannot give {filters.limit} steps; choose up to {MOST_POINTS}")
        since, until, first_event = self._span(filters)
        filters = replace(filters, since=since, until=until)
        step = _step_for(until - since, max(filters.limit - 1, 1), self._interval(filters))
        traffic, notes = self._counted(filters, (since, until), step)
        drops = self._drops(filters, step, list(traffic)) if self._network.agents() else {}
        traffic, events = traffic or self._decoded(filters, step), self._questions.events_by_step(filters, step)
        rows = [
            {"time": time_text(number * step), "seconds": step / 1e6}
            | _UNKNOWN
            | traffic.get(number, {})
            | {"drops": drops.get(number)}
            | events.get(
                number, dict.fromkeys(_OF_EVENTS, 0 if first_event and number >= first_event // step else None)
            )
            for number in range(since // step, until // step + 1)[-filters.limit :]
        ]
        return Page(rows, None, notes)
