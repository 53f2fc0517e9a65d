"""The live loop: from the feed, through the tracker, to whoever wants the events."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from recipe_decoder.control import Snapshot
from recipe_decoder.engine.outbox import CHANGED
from recipe_decoder.events import Event
from recipe_decoder.feed import Feed
from recipe_decoder.lines import flow_text, path_text
from recipe_decoder.notices import Notices
from recipe_decoder.tracker import Tracker

POLL_SECONDS = 0.02
_EXPIRY_NS, _CHECK_NS = 200_000_000, 2_000_000_000
_BATCH = 16_384
_SURVEYED_FLOWS = 2000
_SHOWN = 100


class Daemon:
    def __init__(self, tracker: Tracker, feed: Feed) -> None:
        self.tracker, self.feed = tracker, feed
        self._changes: deque[Event] = deque(maxlen=_SHOWN)
        tracker.on_sampling = feed.set_sampling

    def run(self, should_stop: Callable[[], bool]) -> Iterator[Notices]:
        """Yields several times a second, and after a stop ends every flow."""
        next_expiry = next_check = 0
        while not should_stop():
            now = time.monotonic_ns()  # The kernel stamps observations by this clock.
            self.tracker.time_offset_ns = time.time_ns() - now
            records, caught_up = self.feed.read(_BATCH, now)
            for notices in self.tracker.observe(records):
                if len(notices.records):
                    self._changes.extend(notices.of_type(CHANGED).events)
                yield notices
            if caught_up and now >= next_expiry:
                yield from self.tracker.expire(now)
                next_expiry = now + _EXPIRY_NS
            self.feed.control.wait(POLL_SECONDS if caught_up else 0, self.snapshot)
            if now >= next_check:
                self.feed.check()
                next_check = now + _CHECK_NS
        self.feed.stop()
        yield from self.tracker.observe(self.feed.read_rest())
        yield from self.tracker.expire()

    def totals(self) -> dict[str, int]:
        return self.tracker.totals() | self.feed.totals()

    def snapshot(self) -> Snapshot:
        """What `top` shows."""
        confirmed, flows = self.tracker.confirmed_flows(_SURVEYED_FLOWS)
        by_ends = Counter(found.flow[:2] for found in flows)
        by_path = Counter((found.flow[:2], found.path, found.names) for found in flows)
        ranked = sorted(by_path.items(), key=lambda item: (-by_ends[item[0][0]], item[0][0], -item[1], item[0][1]))
        return {
            "device": ", ".join(self.feed.modes),
            "code": f"{self.tracker.code.scheme} {self.tracker.code.fingerprint}",
            "totals": self.totals() | {"confirmed": confirmed, "changes": self.tracker.tally.events["changed"]},
            "paths": [
                [" > ".join(ends), count, count / by_ends[ends], path_text(path, names)]
                for (ends, path, names), count in ranked[:_SHOWN]
            ],
            "flows": [
                [flow_text(*found.flow), found.packets, path_text(found.path, found.names)]
                for found in sorted(flows, key=lambda found: -found.packets)[:_SHOWN]
            ],
            "changes": [
                [
                    event.time_ns,
                    flow_text(event.src, event.dst, event.proto, event.sport, event.dport),
                    path_text(event.previous or (), event.previous_names),
                    path_text(event.path, event.names),
                ]
                for event in reversed(self._changes)
            ],
        }
