"""The packets and bytes of paths and links, from the `traffic` events of the range."""

from collections.abc import Sequence

from recipe_collector.errors import StoreError
from recipe_collector.intake.columns import flatten
from recipe_collector.questions.conditions import on_flows
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.rows import LinkRow, PathRow
from recipe_collector.store.conditions import in_range, on_path, where
from recipe_collector.store.engines import Engine, Row, within
from recipe_collector.store.tables import table

_SECONDS = 3  # They are an extra, for which the answer should not wait long.
_NAMED_PATHS = 5000  # More would make too long a query.
_SUMS = "sum(packets) AS all_packets, sum(bytes) AS all_bytes"


def _source(engine: Engine, filters: Filters, *more: str) -> str:
    conditions = *in_range(filters.since, filters.until), *on_path("path", filters.through, filters.link), *more
    return f"FROM {table(engine, 'traffic')} FINAL {where(*conditions)}"


def _of_paths(engine: Engine, filters: Filters, paths: list[Sequence[int]]) -> list[Row | None]:
    ids, found = flatten(list(map(tuple, paths))).ids.tolist(), dict[int, Row]()
    for start in range(0, len(ids), _NAMED_PATHS):
        source = _source(engine, filters, f"path_id IN ({', '.join(map(str, ids[start : start + _NAMED_PATHS]))})")
        rows = engine.query(f"SELECT path_id, {_SUMS} {source} GROUP BY path_id{within(_SECONDS)}")
        found |= {int(row["path_id"]): row for row in rows}
    return list(map(found.get, ids))


def by_link(engine: Engine, filters: Filters) -> str:
    by_path = f"SELECT any(path) AS hops, {_SUMS} {_source(engine, filters)} GROUP BY path_id"
    return (
        f"SELECT near, far, sum(all_packets) AS link_packets, sum(all_bytes) AS link_bytes FROM ({by_path}) "
        "ARRAY JOIN arrayPopBack(hops) AS near, arrayPopFront(hops) AS far GROUP BY near, far"
    )


def _of_links(engine: Engine, filters: Filters, links: list[Sequence[int]]) -> list[Row | None]:
    rows = engine.query(by_link(engine, filters) + within(_SECONDS))
    found = {
        (int(row["near"]), int(row["far"])): {"all_packets": row["link_packets"], "all_bytes": row["link_bytes"]}
        for row in rows
    }
    return [found.get((near, far)) for near, far in links]


def add_volumes(engine: Engine, filters: Filters, rows: Sequence[PathRow | LinkRow]) -> list[str]:
    """To rows of one kind. They stay None where they are not known. Returns any notes on why."""
    if not rows or any(on_flows(filters)):  # A `traffic` event has all flows of its path.
        return []
    places = [row.path if isinstance(row, PathRow) else row.link for row in rows]
    try:
        sums = (_of_paths if isinstance(rows[0], PathRow) else _of_links)(engine, filters, places)
    except StoreError:
        return ["packets and bytes are left out, as adding them up took too long; narrow the time range"]
    for row, found in zip(rows, sums, strict=True):
        if found:
            row.packets, row.bytes = int(found["all_packets"]), int(found["all_bytes"])
    return []
