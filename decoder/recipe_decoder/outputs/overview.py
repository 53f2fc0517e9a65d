"""What `top` shows: the flows and paths of the moment, and the latest changes."""

from collections import Counter, deque
from collections.abc import Iterable

from recipe_decoder.control import Snapshot
from recipe_decoder.engine.event_batch import EventBatch
from recipe_decoder.engine.event_buffer import Post
from recipe_decoder.engine.tracker import Tracker
from recipe_decoder.outputs.text import flow_text, path_text
from recipe_events.flows import Event

_SURVEYED_FLOWS = 2000
_SHOWN = 100


def _flow_of(event: Event) -> tuple[str, str, str, int, int]:
    return event.src, event.dst, event.proto, event.sport, event.dport


class Overview:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker = tracker
        self._changes: deque[Event] = deque(maxlen=_SHOWN)
        self._sprayed: dict[tuple[object, ...], Event] = {}  # Each flow's last `multipath`, the latest last.

    def __call__(self, batch: EventBatch) -> None:
        self._changes.extend(batch.of_type(Post.CHANGED).events)
        for event in batch.of_type(Post.MULTIPATH).events if self.tracker.multipath else ():
            self._sprayed.pop(_flow_of(event), None)
            self._sprayed[_flow_of(event)] = event
            if len(self._sprayed) > _SURVEYED_FLOWS:
                del self._sprayed[next(iter(self._sprayed))]

    def _sprayed_rows(self) -> list[list[object]]:
        running = set(self.tracker.sprayed_flows())
        rows: list[list[object]] = []
        for event in [event for flow, event in reversed(self._sprayed.items()) if flow in running][:_SHOWN]:
            shares = [(one.share, path_text(one.path, one.names)) for one in event.paths or ()][:_SHOWN]
            shares += [(event.remainder, "no path that is proven")] if event.remainder else []
            rows += ([flow_text(*_flow_of(event)), share, path] for share, path in shares)
        return rows[:_SHOWN]

    def snapshot(self, devices: Iterable[str], totals: dict[str, int], untraced: dict[str, int]) -> Snapshot:
        confirmed, flows = self.tracker.confirmed_flows(_SURVEYED_FLOWS)
        by_ends = Counter(found.flow[:2] for found in flows)
        by_path = Counter((found.flow[:2], found.path, found.names) for found in flows)
        ranked = sorted(by_path.items(), key=lambda item: (-by_ends[item[0][0]], item[0][0], -item[1], item[0][1]))
        return {
            "device": ", ".join(devices),
            "code": f"{self.tracker.code.scheme} {self.tracker.code.fingerprint}",
            "totals": totals | {"confirmed": confirmed, "changes": self.tracker.tally.events["changed"]},
            "untraced": untraced,
            "sprayed": self._sprayed_rows(),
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
                    flow_text(*_flow_of(event)),
                    path_text(event.previous or (), event.previous_names),
                    path_text(event.path, event.names),
                ]
                for event in reversed(self._changes)
            ],
        }
