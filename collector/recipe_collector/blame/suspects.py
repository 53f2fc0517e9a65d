"""`blame` as a question: its answers as rows, kept for a while, since each takes the whole range to work out."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

from recipe_collector import limits
from recipe_collector.errors import StoreError
from recipe_collector.questions.answers import Row, time_text
from recipe_collector.questions.filters import Filters, parse_filters
from recipe_collector.questions.names import Names
from recipe_collector.store.engines import Engine

if TYPE_CHECKING:
    from recipe_collector.blame.counts import Place
    from recipe_collector.blame.findings import Finding

_FLOW, _SHOWN_FLOWS = ("src", "dst", "sport", "dport"), 10
_RECENT, _RECENT_SECONDS = "15m", 10  # The metrics' range, and how long an answer serves them: about one scrape.
_REST_FOR_EACH_SECOND = 10  # So that the metrics take a tenth of a processor at most.


def _kind_of(place: "Place") -> str:
    """As PLACE_KINDS has it."""
    return "hosts" if place.kind.is_hosts else place.kind.name.lower()


def _place(place: "Place") -> Row:
    by_kind: dict[str, Row] = {
        "link": {"link": list(place.switches)},
        "switch": {"switch": place.switches[0]},
        "hosts": {"hosts": place.kind.name.lower(), "switch": place.switches[0]},
    }
    return by_kind[_kind_of(place)]


def _hurt(finding: "Finding") -> list[Row]:
    lost: Counter[tuple[object, ...]] = Counter()
    for flow in finding.hurt:
        lost[tuple(map(flow.get, _FLOW))] += flow["lost"]
    return [dict(zip(_FLOW, flow, strict=True)) for flow, _ in lost.most_common(_SHOWN_FLOWS)]


def _rows(finding: "Finding") -> Iterator[Row]:
    """One for each link that the paths cannot tell from the others."""
    (loss, *interval), totals, first = (
        [float(f"{rate:.3g}") for rate in finding.loss],
        finding.totals,
        finding.places[0],
    )
    facts = {
        "loss": loss,
        "interval": interval,
        "evidence": round(finding.evidence, 1),
        "since": time_text(max(finding.since, 0)),
        "until": None if finding.is_ongoing else time_text(finding.until),
        "packets": round(totals.sent.sum() - totals.lost.sum()),
        "lost": round(totals.lost.sum()),
        "flows": round(totals.flows.sum()),
        "lossy_flows": round(totals.lossy_flows.sum()),
    }

    def row(kind: str, place: Row, alike: list["Place"]) -> Row:
        others = {"alike": list(map(_place, alike)), "alike_places": list(map(_kind_of, alike))}
        return {"kind": finding.kind, "place": kind} | place | facts | others | {"hurt": _hurt(finding)}

    if finding.host:
        yield row("host", {"host": finding.host}, finding.places)
    for place in () if finding.host else (place for place in finding.places if place.kind == first.kind):
        yield row(_kind_of(place), _place(place), [other for other in finding.places if other != place])


def _is_asked_for(row: Row, filters: Filters) -> bool:
    switches = row["link"] if row["place"] == "link" else [row.get("switch")]
    return all(switch in switches for switch in filters.through) and filters.link in (None, tuple(switches))


class Suspects:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._turn = engine, threading.Lock()
        self._recent: tuple[float, list[Row]] = 0, []

    def ask(self, filters: Filters, hosts: bool = False) -> list[Row]:
        """With `hosts`, also the losses that are not the network's."""
        from recipe_collector.blame.reading import Losses

        if not self._turn.acquire(timeout=limits.QUERY_SECONDS):  # One may take several hundred MB.
            raise StoreError("the collector is busy with another `blame`; try again")
        try:
            findings = Losses(self._engine).findings(filters.since, filters.until)
        finally:
            self._turn.release()
        rows = (row for finding in findings if hosts or finding.is_in_network for row in _rows(finding))
        return [row for row in rows if _is_asked_for(row, filters)][: filters.limit]

    def recent(self) -> list[Row]:
        """Those that still lose packets, for the metrics."""
        if time.monotonic() >= self._recent[0]:
            start = time.monotonic()
            rows = self.ask(parse_filters(Names(None), since=_RECENT, limit=limits.ROWS))
            fresh_for = max(_RECENT_SECONDS, _REST_FOR_EACH_SECOND * (time.monotonic() - start))
            self._recent = start + fresh_for, [row for row in rows if row["until"] is None]
        return self._recent[1]
