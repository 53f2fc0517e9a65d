"""`blame` as a question: its answers as rows, kept for a while, since each takes the whole range to work out."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from recipe_collector import limits
from recipe_collector.blame.faults import SHOWN_FLOWS, is_fresh, rounded
from recipe_collector.errors import BusyError, StoreError
from recipe_collector.questions.answers import Row, time_text
from recipe_collector.questions.asking import Page
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.network import Network
from recipe_collector.store.engines import Engine

if TYPE_CHECKING:
    from recipe_collector.blame.counts import Place
    from recipe_collector.blame.findings import Finding
    from recipe_collector.blame.origins import Origins

_FLOW = "src", "dst", "sport", "dport"
_RECENT_SPAN, _RECENT_SECONDS = 900, 10  # The metrics' range, and how long an answer serves them: about one scrape.
_REST_FOR_EACH_SECOND = 10  # So that the metrics take a tenth of a processor at most.
_TOO_MANY = "there are too many faults to look at all, so these are the worst; narrow the time range"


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
    return [dict(zip(_FLOW, flow, strict=True)) for flow, _ in lost.most_common(SHOWN_FLOWS)]


def _rows(finding: "Finding", filters: Filters, pause: float) -> Iterator[Row]:
    """One for each link that the paths cannot tell from the others."""
    (loss, *interval), (loss_now, *interval_now) = rounded(finding.loss), rounded(finding.last_loss)
    totals, first = finding.totals, finding.places[0]
    ongoing = (is_fresh(finding.until, finding.last_interval, pause) or None) if finding.is_to_the_last else False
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
        return (
            {"kind": finding.kind, "place": kind}
            | place
            | facts
            | others
            | {"hurt": _hurt(finding), "source": "inference", "remarks": []}
        )

    if finding.host:
        yield row("host", {"host": finding.host}, finding.places)
    for place in () if finding.host else (place for place in finding.places if place.kind == first.kind):
        yield row(_kind_of(place), _place(place), [other for other in finding.places if other != place])


def _add_ports(rows: list[Row], network: Network) -> None:
    """To the links that lack them, where only one link is known between their two switches."""
    lacking = {tuple(row["link"]): row for row in rows if row["place"] == "link" and "ports" not in row}
    found = defaultdict(list)
    for link in network.pairing.links.all() if lacking else ():
        if (ends := (link.near.about.id, link.far.about.id)) in lacking:
            found[ends].append(link)
    for ends, links in found.items():
        lacking[ends] |= {"ports": list(links[0].ports)} if len(links) == 1 else {}


def _is_asked_for(row: Row, filters: Filters) -> bool:
    switches = row["link"] if row["place"] == "link" else [row.get("switch")]
    return all(switch in switches for switch in filters.through) and filters.link in (None, tuple(switches))


class Suspects:
    def __init__(self, engine: Engine, pause: Callable[[], float] = float, network: Network | None = None) -> None:
        """`pause` gives the seconds that senders now wait between their batches. `network` has the agents."""
        self._engine, self._pause, self._network, self._turn = engine, pause, network, threading.Lock()
        self._recent: tuple[float, list[Row]] = 0, []
        self._origins: Origins | None = None

    def _find(self, filters: Filters, hosts: bool, traces_back: bool) -> tuple[list[Row], list[str]]:
        """The witnessed faults that go on come first, then those that have ended, and then the inferred ones."""
        from recipe_collector.blame.flapping import Flapping
        from recipe_collector.blame.joining import Witnesses, join_flaps
        from recipe_collector.blame.origins import Origins
        from recipe_collector.blame.reading import Losses

        witnesses = Witnesses(self._engine, self._network, filters) if self._network else None
        faults = witnesses.faults() if witnesses else []
        notes = [*self._network.warnings(), *[_TOO_MANY] * witnesses.is_cut] if self._network and witnesses else []
        until = round((time.time() + limits.AHEAD_SECONDS) * 1e6) if filters.until is None else filters.until
        findings: list[Finding] = []
        try:
            troubled = {fault.switches for fault in faults}
            faults = join_flaps([*faults, *Flapping(self._engine, filters.since, until).find(troubled)])
            losses = Losses(self._engine, filters.since, filters.until)
            findings = losses.findings()
            findings = list(witnesses.overrule(findings, faults)) if witnesses else findings
            findings = [finding for finding in findings if hosts or finding.is_in_network]
            if traces_back:
                self._origins = self._origins or Origins()
                self._origins.trace(losses, findings)
        except StoreError as error:
            if not faults:
                raise
            notes.append(f"the decoders' events were left out: {error}")
        faults.sort(key=lambda fault: (fault.has_ended, -fault.lost, fault.switches))
        rows = [fault.row(self._pause(), filters.until is not None) for fault in faults]
        rows += (row for finding in findings for row in _rows(finding, filters, self._pause()))
        if self._network:
            _add_ports(rows, self._network)
        return rows, notes

    def page(self, filters: Filters, hosts: bool = False) -> Page:
        """With `hosts`, also the losses that are not the network's."""
        if not self._turn.acquire(timeout=limits.QUERY_SECONDS):  # One may take several hundred MB.
            raise BusyError("the collector is busy with another `blame`; try again")
        try:
            rows, notes = self._find(filters, hosts, traces_back=True)
        finally:
            self._turn.release()
        return Page([row for row in rows if _is_asked_for(row, filters)][: filters.limit], None, notes)

    def recent(self) -> list[Row]:
        """Those that go on, for the metrics. It waits for no question, and is for one thread."""
        if time.monotonic() >= self._recent[0]:
            start = time.monotonic()
            rows, _ = self._find(Filters(round((time.time() - _RECENT_SPAN) * 1e6)), hosts=False, traces_back=False)
            fresh_for = max(_RECENT_SECONDS, _REST_FOR_EACH_SECOND * (time.monotonic() - start))
            self._recent = start + fresh_for, [row for row in rows if row["ongoing"]]
        return self._recent[1]
