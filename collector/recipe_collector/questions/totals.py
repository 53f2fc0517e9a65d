"""Sums over links, step by step in time. A day of a whole network's counts takes seconds, so those are kept."""

import threading
import time
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recipe_collector.store.conditions import HOUR, counts_between, where
from recipe_collector.store.editions import WINDOW, News, read_editions
from recipe_collector.store.engines import LONG_SECONDS, Engine, within
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.tables import table

MINUTE = 60 * 10**6
_COLUMNS = {
    "start": "min(time - least(length, time))",
    "end": "max(time)",
    **{name: f"sum({name})" for name in ("packets", "bytes", "judged", "lost")},
    "delay": "max((intDiv(round_trip, 2) + extra_delay) * is_timed * (round_trip > 0))",
    "extra_delay": "max(extra_delay)",
    "timed": "max(is_timed)",
}
SUMS = np.dtype([(name, "i8") for name in _COLUMNS])
Sums = NDArray[np.void]
_WARM_HOURS, _KEPT_HOURS, _PATIENCE_SECONDS = 25, 24 * 62, 4


def sum_counts(engine: Engine, span: tuple[int, int], step: int, links: Sequence[str] = (), seconds: float = 0) -> Sums:
    """A row for each step that has counts. A report counts at its middle, so that no jitter moves it to the next."""
    sums = ", ".join(f"toUInt64({sum_})" for sum_ in _COLUMNS.values())
    source = f"FROM {table(engine, 'link_counts')} FINAL {where(*counts_between(*span), *links)}"
    grouping = f"GROUP BY intDiv(time - intDiv(length, 2), {step:d}){within(seconds) if seconds else ''}"
    columns = decode_blocks(engine.native(f"SELECT {sums} {source} {grouping}"))
    return np.column_stack(columns).view(SUMS).reshape(-1) if columns else np.zeros(0, SUMS)


class NetworkTotals:
    """By the minute, an hour at a time."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._turn = engine, threading.Lock()
        self._hours: dict[int, tuple[int, Sums]] = {}  # Each with its edition.

    def _editions(self) -> Counter[int]:
        """Of the hours that have counts."""
        by_hour = Counter[int]()
        for (_, window), edition in read_editions(self._engine, News.REPORTS).items():
            by_hour[window * WINDOW // HOUR] += edition
        return by_hour

    def _is_fresh(self, hour: int, edition: int) -> bool:
        return hour in self._hours and self._hours[hour][0] == edition

    def _add_up(self, hour: int, edition: int, seconds: float = 0) -> None:
        sums = sum_counts(self._engine, (hour * HOUR, (hour + 1) * HOUR - 1), MINUTE, seconds=seconds)
        with self._turn:
            self._hours.pop(hour, None)
            self._hours[hour] = edition, sums
            if len(self._hours) > _KEPT_HOURS:
                del self._hours[next(iter(self._hours))]

    def warm(self) -> None:
        """One of the last day's whole hours."""
        now, editions = round(time.time() * 1e6 - MINUTE) // HOUR, self._editions()
        for hour in range(now - 1, now - _WARM_HOURS, -1):
            if hour in editions and not self._is_fresh(hour, editions[hour]):
                self._add_up(hour, editions[hour], LONG_SECONDS)
                return

    def between(self, since: int, until: int) -> tuple[Sums, bool]:
        """And whether that is all: the rest is added up by the next questions."""
        deadline, parts, editions = time.monotonic() + _PATIENCE_SECONDS, [np.zeros(0, SUMS)], self._editions()
        for hour in sorted((hour for hour in editions if since // HOUR <= hour <= until // HOUR), reverse=True)[
            :_KEPT_HOURS
        ]:
            if not self._is_fresh(hour, editions[hour]):
                if time.monotonic() > deadline:
                    return np.concatenate(parts), False
                self._add_up(hour, editions[hour])
            parts.append(self._hours.get(hour, (0, parts[0]))[1])
        return np.concatenate(parts), True
