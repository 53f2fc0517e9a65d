"""The Python API: observations in, events out. It needs neither root nor BCC."""

import warnings
from collections.abc import Iterable, Iterator

from recipe_codes.code import Code
from recipe_codes.files import FilePath
from recipe_codes.topology.model import Topology
from recipe_decoder.capture.reader import read_records
from recipe_decoder.events import Event
from recipe_decoder.limits import Limits
from recipe_decoder.notices import Notices
from recipe_decoder.observation import Observation, from_records, to_records
from recipe_decoder.tracker import Tracker


def _events(batches: Iterable[Notices]) -> list[Event]:
    return [event for notices in batches for event in notices.events]


class Decoder:
    """Recovers the paths of any number of flows, within `limits`. It does no I/O and reads no clock.

    `topology` gives hints and names. With `known_paths`, a new flow is first tested against the paths
    already confirmed between the same two addresses.
    """

    def __init__(
        self,
        code: Code,
        *,
        topology: Topology | None = None,
        limits: Limits | None = None,
        known_paths: bool = True,
    ) -> None:
        self._tracker = Tracker(code, topology, limits or Limits(), known_paths)

    def observe(self, observations: Iterable[Observation]) -> list[Event]:
        """Take packets in the order of their arrival: all of them, or after an error none."""
        return _events(self._tracker.observe(to_records(observations, self._tracker.code.counts_hops)))

    def expire(self, now_ns: int) -> list[Event]:
        """End the flows that have been idle. Observations move the clock too, so this is for quiet times."""
        return _events(self._tracker.expire(now_ns))

    def finish(self) -> list[Event]:
        """End every flow."""
        return _events(self._tracker.expire())


def read_capture(code: Code, path: FilePath) -> Iterator[Observation]:
    """The codewords in a pcap or pcapng file; "-" is standard input. Damage gives a Python warning."""
    for records in read_records(code, path, warnings.warn):
        yield from from_records(records)
