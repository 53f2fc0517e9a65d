"""From counts to what `blame` tells: each suspect with its rate, its time, and whether it is only a host."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recipe_collector.blame.counts import Counts, Flags, Floats, Ints, Kind, Network, Place, Totals
from recipe_collector.blame.hosts import BadHost, bad_hosts
from recipe_collector.blame.model import Background, log_likelihood
from recipe_collector.blame.search import Search, Suspect, explain
from recipe_collector.blame.timing import Timeline
from recipe_collector.intake.traffic import address_hash

Flow = dict[str, Any]  # As a `traffic` event names one that lost packets.
HurtIn = Callable[[Ints], Sequence[list[Flow]]]  # Gives the flows that each of some rows names.

_UNDERCOUNT = 7  # So a rate of 1% may be 1.1%, one of 5% may be 8%, and from 12.5% on it may be anything.
_WINDOW_STEP, _MOST_WINDOWS = 5, 4  # An hour comes down to half a minute, or three usual intervals.
_EXAMPLE_ROWS = 40  # Each names up to five flows, which is plenty to tell whether they share a host.
_ONE_HOSTS_SHARE = 0.8  # Of the flows that lost most.
_CLEAR_LOSSES = 10  # A host is cleared by traffic that should have lost so many, and lost under a third of that.


@dataclass
class Finding:
    places: list[Place]  # Several if the paths cannot tell them apart.
    loss: tuple[float, float, float]  # The likeliest, and its 95% interval.
    evidence: float  # Powers of ten.
    since: int
    until: int
    is_from_the_first: bool  # No earlier counts on its paths show it healthy.
    is_to_the_last: bool
    last_loss: tuple[float, float, float]  # Since the rate last changed.
    last_interval: int  # Its length.
    background: Background
    rates: Floats  # That were tried.
    totals: Totals
    rows: Ints  # Of the counts: some of those that lost most.
    hurt: list[Flow] = field(default_factory=list)
    path_ids: list[int] = field(default_factory=list)  # Of those rows, as the store has them.
    host: str | None = None  # That the losses follow.
    is_traceable: bool = True  # Whether its paths alone show when it began.
    kind: str = "loss"  # One of FINDING_KINDS.

    @property
    def is_in_network(self) -> bool:
        return not self.host and not self.places[0].kind.is_hosts


def _windows(counts: Counts) -> list[Ints]:
    """All rows, and then ever fewer of the latest, so that a new fault is not lost in a long healthy past."""
    last, span = counts.end.max(), counts.end.max() - counts.start.min()
    found = (np.flatnonzero(counts.end >= last - span // _WINDOW_STEP**n) for n in range(_MOST_WINDOWS))
    return list({len(rows): rows for rows in found}.values())


def _suspects(network: Network, counts: Counts, whole: Search | None) -> Iterator[tuple[Suspect, Search]]:
    """`whole` is the search on all rows, if that has been done."""
    windows, known = _windows(counts) if len(counts.end) else [], dict[int, None]()
    for number, rows in enumerate(windows):
        if counts.lost[rows].any():
            doubt = math.log(len(windows)) * bool(number)
            search = (
                whole if whole and not number else explain(network, network.totals(counts[rows]), list(known), doubt)
            )
            seen = set(known)
            for suspect in search.suspects:
                if seen.isdisjoint((suspect.place, *suspect.alike)):
                    known |= dict.fromkeys((suspect.place, *suspect.alike))
                    yield suspect, search


def _estimate(paths: Totals, background: Background, others: Floats) -> tuple[float, float, float]:
    """The median and the 95% interval, from a coarse grid of rates and then a fine one around those that fit."""
    rates = np.geomspace(1e-6, 1, 40)
    for _ in range(2):
        fit = log_likelihood(paths, background, others[:, None] + rates).sum(axis=0)
        weights, tried = np.exp(fit - fit.max()), rates
        near = np.flatnonzero(weights > 1e-4)
        rates = np.geomspace(rates[max(near[0] - 1, 0)], rates[min(near[-1] + 1, len(rates) - 1)], 80)
    low, middle, high = np.interp([0.025, 0.5, 0.975], (weights.cumsum() - weights / 2) / weights.sum(), tried).tolist()
    return _widened(middle, low, high)


def _widened(middle: float, low: float, high: float) -> tuple[float, float, float]:
    """Heavy loss stalls the flows that would show it, and takes their retransmissions too: 60% reads as about 20%."""
    return middle, low, high / max(1 - _UNDERCOUNT * high, high)


def _describe(
    network: Network, counts: Counts, rows: Ints, suspect: Suspect, search: Search, others: Floats
) -> Finding:
    """`rows` are the counts that crossed it, and `others` what other faults take from each path."""
    own, paths = counts[rows], np.unique(counts.path[rows])
    timeline = Timeline(network, own, others, search.background, search.rates)
    first, end = timeline.period()
    since, change, until = timeline.ends[[first, timeline.last_change(first, end), end - 1]].tolist()
    rows, latest = (rows[(own.end >= start) & (own.end <= until)] for start in (since, change))
    totals = network.totals(counts[rows], paths)
    lossy = rows[counts.lost[rows] > 0]
    lossy = lossy[np.argsort(-counts.lost[lossy], kind="stable")]
    one_a_path = lossy[np.sort(np.unique(counts.path[lossy], return_index=True)[1])]
    examples = np.array(list(dict.fromkeys([*one_a_path[:_EXAMPLE_ROWS], *lossy[:_EXAMPLE_ROWS]])), np.int64)
    places = sorted(map(network.describe, (suspect.place, *suspect.alike)), key=lambda place: place.kind)
    loss = _estimate(totals, search.background, others[paths])
    return Finding(
        places,
        loss,
        suspect.evidence / math.log(10),
        int(counts.start[rows].min()),
        until,
        first == 0,
        end == len(timeline.ends),
        loss if change == since else _estimate(network.totals(counts[latest], paths), search.background, others[paths]),
        int(until - own.start[own.end == until].max()),
        search.background,
        search.rates,
        totals,
        examples,
    )


def _of_place(network: Network, counts: Counts, is_left: Flags, suspect: Suspect, search: Search) -> Finding:
    crosses = np.zeros(len(network.lengths), bool)
    crosses[network.paths_at(suspect.place)] = True
    rows, others = np.flatnonzero(crosses[counts.path] & is_left), np.maximum(search.faults - suspect.rate, 0)
    return _describe(network, counts, rows, suspect, search, others)


def _of_host(network: Network, counts: Counts, host: BadHost, search: Search) -> Finding:
    place = network.hosts_at_end(int(counts.path[host.rows[0]]), host.kind)
    return _describe(
        network, counts, host.rows, Suspect(place, host.rate, host.evidence), search, search.faults_in_network()
    )


def _named_hosts(
    network: Network, counts: Counts, search: Search, hurt_in: HurtIn
) -> Iterator[tuple[Finding, BadHost]]:
    """An event names the ends of its busiest flow, so the flows that lost packets must bear a host out."""
    hosts = list(bad_hosts(network, counts, search))
    findings = [_of_host(network, counts, host, search) for host in hosts]
    _add_hurt(findings, hurt_in)
    for finding, host in zip(findings, hosts, strict=True):
        end, hashes = ("src", counts.sender) if host.kind == Kind.SENDERS else ("dst", counts.receiver)
        own = [flow for flow in finding.hurt if address_hash(flow[end]) == hashes[host.rows[0]]]
        if len(own) > len(finding.hurt) / 2:
            finding.host, finding.hurt, finding.is_traceable = own[0][end], own, False
            yield finding, host


def _is_cleared(counts: Counts, finding: Finding, end: str, host: str) -> bool:
    """Whether that host had traffic at the time that went another way unharmed."""
    its = counts.sender if end == "src" else counts.receiver
    own = counts[
        np.flatnonzero((its == address_hash(host)) & (counts.end > finding.since) & (counts.end <= finding.until))
    ]
    expected, lost = np.bincount(own.path, own.sent) * finding.loss[0], np.bincount(own.path, own.lost)
    # A path that should have lost a packet or more counts, and together they must be a tenth of the host's traffic.
    return bool(expected[(lost < expected / 3) & (expected > 1)].sum() > max(_CLEAR_LOSSES, expected.sum() / 10))


def _consider_hosts(counts: Counts, finding: Finding) -> None:
    """Without the flows' addresses, a switch whose hosts would explain as much is given the benefit of the doubt."""
    for end, kind in (("dst", Kind.RECEIVERS), ("src", Kind.SENDERS)):
        hosts, rest = (
            Counter(flow[end] for flow in finding.hurt),
            [place for place in finding.places if place.kind != kind],
        )
        ((host, named),) = hosts.most_common(1) or [("", 0)]
        if named > _ONE_HOSTS_SHARE * len(finding.hurt) and not _is_cleared(counts, finding, end, host):
            finding.host = finding.host or host
        elif hosts and rest:
            finding.places = rest
    if finding.places[0].kind == Kind.SWITCH and finding.places[-1].kind.is_hosts:
        finding.places.reverse()


def _add_hurt(findings: list[Finding], hurt_in: HurtIn) -> None:
    hurt = iter(hurt_in(np.concatenate([finding.rows for finding in findings])) if findings else ())
    for finding in findings:
        finding.hurt = [flow for _ in finding.rows for flow in next(hurt)]


def find_faults(network: Network, counts: Counts, hurt_in: HurtIn) -> list[Finding]:
    """The strongest evidence first. A bad host could pass for its switch's links, so they are judged without it."""
    whole = explain(network, network.totals(counts), [], 0) if counts.lost.any() else None
    hosts, is_left = (
        list(_named_hosts(network, counts, whole, hurt_in)) if whole else [],
        np.ones(len(counts.lost), bool),
    )
    for _, host in hosts:
        is_left[host.rows] = False
    suspects = _suspects(network, counts[is_left], None) if hosts else _suspects(network, counts, whole)
    findings = [_of_place(network, counts, is_left, *found) for found in suspects]
    _add_hurt(findings, hurt_in)
    for finding in findings:
        _consider_hosts(counts, finding)
    named = {finding.host for finding, _ in hosts}
    findings = [finding for finding in findings if finding.host not in named] + [finding for finding, _ in hosts]
    return sorted(findings, key=lambda finding: -finding.evidence)
