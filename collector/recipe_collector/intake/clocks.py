"""The clock of a released decoder, which does not measure its own, from the times of the events that it sends.

An event from the future proves a clock fast. One from the past may have waited in a spool, so a clock is taken for
slow only if such events keep coming, and keep pace with ours.
"""

from dataclasses import dataclass, field
from operator import attrgetter

from recipe_collector import limits
from recipe_collector.intake.lines import Batch

_BEHIND_SECONDS = 30  # Less may be a busy decoder, or a slow network.
_LIVE_SECONDS = 60  # A batch that spans more has waited.
_WATCH_SECONDS, _WATCH_CALLS, _PACE_ERROR = 10, 3, 0.2
_LATE_BY_NATURE = "incomplete", "multipath"  # They may bear the time of a flow's last packet.


@dataclass
class ClockGuess:
    correction: int = 0
    offset: float | None = None
    _first_event: int = 0  # A hash, for the last batch.
    _watched: list[tuple[float, float]] = field(default_factory=list)  # When a batch came, and how far it led.

    def _adopt(self, lead: float) -> None:
        self.offset = self.correction = 0 if -_BEHIND_SECONDS <= lead <= limits.AHEAD_SECONDS else round(lead)
        self._watched.clear()

    def _watch(self, now: float, lead: float) -> None:
        self._watched.append((now, lead))
        began, first_lead = self._watched[0]
        if now - began >= _WATCH_SECONDS and len(self._watched) >= _WATCH_CALLS:
            if abs(lead - first_lead) < _PACE_ERROR * min(now - began, _LIVE_SECONDS):
                self._adopt(max(lead for _, lead in self._watched))
            self._watched.clear()

    def note(self, batch: Batch, now: float) -> None:
        events = [event for event in batch.events if event.event not in _LATE_BY_NATURE] + batch.others["traffic"]
        if not events or self._first_event == (first := hash(repr(events[0]))):
            return  # A batch that is sent again must get the same times, or it would count twice.
        self._first_event, times = first, list(map(attrgetter("time"), events))
        lead, span = max(times).timestamp() - now, (max(times) - min(times)).total_seconds()
        if span > _LIVE_SECONDS:
            self._watched.clear()
            if lead > max(self.offset or 0, limits.AHEAD_SECONDS):
                self.offset = round(lead)  # At least.
        elif lead > self.correction + limits.AHEAD_SECONDS:
            self._adopt(lead)
        elif lead >= self.correction - _BEHIND_SECONDS:
            self.offset = self.correction
            self._watched.clear()
        elif -_BEHIND_SECONDS <= lead <= limits.AHEAD_SECONDS:  # It has been set.
            self._adopt(lead)
        else:
            self._watch(now, lead)
