"""From JSON lines, as any release of the decoder prints them, to the columns of the store."""

import json
from dataclasses import dataclass
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from recipe_collector import limits
from recipe_collector.errors import UnreadableError
from recipe_collector.intake.columns import Path, Paths, days_of, flatten, microseconds, mix, sums
from recipe_collector.intake.models import column_of, model_of
from recipe_collector.intake.traffic import TrafficEvent, traffic_columns
from recipe_events.flows import FLOW_FIELDS

KINDS = FLOW_FIELDS["event"].stored_choices
COLUMNS = [one for one in FLOW_FIELDS.values() if one.is_column]
_ALSO_READ = "path", "previous", "paths", "packets"
_SHORT_LINE, _DEEPEST = 900, 16  # A short line cannot nest deeply enough to trouble a reader.


class _Typed(msgspec.Struct):
    event: str


# The other fields stay in the line, whatever they hold.
_Event = model_of(
    "Event", (one for one in FLOW_FIELDS.values() if one.is_required or one.is_column or one.name in _ALSO_READ)
)
_read_event, _read_type = msgspec.json.Decoder(_Event).decode, msgspec.json.Decoder(_Typed).decode
_read_traffic = msgspec.json.Decoder(TrafficEvent).decode


@dataclass
class Rows:
    """A row for each event, and for each further path of a `multipath`."""

    columns: dict[str, Any]
    paths: Paths  # That of each row, and then the previous one of each.
    traffic: dict[str, Any]  # The columns of another table.
    events: int  # Of both.
    skipped: int  # Lines of a type that is not stored.

    def __len__(self) -> int:
        return len(self.columns["time"])

    @property
    def days(self) -> int:
        return len(np.union1d(self.columns["day"], self.traffic["day"]))


def _is_shallow(value: object, room: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return room > 0 and all(_is_shallow(part, room - 1) for part in inner)


def _read(line: bytes) -> Any:
    """None for a type that is not stored."""
    if len(line) > _SHORT_LINE and (len(line) > limits.LINE_BYTES or not _is_shallow(json.loads(line), _DEEPEST)):
        raise ValueError("it is too long, or nested too deeply")
    try:
        event = _read_event(line)
        if (kind := event.event) in KINDS:
            return event
    except msgspec.ValidationError:
        if (kind := _read_type(line).event) in KINDS:
            raise
    return _read_traffic(line) if kind == "traffic" else None


def _paths_of(event: Any) -> list[Path]:
    if event.event == "multipath":
        paths = [one.path for one in event.paths or ()]
        if paths and all(path and all(path) for path in paths):
            return paths
    elif (event.path and all(event.path)) or event.event == "incomplete":
        return [event.path or []]
    raise ValueError(f"a `{event.event}` event needs a whole path")


def _columns(events: list[Any], lines: list[bytes]) -> tuple[dict[str, Any], Paths]:
    columns: dict[str, Any] = {
        "time": microseconds([event.time for event in events]),
        "kind": np.array([KINDS[event.event] for event in events], np.uint8),
        **{one.json_name: column_of(one, events) for one in COLUMNS},
    }
    flow = np.ones(len(events), np.uint64)
    halves = [columns[end].view(np.uint64)[half::2] for end in ("src", "dst") for half in (0, 1)]
    for word in (*halves, columns["proto"], columns["sport"], columns["dport"]):
        flow = mix(flow, word)

    paths = list(map(_paths_of, events))
    parts = np.fromiter(map(len, paths), np.int64, len(paths))
    owner = np.repeat(np.arange(len(events)), parts)
    part = (np.arange(len(owner)) - (parts.cumsum() - parts)[owner]).astype(np.uint16)
    previous = [event.previous or [] for event in events]
    if len(owner) > len(events):
        previous = [[] if later else previous[at] for at, later in zip(owner.tolist(), part.tolist(), strict=True)]
        lines = [b"" if later else lines[at] for at, later in zip(owner.tolist(), part.tolist(), strict=True)]
    flat = flatten([*chain.from_iterable(paths), *previous])
    path_ids, previous_ids = flat.ids.reshape(2, -1)
    packets = column_of(FLOW_FIELDS["packets"], events)
    # With its time, this tells a copy of an event. Stores hold it, so it must not follow the columns.
    ids = mix(mix(mix(flow, columns["kind"]), packets), sums(path_ids, parts.cumsum()))
    columns = {name: values[owner] for name, values in (columns | {"id": ids, "flow": flow}).items()}
    columns["day"] = days_of(columns["time"])
    return columns | {"part": part, "path_id": path_ids, "previous_id": previous_ids, "line": lines}, flat


def _parse(text: bytes) -> Rows:
    text.decode()
    lines = [line for line in map(bytes.strip, text.split(b"\n")) if line]
    read = list(map(_read, lines))
    events, traffic = [event for event in read if isinstance(event, _Event)], []
    if len(events) < len(lines):
        lines = [line for line, event in zip(lines, read, strict=True) if isinstance(event, _Event)]
        traffic = [event for event in read if isinstance(event, TrafficEvent)]
    stored = len(events) + len(traffic)
    return Rows(*_columns(events, lines), traffic_columns(traffic), stored, len(read) - stored)


def parse_events(text: bytes, first_line: int = 1) -> Rows:
    """All of them, or an error that names the first line that cannot be read."""
    try:
        return _parse(text)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        lines = text.removesuffix(b"\n").split(b"\n")
        if len(lines) == 1:
            cause = "it is not UTF-8" if isinstance(error, UnicodeError) else str(error)[:200]
            raise UnreadableError(
                f"line {first_line}: {cause}; each line must be an event as --json prints it"
            ) from None
    half = len(lines) // 2
    parse_events(b"\n".join(lines[:half]), first_line)
    return parse_events(b"\n".join(lines[half:]), first_line + half)
