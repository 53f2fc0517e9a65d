"""The start of a fault that was there before the range that was asked about."""

import time
from typing import NamedTuple

import numpy as np

from recipe_collector.blame.counts import Place
from recipe_collector.blame.findings import Finding
from recipe_collector.blame.reading import Losses
from recipe_collector.blame.timing import Timeline
from recipe_collector.errors import StoreError

_STEPS = 100  # Into which a stretch of time is cut.
_FIRST_STRETCH, _GROWTH = 3600 * 10**6, 24  # An hour, a day, 24 days, and so on.
_SECONDS = 3  # For all findings of a question. The next one goes on from where this has come.
_MOST_PLACES = 10_000


class _Known(NamedTuple):
    since: int
    is_start: bool  # Earlier counts show the place healthy.
    is_final: bool  # Or there are none.
    until: int  # The fault lasted from `since` to this.


def _look_back(losses: Losses, finding: Finding, since: int, stretch: int) -> tuple[int, bool] | None:
    """Its earliest moment in the stretch before `since`, and whether health comes before. None without counts."""
    on_paths = f"path_id IN ({', '.join(map(str, finding.path_ids))})"
    width = max(stretch // _STEPS, 1)
    if not (traffic := losses.merged(losses.within(max(since - stretch, 0), max(since, 0), on_paths), since, width)):
        return None
    network, counts, _ = traffic
    timeline = Timeline(network, counts, np.zeros(len(network.lengths)), finding.background, finding.rates)
    first = timeline.start_before(len(timeline.ends))
    if first < len(timeline.ends):
        since = min(int(counts.start[counts.end >= timeline.ends[first]].min()), since)
    if first and width > finding.last_interval:  # The start lies within a step of that.
        closer = _look_back(losses, finding, min(since + width, finding.since), 2 * width)
        since = closer[0] if closer else since
    return since, first > 0


class Origins:
    """It remembers what it has found, as the page asks every few seconds."""

    def __init__(self) -> None:
        self._known: dict[tuple[Place, str | None], _Known] = {}

    def _trace(self, losses: Losses, finding: Finding, deadline: float) -> _Known:
        known = self._known.get((finding.places[0], finding.host))
        if not known or not known.since <= finding.since <= known.until:
            known = _Known(finding.since, False, False, finding.until)
        stretch = _FIRST_STRETCH
        while not known.is_final and time.monotonic() < deadline:
            try:
                found = _look_back(losses, finding, known.since, stretch)
            except StoreError:
                break
            since, is_start = found or (known.since, False)
            known = _Known(since, is_start, is_start or stretch >= known.since, known.until)
            stretch *= _GROWTH
        return known._replace(until=max(known.until, finding.until))

    def trace(self, losses: Losses, findings: list[Finding]) -> None:
        """Move the start of each back to where it truly is, as far as the store can tell."""
        deadline = time.monotonic() + _SECONDS
        if len(self._known) > _MOST_PLACES:
            self._known.clear()
        for finding in findings:
            if finding.is_from_the_first and finding.path_ids and finding.is_traceable:
                known = self._trace(losses, finding, deadline)
                finding.since, finding.is_from_the_first = known.since, not known.is_start
                # Where no health was found, older events may yet be sent.
                self._known[finding.places[0], finding.host] = known._replace(is_final=known.is_start)
