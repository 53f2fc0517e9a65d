"""What the decoder reports.

`Event` is the one definition of the fields. The engine's records, the Python objects and both JSON writers follow it.
"""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from datetime import UTC, datetime
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from recipe_codes.decoding.attempt import EVIDENCE
from recipe_decoder.engine.flow_keys import CARRIERS, PROTOCOL_NAMES

EVENTS = ("decoded", "confirmed", "changed", "incomplete", "multipath")
# In the order in which the engine numbers them.
REASONS = {
    "too_few_packets": "the flow ended before enough packets had come",
    "identical_packets": "its packets repeat one another; the option carrier can trace such flows",
    "equations_disagree": (
        "its packets fit no single path: unmarked traffic, per-packet spraying, an ordinary router "
        "on an ipid path, a proxy that rewrites them, or switches with another code"
    ),
    "path_too_long": "it crossed more hops than the code covers, or its sender starts at an unusual TTL",
    "evicted": "the decoder was full; raise --max-flows or --max-memory",
    "no_room": "its packets came unmarked, having no room for the option",
}
CAUSES = {
    "unmarked": "they came unmarked; check that the routers run switches, with this flow in their scope, and no proxy",
    "no_room": "they came unmarked and full-size, with no room for the option; raise the links' MTU, or use ipid",
    "spraying": "they took several paths; with an rs code, --multipath lists them",
    "ordinary_router": "a router on the path runs no switch; load one, or use the option, or rs on wire 2",
}
BLIND_SPOTS = {
    "no_tcp_data": "only TCP data shows loss",
    "single_packets": "each packet waited for an answer, so a lost one left no gap",
    "reordering": "without TCP timestamps, it cannot be told from this path's reordering",
    "overload": "the decoder fell behind",
}

Path = tuple[int | None, ...]
Names = tuple[str | None, ...]


class Form(IntEnum):
    CHOICE, FLAG, NUMBER, TIME, ADDRESS, PATH, OPTIONAL_PATH, OPTIONAL_CHOICE = range(
        8
    )  # An optional one is 0 if absent.


class Column(NamedTuple):
    """How the engine holds a field. `key_bytes` is its place in the flow's key, if it is part of that."""

    form: Form
    events: Sequence[str] = EVENTS  # Those that have it.
    choices: Sequence[str | None] = ()
    key_bytes: slice | None = None


def _stored(form: Form, default: Any = MISSING, json_name: str | None = None, **how: Any) -> Any:
    return field(default=default, metadata={"column": Column(form, **how), "json_name": json_name})


_WITH_A_PATH, _WITHOUT = EVENTS[:3], EVENTS[3:4]
_PROTOCOLS = [PROTOCOL_NAMES.get(number, "") for number in range(max(PROTOCOL_NAMES) + 1)]


@lru_cache(maxsize=16)
def _second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def format_time(time_ns: int) -> str:
    return f"{_second(time_ns // 10**9)}.{time_ns // 1000 % 10**6:06}Z"


@dataclass(slots=True)
class PathShare:
    """One of the paths of a `multipath` event. A topology adds the last three."""

    path: Path
    share: float
    names: Names | None = None
    unknown_switches: tuple[int, ...] | None = None
    unknown_links: tuple[tuple[int, int], ...] | None = None

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name in self.__slots__ if (value := getattr(self, name)) is not None}


@dataclass(slots=True)
class Event:
    """docs/decoder.md describes each field. A field that does not apply is None."""

    event: str = _stored(Form.CHOICE, choices=EVENTS)
    time_ns: int = _stored(Form.TIME, json_name="time")
    src: str = _stored(Form.ADDRESS, key_bytes=slice(0, 16))
    dst: str = _stored(Form.ADDRESS, key_bytes=slice(16, 32))
    proto: str = _stored(Form.CHOICE, choices=_PROTOCOLS, key_bytes=slice(36, 37))
    sport: int = _stored(Form.NUMBER, key_bytes=slice(32, 34))
    dport: int = _stored(Form.NUMBER, key_bytes=slice(34, 36))
    path: Path = _stored(Form.PATH)
    packets: int = _stored(Form.NUMBER)
    carrier: str = _stored(Form.CHOICE, choices=CARRIERS)
    evidence: str | None = _stored(Form.CHOICE, None, choices=EVIDENCE, events=_WITH_A_PATH)
    loop: bool | None = _stored(Form.FLAG, None, events=_WITH_A_PATH)
    reason: str | None = _stored(Form.CHOICE, None, choices=tuple(REASONS), events=_WITHOUT)
    ended: bool | None = _stored(Form.FLAG, None, events=_WITHOUT)
    previous: Path | None = _stored(Form.OPTIONAL_PATH, None)
    # A topology adds these, in Python.
    names: Names | None = None
    previous_names: Names | None = None
    unknown_switches: tuple[int, ...] | None = None
    unknown_links: tuple[tuple[int, int], ...] | None = None
    # Later fields go here, since programs may pass the earlier ones by position.
    cause: str | None = _stored(Form.OPTIONAL_CHOICE, None, choices=(None, *CAUSES))
    # These two take the place of `path` in a `multipath` event.
    paths: tuple[PathShare, ...] | None = None
    remainder: float | None = None

    def as_dict(self) -> dict[str, Any]:
        """What --json prints."""
        given = ((name, getattr(self, name)) for name in JSON_NAMES)
        found = {
            JSON_NAMES[name]: format_time(value) if name in _TIMES else value
            for name, value in given
            if value is not None
        }
        if self.paths is not None:
            del found["path"]
            found["paths"] = [one.as_dict() for one in self.paths]
        return found


class HurtFlow(NamedTuple):
    src: str
    dst: str
    sport: int
    dport: int
    packets: int
    lost: int


@dataclass(slots=True)
class Traffic:
    """A `traffic` event, which is of a path and not of a flow. docs/losses.md describes each field."""

    time_ns: int
    seconds: float
    path: Path
    flows: int
    packets: int
    bytes: int
    lost: int
    lossy_flows: int
    data_packets: int
    sender: str
    receiver: str
    hurt: tuple[HurtFlow, ...]
    names: Names | None = None
    lost_unknown: str | None = None  # One of BLIND_SPOTS, if `lost` may be too low.

    def as_dict(self, keeps_zeros: bool = False) -> dict[str, Any]:
        """A loss that could not be seen is left out, unless `keeps_zeros`: released collectors need the fields."""
        given = {name: getattr(self, name) for name in self.__slots__} | {"hurt": [one._asdict() for one in self.hurt]}
        if self.lost_unknown and not self.lost and not keeps_zeros:
            del given["lost"], given["lossy_flows"]
        found = {"event": "traffic", "time": format_time(given.pop("time_ns"))}
        return found | {name: value for name, value in given.items() if value is not None and value != []}


JSON_NAMES: dict[str, str] = {one.name: one.metadata.get("json_name") or one.name for one in fields(Event)}
COLUMNS: dict[str, Column] = {one.name: one.metadata["column"] for one in fields(Event) if one.metadata}
_TIMES = {name for name, column in COLUMNS.items() if column.form == Form.TIME}
