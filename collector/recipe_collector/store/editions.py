"""Which stretches of time have got new rows. Whoever stores rows says so here afterwards.

Time is cut into windows. Each has an edition for each kind of rows: a number that only grows. Whoever has read a window
notes its editions, and so knows when to read it again. No clock is involved, so late rows need no care.
"""

import time
from collections.abc import Iterable, Mapping
from enum import IntEnum, auto

import numpy as np
from numpy.typing import NDArray

from recipe_collector.intake.lines import KINDS
from recipe_collector.store.engines import LONG_SECONDS, Engine, within
from recipe_collector.store.native import decode_rows, encode_block
from recipe_collector.store.tables import DATABASE, table

WINDOW = 600 * 10**6


class News(IntEnum):
    """The store holds these numbers."""

    REPORTS = auto()  # What pairing has made of them.
    TRAFFIC = auto()
    EVENTS = auto()
    CHANGES = auto()
    # These two belong to no time, and stand under window 0.
    BY_HAND = auto()  # A batch from `send` or a script. Whoever sent it may ask about it at once.
    RESTORED = auto()


Editions = dict[tuple[int, int], int]  # By `News` and window.
_TABLES = (
    (News.REPORTS, "link_counts", "1"),
    (News.REPORTS, "drops", "1"),
    (News.TRAFFIC, "traffic", "1"),
    (News.EVENTS, "events", "1"),
    (News.CHANGES, "events", f"kind = {KINDS['changed']}"),
)


def windows_of(times: NDArray[np.integer]) -> list[int]:
    return np.unique(times // WINDOW).tolist()


def _insert(engine: Engine, target: str, rows: list[tuple[int, int, int]]) -> None:
    """Each row has its `News`, its window and the day of its arrival."""
    if rows:
        news, windows, received = np.array(rows, np.uint32).T
        columns = {"news": news.astype(np.uint8), "period": windows, "received": received.astype(np.uint16)}
        engine.insert(target, encode_block(columns | {"edition": np.ones(len(rows), np.uint64)}, len(rows)))


def announce(engine: Engine, windows: Mapping[News, Iterable[int]]) -> None:
    today = int(time.time() // 86_400)
    _insert(engine, table(engine, "editions"), [(news, one, today) for news, some in windows.items() for one in some])


def announce_everything(engine: Engine) -> None:
    """For rows that were stored before there were editions."""
    for server in engine.each_server():
        for news, name, condition in _TABLES:
            parts = f"FROM system.parts WHERE database = '{DATABASE}' AND table = '{name}' AND active AND rows > 0"
            found = []
            for (day,) in decode_rows(server.native(f"SELECT DISTINCT toUInt16(min_date) {parts}")):
                found += decode_rows(
                    server.native(
                        f"SELECT intDiv(time, {WINDOW}) AS period, toUInt16(max(received)) FROM {DATABASE}.{name} "
                        f"WHERE day = toDate(toUInt16({day})) AND {condition} GROUP BY period{within(LONG_SECONDS)}"
                    )
                )
            _insert(server, f"{DATABASE}.editions", [(news, *row) for row in found])


def read_editions(engine: Engine, only: News | None = None) -> Editions:
    source = f"FROM {table(engine, 'editions')} WHERE {f'news = {only:d}' if only else 1}"
    rows = decode_rows(engine.native(f"SELECT news, period, sum(edition) {source} GROUP BY news, period"))
    return {(news, window): edition for news, window, edition in rows}


def last_window(engine: Engine, at_most: int) -> int:
    """That has any rows, or 0."""
    found = engine.native(f"SELECT max(period) FROM {table(engine, 'editions')} WHERE period <= {at_most:d}")
    return sum(window for (window,) in decode_rows(found))
