"""What a topology adds to an event: names, and what the file has wrong."""

from itertools import pairwise

from recipe_decoder.engine.events import Event, Names, Path
from recipe_topology.model import Topology


class Namer:
    def __init__(self, topology: Topology) -> None:
        self._names: dict[int | None, str] = {node.id: node.name for node in topology.switches if node.id}
        self._next = topology.next_switches

    def names(self, path: Path) -> Names:
        return tuple(map(self._names.get, path))

    def _linked(self, one: int, other: int) -> bool:
        return one in self._names and self._names.get(other) in self._next[self._names[one]]

    def annotate(self, event: Event) -> None:
        event.names = self.names(event.path)
        if event.previous is not None:
            event.previous_names = self.names(event.previous)
        if event.event in ("confirmed", "changed"):
            path = [switch for switch in event.path if switch is not None]
            event.unknown_switches = tuple(switch for switch in path if switch not in self._names)
            event.unknown_links = tuple(link for link in pairwise(path) if not self._linked(*link))
