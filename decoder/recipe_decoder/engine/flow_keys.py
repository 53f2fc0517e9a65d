"""A flow's key, and the kind of its mark, in words."""

from functools import lru_cache
from ipaddress import IPv6Address
from socket import AF_INET, inet_ntop

import numpy as np

from recipe_codes.arrays import Records
from recipe_ebpf import wire
from recipe_ebpf.carriers import KINDS

CARRIER_NAMES = [KINDS[kind][0].name for kind in range(len(KINDS))]
PROTOCOL_NAMES = {number: name for name, numbers in wire.PROTOCOL_NUMBERS.items() for number in numbers}


@lru_cache(maxsize=4096)
def address_text(raw: bytes) -> str:
    return inet_ntop(AF_INET, raw[12:]) if raw.startswith(wire.IPV4_MAPPED) else str(IPv6Address(raw))


def flows_of(keys: Records) -> list[tuple[str, str, str, int, int]]:
    """Source, destination, protocol and the two ports, for each key."""
    flows = np.ascontiguousarray(keys).view(wire.FLOW).reshape(-1).tolist()
    return [
        (address_text(src), address_text(dst), PROTOCOL_NAMES[proto], sport, dport)
        for src, dst, sport, dport, proto, _ in flows
    ]


def tunnel_numbers(keys: Records) -> Records:
    """0 for a flow that is in none."""
    return keys[:, wire.PORTS_WORD] >> np.uint64(wire.TUNNEL_SHIFT)
