"""The live decoder's source and engine, without a process of their own."""

from contextlib import contextmanager

from recipe_decoder import Limits
from recipe_decoder.engine.tracker import Tracker
from recipe_decoder.sources.live import SinkOptions, open_live_source
from recipe_ebpf.kernel.netns import entered


class Listener:
    def __init__(self, code, source, namespace):
        self._namespace = namespace
        self.source, self.tracker = source, Tracker(code, None, Limits(10_000, 16), known_paths=False)
        self.tracker.on_sampling = source.set_sampling
        self.tracker.find_tunnel = source.find_tunnel
        self.seen = []

    def _keep(self, batches):
        self.seen += [event for found in batches for event in found.events]

    def poll(self):
        self._keep(self.tracker.observe(self.source.read_rest().observations))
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

    def untraced(self):
        with entered(self._namespace):
            self.source.count_bypassing()
        return self.source.untraced()

    def counters(self):
        return self.source.readers[0].load.counters()


@contextmanager
def listening(namespace, code, devices, hook="xdp", keep_marks=False):
    with open_live_source(code, devices, namespace, SinkOptions(hook, keep_marks)) as source:
        yield Listener(code, source, namespace)
