"""An answer's rows as users get them: with names, with IDs as text, or as the cells of a table or of CSV."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from recipe_collector.questions.kinds import FINDING_KINDS, PLACE_KINDS
from recipe_common.console import printable

if TYPE_CHECKING:
    from recipe_collector.questions.names import Names

Row = dict[str, Any]

_NAMED = {"path": "names", "link": "names", "previous": "previous_names"}
_FORMULA_SIGNS = ("=", "+", "-", "@")
_FLOW = "time", "event", "proto", "src", "sport", "dst", "dport"
COLUMNS = {
    "flows": (*_FLOW, "packets", "path"),
    "changes": (*_FLOW, "previous", "path"),
    "paths": ("flows", "share", "last", "path"),
    "links": ("flows", "last", "link"),
    "switches": ("flows", "tier", "switch"),
    "blame": ("suspect", "loss", "interval", "evidence", "since", "until", "lossy_flows", "alike", "kind"),
    "decoders": ("decoder", "last", "silent", "dropped"),
}


def time_text(microseconds: object) -> str:
    return f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(str(microseconds))):%Y-%m-%dT%H:%M:%S.%fZ}"


def _holders(rows: Sequence[Row]) -> Iterator[Row]:
    for row in rows:
        yield row
        yield from row["paths"] if row.get("event") == "multipath" else () if "event" in row else row.get("alike", ())


def add_names(rows: Sequence[Row], names: "Names") -> None:
    """Without a topology, those that a decoder gave stay."""
    for holder in _holders(rows) if names.topology else ():
        for field, named in _NAMED.items():
            if field in holder and (field != "link" or "event" not in holder) and _is_path(holder[field]):
                holder[named] = names.of(holder[field])
        if isinstance(holder.get("switch"), int) and "event" not in holder:
            (holder["name"],) = names.of([holder["switch"]])


def _is_path(value: object) -> bool:
    return isinstance(value, list) and all(hop is None or isinstance(hop, int) for hop in value)


def spell_ids(rows: Sequence[Row]) -> None:
    """JavaScript rounds numbers past 2^53."""
    for holder in _holders(rows):
        for field in _NAMED.keys() & holder.keys():
            if _is_path(holder[field]):
                holder[field] = [None if hop is None else str(hop) for hop in holder[field]]
        if isinstance(holder.get("switch"), int):
            holder["switch"] = str(holder["switch"])


def _path_text(holder: Row, field: str) -> str:
    path, names = holder.get(field) or [], holder.get(_NAMED[field])
    pairs = zip_longest(path, names[: len(path)] if isinstance(names, list) else ())
    return " > ".join(str(name or hop or "?") for hop, name in pairs)


def percent(share: float, digits: int = 3) -> str:
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def _place_text(kind: str, place: Row) -> str:
    spelled: Row = {key: _cell(place, key) for key in ("link", "switch", "hosts", "host") if key in place}
    return PLACE_KINDS[kind].text.format_map(spelled)


def describe_findings(rows: Sequence[Row]) -> None:
    """Add the words for each, once it has its names."""
    for row in rows:
        kind = FINDING_KINDS[row["kind"]]
        row["suspect"] = _place_text(row["place"], row)
        row["symptom"] = (kind.did if row["until"] else kind.doing).format(loss=percent(row["loss"], 2))
        row["alike_suspects"] = list(map(_place_text, row.pop("alike_places"), row["alike"]))


_SPELLED: dict[str, Callable[[Row], str]] = {
    "loss": lambda row: percent(row["loss"]),
    "interval": lambda row: " to ".join(map(percent, row["interval"])),
    "until": lambda row: row["until"] or "now",
    "alike": lambda row: "cannot be told from " * bool(row["alike"]) + ", ".join(row.get("alike_suspects", ())),
}


def _cell(row: Row, column: str) -> str:
    if column in _SPELLED:
        return _SPELLED[column](row)
    if column == "path" and row.get("event") == "multipath":
        return ", ".join(f"{one.get('share', '?')} {_path_text(one, 'path')}" for one in row["paths"])
    if column == "switch":
        return str(row.get("name") or row["switch"])
    if column in _NAMED:
        return _path_text(row, column)
    value = row.get(column, "")
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


def cells(question: str, rows: Sequence[Row], guard: Callable[[str], str] = str) -> list[Sequence[str]]:
    """The heading first."""
    columns = COLUMNS[question]
    return [columns, *([guard(_cell(row, column)) for column in columns] for row in rows)]


def _as_text(cell: str) -> str:
    """A spreadsheet would run a formula, and round a long number."""
    cell = printable(cell)
    is_long_number = cell.isdecimal() and len(cell) > 15
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_SIGNS) or is_long_number else cell


def to_csv(question: str, rows: Sequence[Row]) -> str:
    out = io.StringIO()
    csv.writer(out).writerows(cells(question, rows, _as_text))
    return out.getvalue()
