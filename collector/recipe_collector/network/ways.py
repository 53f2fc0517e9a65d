"""The way by which a dropped packet came: the one walk to its switch that fits its mark."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import xor

from recipe_collector.network.snapshot import Network
from recipe_events.reports import DroppedFlow

_MOST_WALKS = 256  # If the true one is not among them, another fits 16 bits in at most one case of 256.

Walk = tuple[int, ...]


def _walks(neighbours: Mapping[int, set[int]], end: Walk, hops: int) -> list[Walk]:
    """All that end so, with at most that many switches. None if there are too many."""
    found = [end[-1:], end][len(end) == 1 :]
    for walk in found:
        if len(end) <= len(walk) < hops:
            found += ((before, *walk) for before in neighbours.get(walk[0], ()) if before not in walk)
        if len(found) > _MOST_WALKS:
            return []
    return [walk for walk in found if len(walk) <= hops]


class Ways:
    def __init__(self, network: Network) -> None:
        self._neighbours = network.wiring.neighbours
        self._switches = network.by_id
        self._known: dict[tuple[Walk, int], list[Walk]] = {}

    def _blocks(self, walk: Walk) -> list[int]:
        return [
            block for switch in walk if switch in self._switches for block in self._switches[switch].about.id_blocks
        ]

    def _by_xor(self, walks: list[Walk], flow: DroppedFlow, known: int) -> Sequence[int | None] | None:
        """Only the switches in the XOR set are known, and the last `known`."""
        fitting, places = [], flow.xor_set
        for walk in (walk for walk in walks if len(walk) == flow.hops):
            blocks = self._blocks(walk)
            if max(places) < len(blocks) and reduce(xor, map(blocks.__getitem__, places)) == flow.codeword:
                fitting.append(walk)
        if not fitting:
            return None
        width = len(self._blocks(fitting[0])) // flow.hops or 1
        shown = {place // width for place in places} | set(range(flow.hops - known, flow.hops))
        return [
            hop[0] if at in shown and len(set(hop)) == 1 else None for at, hop in enumerate(zip(*fitting, strict=True))
        ]

    def of(self, flow: DroppedFlow, switch: int, came_from: int) -> Sequence[int | None] | None:
        """`came_from` is 0 if it is not known."""
        if not flow.hops or switch not in self._switches:
            return None
        end = (came_from, switch) if came_from else (switch,)
        if (end, flow.hops) not in self._known:
            self._known[end, flow.hops] = _walks(self._neighbours, end, flow.hops)
        walks, modulus = self._known[end, flow.hops], self._switches[switch].about.modulus
        if not modulus:
            return self._by_xor(walks, flow, len(end)) if flow.xor_set else None

        def value(walk: Walk) -> int:
            return reduce(lambda total, block: (total * flow.point + block) % modulus, self._blocks(walk), 0)

        fitting = [walk for walk in walks if value(walk) == flow.codeword]
        return list(fitting[0]) if len(fitting) == 1 else None
