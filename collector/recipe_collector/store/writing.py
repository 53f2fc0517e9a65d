"""Rows into the store's tables."""

import threading
import time
from typing import Any

import numpy as np

from recipe_collector import limits
from recipe_collector.intake.lines import KINDS, Rows
from recipe_collector.store.arrivals import ArrivalClock
from recipe_collector.store.editions import News, announce, windows_of
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import encode_block
from recipe_collector.store.tables import table

_MOST_PATHS = 1_000_000
_DAY = 86_400
_AHEAD = limits.AHEAD_SECONDS * 10**6


def insert_dated(engine: Engine, name: str, columns: dict[str, Any]) -> None:
    """With the day of their arrival, by which they are kept."""
    if count := len(columns["time"]):
        received = np.full(count, time.time() // _DAY, np.uint16)
        engine.insert(table(engine, name), encode_block(columns | {"received": received}, count))


def _traffic_windows(traffic: dict[str, Any]) -> list[int]:
    """With those to which inference moves the events of a fast clock."""
    times, arrivals = (traffic[name].astype(np.int64) for name in ("time", "unchecked_at"))
    ahead = int(((times - arrivals) * (arrivals > 0)).max(initial=0))
    return windows_of(np.concatenate([times, np.maximum(times - ahead, 0)]) if ahead > _AHEAD else times)


def _news_in(rows: Rows) -> dict[News, list[int]]:
    times, is_change = rows.columns["time"], rows.columns["kind"] == KINDS["changed"]
    return {
        News.TRAFFIC: _traffic_windows(rows.traffic),
        News.EVENTS: windows_of(times),
        News.CHANGES: windows_of(times[is_change]),
        News.BY_HAND: [0] if rows.is_by_hand else [],
    }


class Writer:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._stored_paths: set[int] = set()  # Each ID plus its day. It only saves inserts.
        self.arrivals = ArrivalClock(engine)
        self.has_new_reports, self.has_news = threading.Event(), threading.Event()

    def forget_paths(self) -> None:
        """For when a day may have been dropped."""
        self._stored_paths = set()

    def _add_paths(self, rows: Rows) -> None:
        (hops, ends, ids), days, stored = rows.paths, np.tile(rows.columns["day"], 2), self._stored_paths
        keys, places = np.unique(ids + days, return_index=True)
        is_new = np.fromiter((key not in stored for key in keys.tolist()), bool, len(keys)) & (ids[places] != 0)
        if is_new.any():
            places, lengths = places[is_new], np.diff(ends, prepend=0)[places[is_new]]
            taken = np.arange(lengths.sum()) + np.repeat(ends[places] - lengths.cumsum(), lengths)
            path = lengths.cumsum().astype(np.uint64), hops[taken]
            block = encode_block({"day": days[places], "path_id": ids[places], "path": path}, len(places))
            self._engine.insert(table(self._engine, "paths"), block)
            stored.update(keys[is_new].tolist())
        if len(stored) > _MOST_PATHS:
            self.forget_paths()

    def add(self, rows: Rows) -> None:
        """Returns once they are durable."""
        if len(rows):
            self._add_paths(rows)  # First, so that no event is ever without its path.
        for name, columns in (("events", rows.columns), ("traffic", rows.traffic), ("pulses", rows.pulses)):
            insert_dated(self._engine, name, columns)
        if count := len(rows.reports["time"]):
            stamps = {
                "arrived": np.full(count, self.arrivals.now(), np.uint64),
                "time": np.minimum(rows.reports["time"], np.uint64(round(time.time() * 1e6) + _AHEAD)),
            }
            self._engine.insert(table(self._engine, "reports"), encode_block(rows.reports | stamps, count))
            self.has_new_reports.set()
        if any((news := _news_in(rows)).values()):
            announce(self._engine, news)
            self.has_news.set()
