"""Changes of path, added up by moment and by the links that they leave and join."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recipe_collector.store.conditions import in_range, of_kinds, on_days, where
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.tables import table

Link = tuple[int, ...]

TICK = 250_000
MOMENT = f"toUInt64(intDiv(time, {TICK}) * {TICK}) AS moment"
MOST_CHANGES = 50_000


class Change(NamedTuple):
    time: int  # The start of its tick.
    flows: int
    left: frozenset[Link]
    joined: frozenset[Link]


def read_changes(engine: Engine, since: int | None, until: int | None, *conditions: str) -> list[Change]:
    """The latest first."""
    source = f"FROM {table(engine, 'events')} {where(of_kinds('changed'), *in_range(since, until), *conditions)}"
    found = decode_blocks(
        engine.native(
            f"SELECT {MOMENT}, uniqExact(flow), previous_id, path_id {source} "
            f"GROUP BY moment, previous_id, path_id ORDER BY moment DESC LIMIT {MOST_CHANGES}"
        )
    )
    if not found:
        return []
    used = " OR ".join(f"path_id GLOBAL IN (SELECT {one} {source})" for one in ("previous_id", "path_id"))
    known = decode_blocks(
        engine.native(f"SELECT path_id, path FROM {table(engine, 'paths')} {where(*on_days(since, until), used)}")
    )
    ids, (lengths, hops) = known or (np.zeros(0), (np.zeros(0, int), np.zeros(0)))
    flat, ends = hops.tolist(), lengths.cumsum().tolist()
    links: dict[int, frozenset[Link]] = {
        path_id: frozenset(pairwise(flat[start:end]))
        for path_id, (start, end) in zip(ids.tolist(), pairwise([0, *ends]), strict=True)
    }
    return [
        Change(time, flows, links[before] - links[after], links[after] - links[before])
        for time, flows, before, after in zip(*(column.tolist() for column in found), strict=True)
        if before in links and after in links
    ]
