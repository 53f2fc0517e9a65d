"""A fault that was witnessed and not inferred, and its row. Times are in microseconds."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from recipe_collector.questions.answers import Row, time_text

Item = TypeVar("Item")

GAP = 300 * 10**6  # Trouble that comes back within this is the same fault.
LOOK_BACK = 30 * 86_400 * 10**6  # For the start of a fault that was there when the range began.
SHOWN_FLOWS = 10
_WITNESSED = 99.0  # As `evidence`, which programs may sort by.
_FRESH_SECONDS, _FRESH_INTERVALS = 90, 2  # Counts that are older than both together say nothing of the present.
_Z = 1.96


def is_fresh(last: int, interval: int, pause: float) -> bool:
    return last + _FRESH_INTERVALS * interval + (_FRESH_SECONDS + pause) * 1e6 >= time.time() * 1e6


def rounded(rates: Sequence[float]) -> list[float]:
    return [float(f"{rate:.3g}") for rate in rates]


def episodes(items: Sequence[Item], span_of: Callable[[Item], tuple[int, int]]) -> Iterator[Sequence[Item]]:
    """The items are in the order of time."""
    first = 0
    for place in range(1, len(items) + 1):
        if place == len(items) or span_of(items[place])[0] - span_of(items[place - 1])[1] > GAP:
            yield items[first:place]
            first = place


def _rate(lost: int, sent: int) -> list[float]:
    """With Wilson's 95% interval. Of no packets nothing is known."""
    if not (sent := max(sent, lost)):
        return [0.0, 0.0, 1.0]
    middle, half = lost + _Z**2 / 2, _Z * math.sqrt(lost * (sent - lost) / sent + _Z**2 / 4)
    return rounded([lost / sent, max(middle - half, 0) / (sent + _Z**2), min((middle + half) / (sent + _Z**2), 1)])


@dataclass
class Fault:
    kind: str  # One of FINDING_KINDS.
    source: str  # "counts", "drops" or "paths".
    switches: tuple[int, ...]  # One, or the two ends of a link.
    ports: tuple[str, ...]
    since: int
    until: int
    interval: int  # Between its reports.
    start_seen: bool
    has_ended: bool  # Later reports show it healthy.
    lost: int = 0
    sent: int = 0
    lately: tuple[int, int] = (0, 0)  # The same two.
    hurt: list[Row] = field(default_factory=list)
    flows: int = 0
    alike: list[tuple[int, ...]] = field(default_factory=list)
    facts: Row = field(default_factory=dict)  # That only its kind has.
    remarks: list[str] = field(default_factory=list)  # For the sentence on what to check.

    def overlaps(self, since: int, until: int) -> bool:
        return self.since - self.interval <= until and since <= self.until + self.interval

    def add_hurt(self, flows: Sequence[Row]) -> None:
        distinct = {
            (flow["src"], flow["dst"], flow["sport"], flow["dport"]): flow for flow in reversed([*self.hurt, *flows])
        }
        self.hurt, self.flows = list(reversed(distinct.values()))[:SHOWN_FLOWS], max(self.flows, len(distinct))

    def row(self, pause: float, is_range_closed: bool) -> Row:
        (loss, *interval), (loss_now, *interval_now) = _rate(self.lost, self.sent), _rate(*self.lately)
        ongoing = False if self.has_ended else is_fresh(self.until, self.interval, pause) or None
        kind, place = _place(self.switches)
        return (
            {"kind": self.kind, "place": kind, **place, "loss": loss, "interval": interval, "evidence": _WITNESSED}
            | {
                "since": time_text(max(self.since, 0)),
                "start_seen": self.start_seen,
                "last_seen": time_text(self.until),
            }
            | {"until": None if ongoing or (not self.has_ended and is_range_closed) else time_text(self.until)}
            | {"ongoing": ongoing, "loss_now": loss_now if ongoing else None}
            | {"interval_now": interval_now if ongoing else None, "packets": max(self.sent - self.lost, 0)}
            | {"lost": self.lost, "flows": self.flows, "lossy_flows": self.flows, "hurt": self.hurt}
            | {"alike": [_place(one)[1] for one in self.alike], "alike_places": [_place(one)[0] for one in self.alike]}
            | {"source": self.source, "remarks": self.remarks}
            | ({"ports": list(self.ports)} if self.ports else {})
            | self.facts
        )


def _place(switches: tuple[int, ...]) -> tuple[str, Row]:
    return ("link", {"link": list(switches)}) if len(switches) == 2 else ("switch", {"switch": switches[0]})
