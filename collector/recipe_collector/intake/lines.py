"""From JSON lines, as any release of the decoder prints them, to the columns of the store."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from recipe_collector import limits
from recipe_collector.errors import UnreadableError
from recipe_collector.intake.columns import Paths, days_of, flatten, microseconds, mix, sums
from recipe_collector.intake.models import column_of, model_of
from recipe_collector.intake.reports import check_report, report_columns
from recipe_collector.intake.traffic import TrafficEvent, traffic_columns
from recipe_events.flows import FLOW_FIELDS
from recipe_events.presence import PRESENCE_FIELDS, PULSE_FIELDS

_FIRST_PRESENCE = 100  # It leaves room for further types of a flow's events.
KINDS = FLOW_FIELDS["event"].stored_choices | {
    kind: _FIRST_PRESENCE + number for kind, number in PRESENCE_FIELDS["event"].stored_choices.items()
}
_FIELDS = PRESENCE_FIELDS | FLOW_FIELDS
COLUMNS = [one for one in _FIELDS.values() if one.is_column]
BAD_LINE = ValueError, msgspec.DecodeError, RecursionError
_QUOTED_PORT = re.compile(rb'([{,]\s*"[sd]port"\s*:\s*)"([0-9]{1,5})"')  # As scripts and spreadsheets write one.
_ALSO_READ = "path", "previous", "paths", "packets"
_SHORT_LINE, _DEEPEST = 900, 16  # A short line cannot nest deeply enough to trouble a reader.
_ONE_KIND_OF_BRACKET = bytes.maketrans(b"{}", b"[]")
_NO_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


class _Typed(msgspec.Struct):
    event: str


# The other fields stay in the line, whatever they hold.
_Event = model_of(
    "Event", (one for one in _FIELDS.values() if one.is_required or one.is_column or one.name in _ALSO_READ)
)
_read_event, _read_type = msgspec.json.Decoder(_Event).decode, msgspec.json.Decoder(_Typed).decode
_READ_OTHER: dict[str, Callable[[bytes], Any]] = {
    "report": check_report,
    "traffic": msgspec.json.Decoder(TrafficEvent).decode,
    "pulse": msgspec.json.Decoder(model_of("Pulse", PULSE_FIELDS.values())).decode,
}


@dataclass
class Batch:
    """Its lines, each read on its own. `rows_of` does the rest, for many batches at the cost of one."""

    events: list[Any] = field(default_factory=list)  # Of flows.
    lines: list[bytes] = field(default_factory=list)  # Theirs.
    others: dict[str, list[Any]] = field(default_factory=lambda: {kind: [] for kind in _READ_OTHER})
    skipped: int = 0  # Lines of a type that is not stored.
    correction: int = 0  # Seconds to take from its times.
    unchecked_at: int = 0  # Its arrival, in microseconds, if its sender has not measured its clock.

    def __len__(self) -> int:
        return len(self.events) + sum(map(len, self.others.values()))


@dataclass
class Rows:
    """A row for each event, and for each further path of a `multipath`."""

    columns: dict[str, Any]
    paths: Paths  # That of each row, and then the previous one of each.
    traffic: dict[str, Any]  # The columns of three other tables.
    pulses: dict[str, Any]
    reports: dict[str, Any]
    events: int  # Of all four.
    skipped: int
    ahead: list[int]  # For each batch, its events that are dated in the future.
    is_by_hand: bool  # Some are from `send` or a script, and not from a running decoder or agent.

    def __len__(self) -> int:
        return len(self.columns["time"])

    @property
    def days(self) -> int:
        return len(np.unique(np.concatenate([table["day"] for table in (self.columns, self.traffic, self.pulses)])))


def _is_shallow(line: bytes) -> bool:
    """Judged by the brackets outside its strings, as parsing a long line twice would cost much more."""
    unescaped = line.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in line else line
    brackets = b"".join(unescaped.translate(_ONE_KIND_OF_BRACKET, _NO_STRUCTURE).split(b'"')[::2])
    for _ in range(_DEEPEST):
        brackets = brackets.replace(b"[]", b"")  # The innermost level.
    return b"[]" not in brackets


def read_batch(text: bytes) -> Batch:
    if not text.isascii():
        text.decode()
    lines, batch = list(filter(None, map(bytes.strip, text.split(b"\n")))), Batch()
    if max(map(len, lines), default=0) > _SHORT_LINE:
        for line in (line for line in lines if len(line) > _SHORT_LINE):
            if len(line) > limits.LINE_BYTES or not _is_shallow(line):
                raise ValueError("it is too long, or nested too deeply")
    add_event, add_line = batch.events.append, batch.lines.append
    for line in lines:
        try:
            if (kind := (event := _read_event(line)).event) in KINDS:
                add_event(event)
                add_line(line)
                continue
        except msgspec.ValidationError:
            if (kind := _read_type(line).event) in KINDS:
                add_line(mended := _QUOTED_PORT.sub(rb"\1\2", line))
                add_event(_read_event(mended))
                continue
        if kind in _READ_OTHER:
            batch.others[kind].append(_READ_OTHER[kind](line))
        else:
            batch.skipped += 1
    return batch


def _paths(events: list[Any], kinds: NDArray[np.uint8]) -> tuple[Paths, NDArray[np.int64]]:
    """Each row's path and then each row's previous one, and how many rows each event has."""
    paths, parts = list(map(attrgetter("path"), events)), np.ones(len(events), np.int64)
    previous = list(map(attrgetter("previous"), events))
    if len(sprayed := np.flatnonzero(kinds == KINDS["multipath"])):
        each, before = [[path] for path in paths], [[path] for path in previous]
        for at in sprayed.tolist():
            each[at] = [one.path for one in events[at].paths or ()] or [None]
            before[at] += [None] * (len(each[at]) - 1)
            parts[at] = len(each[at])
        paths, previous = list(chain.from_iterable(each)), list(chain.from_iterable(before))
    flat = flatten(paths + previous)
    ends = flat.ends[: len(paths)]
    is_broken = (np.diff(ends, prepend=0) == 0) | (sums((flat.hops == 0).astype(np.uint64), ends) != 0)
    if len(broken := np.flatnonzero(is_broken & (np.repeat(kinds, parts) != KINDS["incomplete"]))):
        raise ValueError(
            f"a `{events[parts.cumsum().searchsorted(broken[0], 'right')].event}` event needs a whole path"
        )
    return flat, parts


def _columns(events: list[Any], lines: list[bytes], times: NDArray[np.uint64]) -> tuple[dict[str, Any], Paths]:
    kinds = np.frombuffer(bytes(map(KINDS.__getitem__, map(attrgetter("event"), events))), np.uint8)
    columns: dict[str, Any] = {"time": times, "kind": kinds} | {
        one.json_name: column_of(one, events) for one in COLUMNS
    }
    flow = np.ones(len(events), np.uint64)
    halves = [columns[end].view(np.uint64)[half::2] for end in ("src", "dst") for half in (0, 1)]
    for word in (*halves, columns["proto"], columns["sport"], columns["dport"]):
        flow = mix(flow, word)
    flow = np.where(columns["vni"], mix(flow, columns["vni"]), flow)  # Two tenants may use the same addresses.

    flat, parts = _paths(events, kinds)
    path_ids, previous_ids = flat.ids.reshape(2, -1)
    packets = column_of(FLOW_FIELDS["packets"], events)
    # With its time, this tells a copy of an event. Stores hold it, so it must not follow the columns.
    ids = mix(mix(mix(flow, kinds), packets), sums(path_ids, parts.cumsum()))
    columns |= {"id": ids, "flow": flow, "day": days_of(times)}
    owner = np.repeat(np.arange(len(events)), parts)
    part = (np.arange(len(owner)) - (parts.cumsum() - parts)[owner]).astype(np.uint16)
    if len(owner) > len(events):
        lines = [b"" if later else lines[at] for at, later in zip(owner.tolist(), part.tolist(), strict=True)]
        columns = {name: values[owner] for name, values in columns.items()}
    return columns | {"part": part, "path_id": path_ids, "previous_id": previous_ids, "line": lines}, flat


def rows_of(batches: Sequence[Batch]) -> Rows:
    corrections = np.array([batch.correction for batch in batches], np.int64)
    ahead, latest = np.zeros(len(batches), np.int64), (time.time() + limits.AHEAD_SECONDS) * 1e6

    def joined(lists: list[list[Any]]) -> tuple[list[Any], NDArray[np.uint64], NDArray[np.int64]]:
        """The events of one type, their corrected times, and the batch of each."""
        events, owners = list(chain.from_iterable(lists)), np.repeat(np.arange(len(lists)), list(map(len, lists)))
        times = microseconds(list(map(attrgetter("time"), events)), corrections[owners])
        ahead[:] += np.bincount(owners[times > latest], minlength=len(lists))
        return events, times, owners

    events, times, _ = joined([batch.events for batch in batches])
    columns, paths = _columns(events, list(chain.from_iterable(batch.lines for batch in batches)), times)
    events, times, owners = joined([batch.others["traffic"] for batch in batches])
    traffic = traffic_columns(events, times)
    traffic["unchecked_at"] = np.array([batch.unchecked_at for batch in batches], np.uint64)[owners]
    events, times, _ = joined([batch.others["pulse"] for batch in batches])
    pulses = {"day": days_of(times), "time": times, "run": column_of(PULSE_FIELDS["run"], events)}
    reports = report_columns(*joined([batch.others["report"] for batch in batches])[:2])
    counts = sum(map(len, batches)), sum(batch.skipped for batch in batches)
    is_by_hand = any(batch.unchecked_at and len(batch) for batch in batches)
    return Rows(columns, paths, traffic, pulses, reports, *counts, ahead.tolist(), is_by_hand)


def parse_events(text: bytes, first_line: int = 1) -> Rows:
    """All of them, or an error that names the first line that cannot be read."""
    try:
        return rows_of([read_batch(text)])
    except BAD_LINE as error:
        lines = text.removesuffix(b"\n").split(b"\n")
        if len(lines) == 1:
            cause = "it is not UTF-8" if isinstance(error, UnicodeError) else str(error)[:200]
            raise UnreadableError(
                f"line {first_line}: {cause}; each line must be an event as --json prints it"
            ) from None
    half = len(lines) // 2
    parse_events(b"\n".join(lines[:half]), first_line)
    return parse_events(b"\n".join(lines[half:]), first_line + half)
