"""What a topology adds to an event: names, and what the file has wrong."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Records, Word, Words
from recipe_codes.code import Code
from recipe_common.jit import compiled, entry_point, signed
from recipe_decoder.engine.event_buffer import SPAN_BITS, UNKNOWN, is_proof
from recipe_events.fields import Names, Path
from recipe_events.flows import Event, PathShare
from recipe_topology.model import Topology


class Switches(NamedTuple):
    """For compiled code. Both are sorted, and a link is the places of its two switches in `ids`, as one number."""

    ids: Words
    links: Words


NO_SWITCHES = Switches(np.zeros(0, np.uint64), np.zeros(0, np.uint64))


@compiled
def _find(values: Words, wanted: Word) -> int:
    """Its place, or -1. No branch depends on the values."""
    low, size = 0, len(values)
    while size > 1:
        low += (size >> 1) * (values[np.uint64(low + (size >> 1))] <= wanted)
        size -= size >> 1
    return low if size and values[np.uint64(low)] == wanted else -1


@compiled
def find_switch(switches: Switches, switch: Word) -> int:
    return _find(switches.ids, switch)


@compiled
def is_linked(switches: Switches, one: int, other: int) -> bool:
    return min(one, other) >= 0 and _find(switches.links, np.uint64(one * len(switches.ids) + other)) >= 0


@compiled
def hops_of(span: int, fragments: int) -> int:
    return (signed(span) & (1 << SPAN_BITS) - 1) >> (fragments >> 1)


@compiled
def switch_at(blocks: Records, span: int, hop: int, fragments: int, radix: Word) -> tuple[bool, Word]:
    """Whether that hop of an event's path is known, and its ID."""
    switch, is_known, first = np.uint64(0), True, (span >> SPAN_BITS) + hop * fragments
    for place in range(first, first + fragments):
        block = blocks[np.uint64(place)]
        switch, is_known = switch * radix + np.uint64(block), is_known and block != UNKNOWN
    return is_known, switch


@entry_point
def _count_off_topology(switches: Switches, records: Records, blocks: Records, fragments: int, radix: Word) -> int:
    count = 0
    for record in records:
        before = -1
        for hop in range(hops_of(record.path, fragments) * is_proof(record)):
            place = find_switch(switches, switch_at(blocks, record.path, hop, fragments, radix)[1])
            if place < 0 or (hop and not is_linked(switches, before, place)):
                count += 1
                break
            before = place
    return count


class Namer:
    def __init__(self, topology: Topology) -> None:
        ids = {node.id: node.name for node in topology.switches if node.id}
        self._names: dict[int | None, str] = {switch: ids[switch] for switch in sorted(ids)}
        self._next, self.in_order = topology.next_switches, list(self._names.values())
        place = {name: number for number, name in enumerate(self.in_order)}
        links = (
            place[name] * len(ids) + place[other] for name in place for other in self._next[name] if other in place
        )
        self.switches = Switches(np.array(sorted(ids), np.uint64), np.sort(np.fromiter(links, np.uint64)))

    def names(self, path: Path) -> Names:
        return tuple(map(self._names.get, path))

    def count_off_topology(self, code: Code, records: Records, blocks: Records) -> int:
        return _count_off_topology(self.switches, records, blocks, code.fragments, np.uint64(code.radix))

    def _linked(self, one: int, other: int) -> bool:
        return one in self._names and self._names.get(other) in self._next[self._names[one]]

    def _add_unknown(self, proven: Event | PathShare) -> None:
        path = [switch for switch in proven.path if switch is not None]
        proven.unknown_switches = tuple(switch for switch in path if switch not in self._names)
        proven.unknown_links = tuple(link for link in pairwise(path) if not self._linked(*link))

    def annotate(self, event: Event) -> None:
        parts: Sequence[Event | PathShare] = event.paths or (event,)
        for one in parts:
            one.names = self.names(one.path)
            if event.event not in ("decoded", "incomplete"):
                self._add_unknown(one)
        if event.previous is not None:
            event.previous_names = self.names(event.previous)
