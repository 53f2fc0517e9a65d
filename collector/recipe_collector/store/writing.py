"""What goes into the store, and what leaves it with age."""

import threading
import time
from datetime import date, timedelta
from itertools import product

import numpy as np

from recipe_collector import limits
from recipe_collector.errors import TooLargeError
from recipe_collector.intake.lines import Rows
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import encode_block
from recipe_collector.store.schema import DATABASE, table

_MOST_DECODERS = 10_000
_MOST_PATHS = 1_000_000
_DAY = 86_400


class Writer:
    def __init__(self, engine: Engine, retention_days: int) -> None:
        self._engine, self._retention_days = engine, retention_days
        self._calls: dict[str, tuple[int, int]] = {}  # By decoder: when, and what it had dropped.
        self._stored_paths: set[int] = set()  # Each ID plus its day. It only saves inserts.
        self._lock = threading.Lock()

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
            self._stored_paths = set()

    def add(self, rows: Rows) -> None:
        """Returns once they are durable."""
        if rows.days > limits.DAYS_IN_A_BATCH:
            raise TooLargeError(f"a batch may span {limits.DAYS_IN_A_BATCH} days; send it in parts")
        if len(rows):
            self._add_paths(rows)  # First, so that no event is ever without its path.
        for name, columns in (("events", rows.columns), ("traffic", rows.traffic)):
            if count := len(columns["time"]):
                received = np.full(count, time.time() // _DAY, np.uint16)
                self._engine.insert(table(self._engine, name), encode_block(columns | {"received": received}, count))

    def note_call(self, decoder: str, dropped: int) -> None:
        with self._lock:
            if decoder in self._calls or len(self._calls) < _MOST_DECODERS:
                self._calls[decoder] = round(time.time() * 1e6), dropped

    def save_calls(self) -> None:
        """Many at a time, since each insert is a folder."""
        with self._lock:
            calls, self._calls = self._calls, {}
        if calls:
            seen, dropped = np.array(list(calls.values()), np.uint64).T
            columns = {"name": [name.encode() for name in calls], "seen": seen, "dropped": dropped}
            self._engine.insert(table(self._engine, "decoders"), encode_block(columns, len(calls)))

    def drop_old_days(self) -> None:
        """By when their last event came, so that an old file that is sent today is kept too."""
        self._stored_paths = set()  # Another collector may drop a day too.
        oldest_kept = max(int(time.time() // _DAY) - self._retention_days, 0)
        for names in (("paths", "events"), ("traffic",)):  # After a crash between two, the last still names the day.
            last = f"toUInt16(day) AS number, toUInt16(max(received)) AS last FROM {DATABASE}.{names[-1]} GROUP BY day"
            days = self._engine.on_each_server(f"SELECT {last}")
            kept = {day["number"] for day in days if day["last"] >= oldest_kept}
            for number, name in product({day["number"] for day in days} - kept, names):
                partition = date(1970, 1, 1) + timedelta(number)
                self._engine.on_each_server(f"ALTER TABLE {DATABASE}.{name} DROP PARTITION '{partition}'")
