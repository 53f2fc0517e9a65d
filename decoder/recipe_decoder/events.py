"""What the decoder reports."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

EVENTS = ("decoded", "confirmed", "changed", "incomplete")
# In the order in which the engine numbers them.
REASONS = {
    "too_few_packets": "the flow ended before enough packets had come",
    "identical_packets": "its packets repeat one another; the option carrier can trace such flows",
    "equations_disagree": (
        "its packets fit no single path: unmarked traffic, per-packet spraying, an ordinary router "
        "on an ipid path, or switches with another code"
    ),
    "path_too_long": "it crossed more hops than the code covers, or its sender starts at an unusual TTL",
    "evicted": "the decoder was full; raise --max-flows or --max-memory",
}

Path = tuple[int | None, ...]
Names = tuple[str | None, ...]


@lru_cache(maxsize=16)
def _second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def format_time(time_ns: int) -> str:
    return f"{_second(time_ns // 10**9)}.{time_ns // 1000 % 10**6:06}Z"


@dataclass(slots=True)
class Event:
    """docs/decoder.md describes each field. A field that does not apply is None."""

    event: str
    time_ns: int
    src: str
    dst: str
    proto: str
    sport: int
    dport: int
    path: Path
    packets: int
    carrier: str
    evidence: str | None = None
    loop: bool | None = None
    reason: str | None = None
    ended: bool | None = None
    previous: Path | None = None
    names: Names | None = None
    previous_names: Names | None = None
    unknown_switches: tuple[int, ...] | None = None
    unknown_links: tuple[tuple[int, int], ...] | None = None

    def as_dict(self) -> dict[str, Any]:
        """What --json prints."""
        fields = {name: getattr(self, name) for name in self.__slots__[2:]}
        given = {name: value for name, value in fields.items() if value is not None}
        return {"event": self.event, "time": format_time(self.time_ns)} | given
