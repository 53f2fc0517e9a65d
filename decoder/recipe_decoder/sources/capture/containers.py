"""Finding the frames in pcap and pcapng data, a buffer at a time."""

import struct

import numpy as np

from recipe_codes.arrays import Bytes, Records
from recipe_common.errors import RecipeError
from recipe_common.jit import compiled, entry_point, signed
from recipe_decoder.sources.capture.headers import big, little

MAX_RECORD = 16 << 20
MAX_INTERFACES = 4096
_LATEST_SECOND = 2**33  # Keeps a corrupt timestamp inside 64 bits of nanoseconds.

_PCAP_MAGIC = {0xA1B2C3D4: 1000, 0xA1B23C4D: 1}  # With the nanoseconds in a tick.
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_INTERFACE_FACTS = np.dtype([("link", "i8"), ("snap", "i8"), ("ticks_per_second", "i8"), ("offset", "i8")])


class DamageError(RecipeError):
    """Nothing from here on can be read."""


@compiled
def _number(data: Bytes, start: int, size: int, big_endian: bool) -> int:
    return big(data, start, size) if big_endian else signed(little(data, start, size))


@entry_point
def _scan_pcap(data: Bytes, big_endian: bool, tick_ns: int, link: int, out: Records) -> tuple[int, int]:
    at = count = 0
    while count < len(out) and at + 16 <= len(data):
        frame = out[count]
        frame.captured, frame.length = _number(data, at + 8, 4, big_endian), _number(data, at + 12, 4, big_endian)
        if at + 16 + frame.captured > len(data):
            break
        frame.time = _number(data, at, 4, big_endian) * 10**9 + _number(data, at + 4, 4, big_endian) * tick_ns
        frame.start, frame.link, frame.port = at + 16, link, 0
        at, count = frame.start + frame.captured, count + 1
    return at, count


@entry_point
def _scan_pcapng(data: Bytes, big_endian: bool, interfaces: Records, out: Records) -> tuple[int, int]:
    """Stops before any block that is not a sound and complete packet block."""
    at = count = 0
    while count < len(out) and at + 16 <= len(data):
        kind, size = _number(data, at, 4, big_endian), _number(data, at + 4, 4, big_endian)
        head = 12 if kind == _SIMPLE_PACKET else 28
        if kind not in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET) or size < head + 4 or at + size > len(data):
            break
        index = 0 if kind == _SIMPLE_PACKET else _number(data, at + 8, 4 if kind == _PACKET else 2, big_endian)
        if index >= len(interfaces) or _number(data, at + size - 4, 4, big_endian) != size:
            break
        frame, facts = out[count], interfaces[index]
        frame.start, frame.link, frame.port = at + head, facts.link, index
        frame.length = _number(data, frame.start - 4, 4, big_endian)
        if kind == _SIMPLE_PACKET:
            frame.captured, frame.time = min(frame.length, facts.snap or frame.length), 0
        else:
            ticks = (_number(data, at + 12, 4, big_endian) & 0x7FFFFFFF) << 32 | _number(data, at + 16, 4, big_endian)
            seconds = min(max(min(ticks // facts.ticks_per_second, 2**62) + facts.offset, 0), _LATEST_SECOND)
            fraction = ticks % facts.ticks_per_second * (1e9 / facts.ticks_per_second)
            frame.captured, frame.time = _number(data, at + 20, 4, big_endian), seconds * 10**9 + int(fraction)
        if frame.captured > size - head - 4:
            break
        at, count = at + size, count + 1
    return at, count


class Pcap:
    def __init__(self) -> None:
        self.link_types: set[int] = set()
        self.interfaces = 1
        self._order, self._tick_ns = "", 0

    def scan(self, data: Bytes, out: Records) -> tuple[int, int]:
        """The bytes used and the frames found. Neither means that more data is needed."""
        if not self._order:
            if len(data) < 24:
                return 0, 0
            self._order = ">" if data[0] == 0xA1 else "<"
            magic, link = struct.unpack_from(f"{self._order}I16xI", data.data)
            self._tick_ns, self.link_types = _PCAP_MAGIC[magic], {link & 0xFFFF}
            return 24, 0
        if len(data) >= 16 and struct.unpack_from(f"{self._order}8xI", data.data)[0] > MAX_RECORD:
            raise DamageError("a packet has an impossible length")
        return _scan_pcap(data, self._order == ">", self._tick_ns, min(self.link_types), out)


class Pcapng:
    def __init__(self) -> None:
        self.link_types: set[int] = set()
        self._order = "<"
        self._interfaces = np.zeros(0, _INTERFACE_FACTS)

    @property
    def interfaces(self) -> int:
        return len(self._interfaces)

    def scan(self, data: Bytes, out: Records) -> tuple[int, int]:
        used, count = _scan_pcapng(data, self._order == ">", self._interfaces, out)
        if count or len(data) < 12:
            return used, count
        if struct.unpack_from("I", data.data)[0] == _SECTION:
            self._order, self._interfaces = ">" if data[8] == 0x1A else "<", self._interfaces[:0]
        kind, size = struct.unpack_from(f"{self._order}II", data.data)
        if size < 12 or size % 4 or size > MAX_RECORD:
            raise DamageError("a block has an impossible length")
        if size > len(data):
            return 0, 0
        if kind in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET) or (data[4:8] != data[size - 4 : size]).any():
            raise DamageError("a block contradicts itself")
        if kind == _INTERFACE:
            self._add_interface(data[8 : size - 4].tobytes())
        return size, 0

    def _add_interface(self, body: bytes) -> None:
        if len(body) < 8 or len(self._interfaces) == MAX_INTERFACES:
            raise DamageError(f"an interface block is too short, or there are more than {MAX_INTERFACES}")
        link, snap = struct.unpack_from(f"{self._order}H2xI", body)
        ticks_per_second, offset, at = 10**6, 0, 8
        while at + 4 <= len(body):
            option, size = struct.unpack_from(f"{self._order}HH", body, at)
            value = body[at + 4 : at + 4 + size]
            if option == 0:
                break
            if option == 9 and len(value) == 1:
                ticks_per_second = min(2 ** (value[0] & 0x7F) if value[0] & 0x80 else 10 ** value[0], 2**62)
            if option == 14 and len(value) == 8:
                offset = max(-(2**61), min(struct.unpack(f"{self._order}q", value)[0], 2**61))
            at += 4 + size + -size % 4
        self.link_types.add(link)
        facts = np.array([(link, snap, ticks_per_second, offset)], _INTERFACE_FACTS)
        self._interfaces = np.concatenate([self._interfaces, facts])


def recognise(magic: bytes) -> Pcap | Pcapng | None:
    if {int.from_bytes(magic, "big"), int.from_bytes(magic, "little")} & _PCAP_MAGIC.keys():
        return Pcap()
    return Pcapng() if int.from_bytes(magic) == _SECTION else None
