"""`blame` as a question: its answers as rows, kept for a while, since each takes the whole range to work out."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from recipe_collector import limits
from recipe_collector.errors import BusyError
from recipe_collector.questions.answers import Row, time_text
from recipe_collector.questions.filters import Filters
from recipe_collector.store.engines import Engine

if TYPE_CHECKING:
    from recipe_collector.blame.counts import Place
    from recipe_collector.blame.findings import Finding
    from recipe_collector.blame.origins import Origins

_FLOW, _SHOWN_FLOWS = ("src", "dst", "sport", "dport"), 10
_RECENT_SPAN, _RECENT_SECONDS = 900, 10  # The metrics' range, and how long an answer serves them: about one scrape.
_FRESH_SECONDS, _FRESH_INTERVALS = 90, 2  # Counts that are older than both together say nothing of the present.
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


def _rounded(rates: tuple[float, ...]) -> list[float]:
    return [float(f"{rate:.3g}") for rate in rates]


def _rows(finding: "Finding", filters: Filters, pause: float) -> Iterator[Row]:
    """One for each link that the paths cannot tell from the others."""
    (loss, *interval), (loss_now, *interval_now) = _rounded(finding.loss), _rounded(finding.last_loss)
    totals, first = finding.totals, finding.places[0]
    fresh_until = finding.until + _FRESH_INTERVALS * finding.last_interval + (_FRESH_SECONDS + pause) * 1e6
    ongoing = (fresh_until >= time.time() * 1e6 or None) if finding.is_to_the_last else False
    outlasts_range = ongoing or (finding.is_to_the_last and filters.until is not None)
    facts = {
        "loss": loss,
        "interval": interval,
        "evidence": round(finding.evidence, 1),
        "since": time_text(max(finding.since, 0)),
        "until": None if outlasts_range else time_text(finding.until),
        "start_seen": not finding.is_from_the_first,
        "last_seen": time_text(finding.until),
        "ongoing": ongoing,
        "loss_now": loss_now if ongoing else None,
        "interval_now": interval_now if ongoing else None,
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
    def __init__(self, engine: Engine, pause: Callable[[], float] = float) -> None:
        """`pause` gives the seconds that senders now wait between their batches."""
        self._engine, self._pause, self._turn = engine, pause, threading.Lock()
        self._recent: tuple[float, list[Row]] = 0, []
        self._origins: Origins | None = None

    def ask(self, filters: Filters, hosts: bool = False) -> list[Row]:
        """With `hosts`, also the losses that are not the network's."""
        from recipe_collector.blame.origins import Origins
        from recipe_collector.blame.reading import Losses

        if not self._turn.acquire(timeout=limits.QUERY_SECONDS):  # One may take several hundred MB.
            raise BusyError("the collector is busy with another `blame`; try again")
        try:
            losses, self._origins = Losses(self._engine, filters.since, filters.until), self._origins or Origins()
            findings = [finding for finding in losses.findings() if hosts or finding.is_in_network]
            self._origins.trace(losses, findings)
        finally:
            self._turn.release()
        rows = (row for finding in findings for row in _rows(finding, filters, self._pause()))
        return [row for row in rows if _is_asked_for(row, filters)][: filters.limit]

    def recent(self) -> list[Row]:
        """Those that still lose packets, for the metrics. It waits for no question, and is for one thread."""
        from recipe_collector.blame.reading import Losses

        if time.monotonic() >= self._recent[0]:
            start = time.monotonic()
            findings = Losses(self._engine, round((time.time() - _RECENT_SPAN) * 1e6), None).findings()
            rows = [row for one in findings if one.is_in_network for row in _rows(one, Filters(), self._pause())]
            fresh_for = max(_RECENT_SECONDS, _REST_FOR_EACH_SECOND * (time.monotonic() - start))
            self._recent = start + fresh_for, [row for row in rows if row["ongoing"]]
        return self._recent[1]
