"""Hosts whose own link loses packets. An event names one sender and one receiver, and is taken to be theirs alone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from recipe_collector.findings.inference.counts import Counts, Floats, Ints, Kind, Paths, Totals
from recipe_collector.findings.inference.model import log_likelihood, witnesses
from recipe_collector.findings.inference.search import FEWEST_PLACES, LEAST_WITNESSES, MOST_SUSPECTS, ODDS, Search

_LEAST_PATHS = 4  # With fewer, a host cannot be told from its paths.
_SHORTLIST = 4  # Only a host with at least that many lossy flows, and twice its due of losses, is weighed.
_LEAST_SHARE = 0.5  # Of the evidence of its lossy paths, that must be left after the others have spoken against it.


class BadHost(NamedTuple):
    kind: Kind  # SENDERS or RECEIVERS.
    rows: Ints  # Of the counts.
    rate: float
    evidence: float


class _Hosts:
    """In one role, each with its rows of the counts."""

    def __init__(self, counts: Counts, kind: Kind) -> None:
        self.kind, hashes = kind, counts.sender if kind == Kind.SENDERS else counts.receiver
        known = np.flatnonzero(hashes)
        self.of_row = np.full(len(hashes), -1)
        hosts, self.of_row[known] = np.unique(hashes[known], return_inverse=True)
        self.count, self._counts = len(hosts), counts
        self._order = known[np.argsort(self.of_row[known], kind="stable")]
        self._starts = np.searchsorted(self.of_row[self._order], np.arange(self.count + 1))

    def shortlist(self, expected: Floats, is_left: Floats) -> list[int]:
        """`expected` has the losses of each row that are explained already."""
        sums = (
            np.bincount(self.of_row + 1, one * is_left, self.count + 1)[1:]
            for one in (self._counts.lost, self._counts.lossy_flows, expected)
        )
        lost, lossy, due = sums
        return np.flatnonzero((lossy >= _SHORTLIST) & (lost > 2 * due)).tolist()

    def rows(self, host: int, is_left: Floats) -> Ints:
        rows = self._order[self._starts[host] : self._starts[host + 1]]
        return rows[is_left[rows] > 0]


def _weigh(network: Paths, counts: Counts, rows: Ints, search: Search, faults: Floats) -> tuple[float, float]:
    """Its rate and evidence, or no evidence if the losses do not show on its paths alike."""
    own = counts[rows]
    paths = np.unique(own.path)
    totals: Totals = network.totals(own, paths)
    each = log_likelihood(totals, search.background, faults[paths, None] + np.concatenate([[0], search.rates]))
    gains = each[:, 1:] - each[:, :1]
    best = gains[:, gains.sum(axis=0).argmax()]
    is_borne_out = witnesses(totals.take(best > 0), search.background).sum() >= LEAST_WITNESSES
    is_borne_out &= (best > 0).sum() >= _LEAST_PATHS and best.sum() > _LEAST_SHARE * best[best > 0].sum()
    evidence = float(logsumexp(gains.sum(axis=0)) - math.log(len(search.rates)))
    return float(search.rates[gains.sum(axis=0).argmax()]), evidence * bool(is_borne_out)


def bad_hosts(network: Paths, counts: Counts, search: Search) -> Iterator[BadHost]:
    """The strongest first, beside the links and switches that the search has found. Each takes its rows along."""
    faults = search.faults_in_network()
    expected = counts.sent * (faults[counts.path] + (network.lengths[counts.path] + 1) * search.background.rate)
    roles, is_left = [_Hosts(counts, kind) for kind in (Kind.SENDERS, Kind.RECEIVERS)], np.ones(len(expected))
    needed = math.log(ODDS * max(sum(role.count for role in roles), FEWEST_PLACES))
    hopeful = [(role, host) for role in roles for host in role.shortlist(expected, is_left)]
    hopeful.sort(key=lambda one: -counts.lossy_flows[one[0].rows(one[1], is_left)].sum())
    weighed = [
        (_weigh(network, counts, role.rows(host, is_left), search, faults)[1], role, host)
        for role, host in hopeful[: 5 * MOST_SUSPECTS]
    ]
    for _, role, host in sorted((one for one in weighed if one[0] > needed), key=lambda one: -one[0])[:MOST_SUSPECTS]:
        if len(rows := role.rows(host, is_left)):  # Again, as a stronger one may have explained its losses.
            rate, evidence = _weigh(network, counts, rows, search, faults)
            if evidence > needed:
                is_left[rows] = 0
                yield BadHost(role.kind, rows, rate, evidence)
