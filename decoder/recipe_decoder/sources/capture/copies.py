"""A capture of several interfaces holds a packet once for each that it crossed. Only its last state counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recipe_codes.arrays import Ints, Record, Records
from recipe_codes.hashing import absorb, pick
from recipe_common.jit import compiled, entry_point
from recipe_ebpf.wire import PORTS_WORD, TUNNEL_SHIFT

INCOMING, OUTGOING, EITHER_WAY = range(3)
# Where and how an observation was captured. `digest` is the same in every copy, whatever NAT did.
SIGHTING = np.dtype([("digest", "u8"), ("port", "i4"), ("direction", "u1"), ("ttl", "u1")], align=True)

_LONGEST_STAY_NS = 1_000_000_000  # In a router, waiting for a neighbour's address.
_MOST_HELD = 16_384


@compiled
def _progress(one: Record, other: Record, seen: Record, other_seen: Record) -> int:
    """1 if `one` is a later copy of `other`, -1 if an earlier one, and 0 if it is another packet."""
    if one.digest != other.digest or abs(seen.time - other_seen.time) > _LONGEST_STAY_NS:
        return 0
    if one.direction != other.direction and EITHER_WAY not in (one.direction, other.direction):
        return 1 if one.direction == OUTGOING else -1
    same_source = seen.flow[0] == other_seen.flow[0] and seen.flow[1] == other_seen.flow[1]
    same_target = seen.flow[2] == other_seen.flow[2] and seen.flow[3] == other_seen.flow[3]
    same_ports = not (seen.flow[PORTS_WORD] ^ other_seen.flow[PORTS_WORD]) << np.uint64(64 - TUNNEL_SHIFT)
    if one.port == other.port:
        return 0
    if one.ttl == other.ttl:  # A bridge and its port, say.
        return 1 if same_source and same_target and same_ports else 0
    is_routed = one.direction == EITHER_WAY and (same_source or same_target)
    return 0 if not is_routed else 1 if one.ttl + 1 == other.ttl else -1 if other.ttl + 1 == one.ttl else 0


@entry_point
def strike_copies(records: Records, sightings: Records, table: Ints, keep: NDArray[np.bool_]) -> None:
    """`table` is zeros, and longer than `records`."""
    for place in range(len(records)):
        slot = pick(absorb(sightings[place].digest, 0), len(table))
        while table[slot] and sightings[table[slot] - 1].digest != sightings[place].digest:
            slot = (slot + 1) % len(table)
        other = table[slot] - 1
        progress = _progress(sightings[place], sightings[other], records[place], records[other]) if other >= 0 else 0
        if progress:
            keep[other if progress > 0 else place] = False
        if progress >= 0:
            table[slot] = place + 1


class LastCopies:
    """Holds the latest records back, since their later copies may be still to come."""

    def __init__(self, record: np.dtype[Any]) -> None:
        self._records, self._sightings = np.zeros(0, record), np.zeros(0, SIGHTING)

    def complete_until(self, otherwise: int) -> int:
        return int(self._records["time"][0]) if len(self._records) else otherwise

    def add(self, records: Records, sightings: Records) -> Records:
        records = np.concatenate([self._records, records], dtype=records.dtype)
        sightings = np.concatenate([self._sightings, sightings], dtype=SIGHTING)
        keep = np.ones(len(records), bool)
        strike_copies(records, sightings, np.zeros(2 * len(records) + 1, np.int64), keep)
        records, sightings = records[keep], sightings[keep]
        recent = np.count_nonzero(records["time"] > records["time"][-1] - _LONGEST_STAY_NS) if len(records) else 0
        ready = len(records) - min(int(recent), _MOST_HELD)
        self._records, self._sightings = records[ready:], sightings[ready:]
        return records[:ready]

    def flush(self) -> Records:
        held, self._records, self._sightings = self._records, self._records[:0], self._sightings[:0]
        return held
