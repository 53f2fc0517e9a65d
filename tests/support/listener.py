"""The live decoder's feed and engine, without a process of their own."""

from contextlib import contextmanager

from recipe_decoder import Limits
from recipe_decoder.feed import SinkOptions, open_feed
from recipe_decoder.tracker import Tracker


class Listener:
    def __init__(self, code, feed):
        self.feed, self.tracker = feed, Tracker(code, None, Limits(10_000, 16), known_paths=False)
        self.tracker.on_sampling = feed.set_sampling
        self.seen = []

    def _keep(self, batches):
        self.seen += [event for notices in batches for event in notices.events]

    def poll(self):
        self._keep(self.tracker.observe(self.feed.read_rest()))
        return self.seen

    def finish(self):
        """End every flow, and return all events since the last time."""
        self.poll()
        self._keep(self.tracker.expire())
        events, self.seen = self.seen, []
        return events

    def verdicts(self, proto=None):
        """Like `finish`, but just each confirmed path as a list, and each reason for none."""
        events = (event for event in self.finish() if event.event != "decoded" and proto in (None, event.proto))
        return [event.reason or list(event.path) for event in events]

    def counters(self):
        return self.feed.sources[0].load.counters()


@contextmanager
def listening(namespace, code, devices, hook="xdp", keep_marks=False):
    with open_feed(code, devices, namespace, SinkOptions(hook, keep_marks)) as feed:
        yield Listener(code, feed)
