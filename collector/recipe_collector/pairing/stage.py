"""Reading the reports that have come to any collector of the store, and storing what they say."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from recipe_collector import limits
from recipe_collector.intake.reports import decode_report
from recipe_collector.pairing.agents import Agents
from recipe_collector.pairing.drops import drop_columns
from recipe_collector.pairing.links import HOUR, Links, Stored, Told
from recipe_collector.store.engines import LONG_SECONDS, Engine, within
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.retention import drop_old_reports
from recipe_collector.store.schema import table
from recipe_collector.store.writing import insert_dated
from recipe_events.reports import REASONS

_OVERLAP = (LONG_SECONDS + 10) * 10**6  # An insert may show so long after its rows' `arrived`.
_REPORTS_AT_ONCE = 1000
_IDLE_SECONDS = 3  # Between two looks, when only another collector can have brought news.
_REST_FOR_EACH_SECOND = 1  # Larger groups cost less for each report.
_TIDYING_SECONDS = 120


def _joined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        name: list(chain.from_iterable(part[name] for part in parts))
        if isinstance(first, list)
        else np.concatenate([part[name] for part in parts])
        for name, first in parts[0].items()
    }


class Pairing:
    def __init__(self, engine: Engine, has_news: threading.Event, forget_days: int) -> None:
        self._engine, self._has_news, self._reports = engine, has_news, table(engine, "reports")
        self.agents = Agents(engine, forget_days)
        self.links = Links(self.agents, self._stored_links())
        self.drops: Counter[tuple[int, str]] = Counter()  # By switch and reason, since the start.
        self.reports = 0
        self.editions: Counter[int] = Counter()  # By hour. It rises whenever that hour gets more counts.
        self._cursor, self._taken = self.agents.last_arrival, dict[int, int]()  # By each report's ID, its arrival.
        self._unsaved: list[tuple[str, dict[str, Any]]] = []
        self._last_look = self._rested_at = self._next_tidying = 0.0

    def _stored_links(self) -> dict[int, Stored]:
        """The last reports are paired again after a restart, to pick up the totals. Their rows are there already."""
        if not (latest := max((agent.seen for agent in self.agents.all()), default=0)):
            return {}
        timed = ", ".join(f"argMax({name}, time * is_timed)" for name in ("extra_delay", "round_trip"))
        found = self._engine.native(
            f"SELECT link, max(time), {timed} FROM {table(self._engine, 'link_counts')} WHERE is_odd IN (0, 1) "
            f"AND hour >= {latest // HOUR - 1} AND time >= {latest - HOUR // 6} GROUP BY link{within(LONG_SECONDS)}"
        )
        columns = [column.tolist() for column in decode_blocks(found)]
        return {link: Stored(*facts) for link, *facts in zip(*columns, strict=True)}

    def _waiting(self) -> Iterator[list[tuple[int, int]]]:
        """The arrival and ID of each report that has not been taken, in groups."""
        since = max(self._cursor - _OVERLAP, 0)
        self._taken = {number: arrived for number, arrived in self._taken.items() if arrived >= since}
        select = f"SELECT arrived, id FROM {self._reports} WHERE arrived >= {since} ORDER BY arrived, time"
        found = zip(*(column.tolist() for column in decode_blocks(self._engine.native(select))), strict=True)
        fresh = [(arrived, number) for arrived, number in found if number not in self._taken]
        return (fresh[start : start + _REPORTS_AT_ONCE] for start in range(0, len(fresh), _REPORTS_AT_ONCE))

    def _read(self, group: list[tuple[int, int]]) -> list[Told]:
        ids = ", ".join(str(number) for _, number in group)
        wanted = f"PREWHERE arrived BETWEEN {group[0][0]} AND {group[-1][0]} AND id IN ({ids})"
        found = self._engine.native(f"SELECT id, time, line FROM {self._reports} {wanted}{within(LONG_SECONDS)}")
        rows = zip(*(column.tolist() for column in decode_blocks(found)), strict=True)
        by_id, told = {number: (moment, line) for number, moment, line in rows}, []
        for arrived, number in group:
            self._taken[number] = arrived
            if number in by_id:
                moment, line = by_id.pop(number)
                report, moment = decode_report(line), min(moment, arrived + limits.AHEAD_SECONDS * 10**6)
                if agent := self.agents.take(report, moment):
                    told.append(Told(agent, report, moment))
        self._cursor = max(self._cursor, min(group[-1][0], round(time.time() * 1e6)))
        return told

    def _save(self) -> None:
        """What a full or failing store has refused is tried again."""
        while self._unsaved:
            insert_dated(self._engine, *self._unsaved[0])
            self.editions.update(np.unique(self._unsaved.pop(0)[1].get("hour", [])).tolist())

    def take(self, reports: list[Told]) -> None:
        self.links.take(reports)
        if parts := list(self.links.pair()):
            self._unsaved.append(("link_counts", _joined(parts)))
        self._unsaved.append(("drops", drop_columns(self.links, reports)))
        with self.agents.lock:
            for _, report, _ in reports:
                for drops in report.drops:
                    self.drops[report.id, drops.reason if drops.reason in REASONS else "other"] += drops.packets
        self._save()
        self.reports += len(reports)

    def work(self) -> None:
        """Call it often. It returns at once if there is nothing to do."""
        start = time.monotonic()
        if start < self._rested_at or not (self._has_news.is_set() or start > self._last_look + _IDLE_SECONDS):
            return
        self._has_news.clear()
        self._save()
        asked = time.time()
        for group in (groups := list(self._waiting())):
            self.take(self._read(group))
        self.agents.known_until = asked
        self.agents.save(self._cursor)
        if start >= self._next_tidying:
            self._next_tidying = start + _TIDYING_SECONDS
            self.links.forget_idle(max((agent.seen for agent in self.agents.all()), default=0))
            drop_old_reports(self._engine)
        self._last_look = time.monotonic()
        if len(groups) <= 1:  # More would be a backlog.
            self._rested_at = self._last_look + min(_REST_FOR_EACH_SECOND * (self._last_look - start), _IDLE_SECONDS)
