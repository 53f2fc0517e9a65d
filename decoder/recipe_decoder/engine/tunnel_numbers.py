"""A flow's key has room only for a number in place of its tunnel. A sink gives those for live packets, and this
table for all others.
"""

from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Records, Words
from recipe_codes.hashing import absorb, pick
from recipe_codes.tunnels import KINDS
from recipe_common.jit import compiled, entry_point
from recipe_decoder.engine.flow_keys import address_text
from recipe_ebpf import records, wire

WORDS = records.TUNNEL.size // 8
_PROBES = 64


class Tunnel(NamedTuple):
    """The outer packet's two ends. `vni` is GRE's key too, and 0 where there is none."""

    kind: str
    src: str
    dst: str
    vni: int

    @classmethod
    def unpack(cls, raw: bytes) -> "Tunnel":
        src, dst, kind, vni = np.frombuffer(raw, wire.TUNNEL)[0].tolist()
        return cls(KINDS[kind - 1], address_text(src), address_text(dst), vni)

    def words(self) -> Words:
        ends = ((wire.IPV4_MAPPED + ip_address(end).packed)[-16:] for end in (self.src, self.dst))
        return np.array([(*ends, KINDS.index(self.kind) + 1, self.vni)], wire.TUNNEL).view(np.uint64)


FindTunnel = Callable[[int], Tunnel]


@compiled
def number_in(table: Records, tunnel: Words) -> int:
    """From 1 up. Once the table is nearly full, a new tunnel takes an old one's number."""
    mixed = np.uint64(0)
    for word in tunnel:
        mixed = absorb(mixed, word)
    home = number = pick(absorb(mixed, 0), len(table) - 1) + 1
    for probe in range(_PROBES + 1):
        number = (home + probe % _PROBES - 1) % (len(table) - 1) + 1
        differences = np.uint64(0)
        for place in range(WORDS):
            differences |= table[number, place] ^ tunnel[place]
        if not differences:
            return number
        if not table[number, WORDS - 1]:
            break
    for place in range(WORDS):
        table[number, place] = tunnel[place]
    return number


@entry_point
def _number(table: Records, tunnel: Words) -> int:
    return number_in(table, tunnel)


class TunnelTable:
    def __init__(self) -> None:
        self.rows = np.zeros((1 + wire.TUNNEL_NUMBERS, WORDS), np.uint64)

    def number(self, tunnel: Tunnel) -> int:
        return _number(self.rows, tunnel.words())

    def find(self, number: int) -> Tunnel:
        return Tunnel.unpack(self.rows[number].tobytes())
