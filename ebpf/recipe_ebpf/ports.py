"""What a program knows about each interface. port.h reads the same record."""

import struct
from collections.abc import Mapping
from enum import IntFlag
from typing import NamedTuple

from recipe_ebpf.kernel.layout import U8, U32, U64, Array, Struct
from recipe_ebpf.kernel.syscall import ARRAY, HASH, NO_PREALLOC, Map, MapShape
from recipe_ebpf.records import PORT

LOW_PORTS = 512  # Interface indexes below this have their own map.
MAX_PORTS = 16_384

_UPPER_MAC = Struct("upper_mac", port=U64, mac=Array(U8, 8))
SHAPES = (
    MapShape.of("low_ports", ARRAY, U32, PORT, LOW_PORTS),
    MapShape.of("ports", HASH, U32, PORT, MAX_PORTS, NO_PREALLOC),
)


def upper_macs_shape(entries: int) -> MapShape:
    return MapShape.of("upper_macs", HASH, _UPPER_MAC, U8, entries or 1)


class PortFlag(IntFlag):
    EDGE = 1
    EGRESS = 2
    TAKES_REDIRECT = 4
    HELD = 8  # Left to the kernel, so that its queueing disciplines and filters see the traffic.
    MAY_REDIRECT = 16
    CHECKSUM_UNSURE = 32
    NO_ETHERNET = 64
    DEFERS = 128
    ARRIVING = 256
    LEAVING = 512
    KNOWN = 1024
    OVERTAKEN = 2048
    HAS_LRO = 4096
    COUNTS_ARRIVALS = 8192
    COUNTS_DEPARTURES = 16384
    IS_TUNNEL = 32768


def flags_if(conditions: Mapping[PortFlag, bool]) -> PortFlag:
    return PortFlag(sum(flag for flag, holds in conditions.items() if holds))


class Port(NamedTuple):
    flags: PortFlag = PortFlag(0)
    mac: bytes = bytes(6)
    handover: int = 0
    mtu: int = 0
    lane: int = 0


class PortTable:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._maps = maps

    def _map(self, index: int) -> Map:
        return self._maps["low_ports" if index < LOW_PORTS else "ports"]

    def __getitem__(self, index: int) -> Port:
        found = PORT.unpack(self._map(index).get(struct.pack("I", index)) or bytes(PORT.size))
        return Port(**found | {"flags": PortFlag(found["flags"])})

    def __setitem__(self, index: int, port: Port) -> None:
        self._map(index).put(struct.pack("I", index), PORT.pack(**port._asdict()))

    def __delitem__(self, index: int) -> None:
        if index < LOW_PORTS:
            self[index] = Port()
        else:
            self._maps["ports"].delete(struct.pack("I", index))

    def set_flag(self, index: int, flag: PortFlag, on: bool) -> None:
        port = self[index]
        self[index] = port._replace(flags=port.flags & ~flag | (flag if on else 0))

    @staticmethod
    def _upper_key(index: int, mac: bytes) -> bytes:
        return _UPPER_MAC.pack(port=index, mac=mac)

    def add_upper_mac(self, index: int, mac: bytes) -> None:
        self._maps["upper_macs"].put(self._upper_key(index, mac), b"\1")

    def remove_upper_mac(self, index: int, mac: bytes) -> None:
        self._maps["upper_macs"].delete(self._upper_key(index, mac))

    def knows_mac(self, index: int, mac: bytes) -> bool:
        return self[index].mac == mac or self._maps["upper_macs"].get(self._upper_key(index, mac)) is not None
