"""The Python API: observations in, events out. It needs neither root nor BCC."""

import warnings
from collections.abc import Iterable, Iterator

from recipe_codes.code import Code
from recipe_common.files import FilePath
from recipe_decoder.engine.event_batch import EventBatch
from recipe_decoder.engine.limits import Limits
from recipe_decoder.engine.tracker import Tracker
from recipe_decoder.engine.tunnel_numbers import TunnelTable
from recipe_decoder.sources.capture.reader import read_arrivals
from recipe_decoder.sources.observations import Observation, from_records, to_records
from recipe_ebpf.wire import SEEN_UNMARKED
from recipe_events.flows import Event
from recipe_topology.model import Topology


def _events(batches: Iterable[EventBatch]) -> list[Event]:
    return [event for found in batches for event in found.events]


class Decoder:
    """Recovers the paths of any number of flows, within `limits`. It does no I/O and reads no clock.

    `topology` gives hints and names. With `known_paths`, a new flow is first tested against the paths
    already confirmed between the same two ends. With `multipath`, a flow that takes several paths gives
    `multipath` events.
    """

    def __init__(
        self,
        code: Code,
        *,
        topology: Topology | None = None,
        limits: Limits | None = None,
        known_paths: bool = True,
        multipath: bool = False,
    ) -> None:
        self._tracker = Tracker(code, topology, limits or Limits(), known_paths, multipath)

    def observe(self, observations: Iterable[Observation]) -> list[Event]:
        """Take packets in the order of their arrival: all of them, or after an error none."""
        tracker = self._tracker
        return _events(tracker.observe(to_records(observations, tracker.code.counts_hops, tracker.tunnels)))

    def expire(self, now_ns: int) -> list[Event]:
        """End the flows that have been idle. Observations move the clock too, so this is for quiet times."""
        return _events(self._tracker.expire(now_ns))

    def finish(self) -> list[Event]:
        """End every flow."""
        return _events(self._tracker.expire())


def read_capture(code: Code, path: FilePath) -> Iterator[Observation]:
    """The codewords in a pcap or pcapng file; "-" is standard input. Damage gives a Python warning."""
    tunnels = TunnelTable()
    for arrivals in read_arrivals(code, path, warnings.warn, tunnels=tunnels):
        seen = arrivals.observations
        yield from from_records(seen[seen["flags"] & SEEN_UNMARKED == 0], tunnels.find)
