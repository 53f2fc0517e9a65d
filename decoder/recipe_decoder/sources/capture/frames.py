"""From captured frames to observations: the twin of the sink, for files."""

from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Bytes, Ints, Record, Records, Word
from recipe_codes.field import to_codeword
from recipe_codes.hashing import absorb
from recipe_common.jit import compiled, entry_point, signed
from recipe_decoder.sources.capture import copies, segments
from recipe_ebpf import wire

ETHERNET, COOKED, COOKED_V2 = 1, 113, 276
RAW_IP = (12, 14, 101, 228, 229)
LINK_TYPES = (ETHERNET, COOKED, COOKED_V2, *RAW_IP)

FRAME = np.dtype([(name, "i8") for name in ("start", "captured", "length", "time", "link", "port")])

OBSERVED, UNTRACED, SNAPPED = range(3)
_PACKET_OUTGOING = 4
_SYN, _PSH = 2, 8


class Reading(NamedTuple):
    """What the sink is compiled with, and what it remembers."""

    salt: Word
    sample_below: int
    wire: int
    counts_hops: bool
    max_hops: int
    flows: Records


@compiled
def big(data: Bytes, start: int, size: int) -> int:
    value = 0
    for place in range(size):
        value = value << 8 | signed(data[start + place])
    return value


@compiled
def little(data: Bytes, start: int, size: int) -> Word:
    value = np.uint64(0)
    for place in range(size):
        value |= np.uint64(data[start + place]) << np.uint64(8 * place)
    return value


@compiled
def _find_ip(frame: Bytes, link: int) -> tuple[int, int]:
    """Where the IP header starts, and its version: 0 if there is none, -1 if the frame ends too soon."""
    if link in RAW_IP:
        return (0, frame[0] >> 4) if len(frame) else (0, -1)
    if link not in (ETHERNET, COOKED, COOKED_V2):
        return 0, 0
    type_at, start = (12, 14) if link == ETHERNET else (14, 16) if link == COOKED else (0, 20)
    for _ in range(3):
        if len(frame) <= start:
            return 0, -1
        ethertype = big(frame, type_at, 2)
        if ethertype not in (0x8100, 0x88A8):
            version = 4 if ethertype == 0x0800 else 6 if ethertype == 0x86DD else 0
            multicast = link == ETHERNET and frame[0] & 1
            return start, version if version == frame[start] >> 4 and not multicast else 0
        type_at, start = start + 2, start + 4
    return 0, 0


@compiled
def _read_ipv4(ip: Bytes, held: int, seen: Record) -> tuple[int, int, int, int]:
    """The packet's length, its header's size, the protocol (-1 if not traced), and where the mark is (or 0)."""
    size = 4 * (ip[0] & 15)
    if len(ip) < max(size, 20):
        return 0, max(size, 20), 0, 0
    has_mark = size >= 28 and ip[20] == wire.OPTION_TYPE_IPV4 and ip[21] == 8
    flags = big(ip, 6, 2)
    traced = size >= 20 and ip[16] < 224 and not flags & 0x3FFF and (has_mark or flags & 0x4000 != 0)
    seen.flow[0] = seen.flow[2] = 0
    seen.flow[1] = little(ip, 12, 4) << np.uint64(32) | np.uint64(0xFFFF0000)
    seen.flow[3] = little(ip, 16, 4) << np.uint64(32) | np.uint64(0xFFFF0000)
    known = ip[9] in (wire.TCP, wire.UDP, wire.ICMP)
    total = big(ip, 2, 2) or (held if held > 0xFFFF else 0)  # BIG TCP is too long for the field.
    return total, size, signed(ip[9]) if traced and known else -1, 22 if has_mark else 0


@compiled
def _read_ipv6(ip: Bytes, seen: Record) -> tuple[int, int, int, int]:
    if len(ip) > 6 and ip[6] != 0:
        return 0, 0, -1, 0
    if len(ip) < 56:
        return 0, 56, 0, 0
    is_ours = big(ip, 41, 3) == 1 << 16 | wire.OPTION_TYPE_IPV6 << 8 | 6 and big(ip, 50, 2) == 0x0104
    if not is_ours or ip[24] == 0xFF or 0x3FA in (big(ip, 8, 2) >> 6, big(ip, 24, 2) >> 6):
        return 0, 0, -1, 0
    for word in range(4):
        seen.flow[word] = little(ip, 8 + 8 * word, 8)
    size, proto = 56, signed(ip[40])
    for _ in range(3):
        if proto in (43, 60):
            if len(ip) < size + 2:
                return 0, size + 2, 0, 0
            size, proto = size + 8 * (ip[size + 1] + 1), signed(ip[size])
    return 40 + big(ip, 4, 2), size, proto if proto in (wire.TCP, wire.UDP, wire.ICMP6) else -1, 44


@compiled
def _digest(reading: Reading, header: Bytes, proto: int, length: int) -> Word:
    detail, salt = np.uint64(0), reading.salt
    if proto == wire.TCP:
        detail = np.uint64(header[13] & wire.HASHED_TCP_FLAGS)
        if reading.wire == 2:
            end = big(header, 4, 4) + max(length - 4 * (header[12] >> 4), 0) & 0xFFFFFFFF
            return absorb(absorb(salt, end | big(header, 8, 4) << 32), np.uint64(proto) | detail << np.uint64(32))
        state, detail = absorb(salt, little(header, 4, 8)), detail | little(header, 14, 2) << np.uint64(8)
    else:
        state, end = salt, min(length, 8 + wire.HASHED_PAYLOAD)
        for start in range(8, end, 8):
            state = absorb(state, little(header, start, min(8, end - start)))
        if proto != wire.UDP:
            detail = np.uint64(header[0]) | little(header, 6, 2) << np.uint64(8)
    return absorb(state, np.uint64(proto | length << 16) | detail << np.uint64(32))


@compiled
def _read_option(reading: Reading, mark: Bytes, proto: int, digest: Word, seen: Record) -> bool:
    seen.kind, seen.hops = wire.KIND_OPTION_T if mark[5] == wire.NO_DEGREE else wire.KIND_OPTION_D, mark[4]
    state = reading.salt if reading.wire == 2 and proto == wire.TCP else digest
    seen.hash = absorb(absorb(state, seen.kind << 16 | big(mark, 2, 2)), 0)
    seen.codeword = to_codeword(reading.wire, big(mark, 0, 2), seen.hash, seen.hops)
    return seen.hops > 0


@compiled
def _read_ipid(reading: Reading, ip: Bytes, header: Bytes, length: int, digest: Word, seen: Record) -> bool:
    field, proto = big(ip, 4, 2), signed(ip[9])
    pushes = proto == wire.TCP and header[13] & _PSH != 0
    if segments.was_left_unmarked(reading.flows, seen.flow, field, proto, pushes):
        return False
    if reading.wire == 2 and proto == wire.TCP:
        payload = length - 4 * signed(header[12] >> 4)
        if header[13] & _SYN:
            segments.note_handshake(reading.flows, seen.flow, header)
        if payload > 0:
            state = segments.recall(reading.flows, seen.flow[1], seen.flow[3], signed(seen.flow[4]))
            field += segments.later_segments(state, payload, 4 * (ip[0] & 15) + length - payload, pushes)
            if not pushes:
                return False
    seen.kind, seen.hash = wire.KIND_IPID, absorb(digest, 0)
    hops = -signed(ip[8]) & 63 if ip[8] <= 128 else 255 - ip[8]
    if not reading.counts_hops:
        seen.flags, hops = 0 if hops else wire.SEEN_WITH_FIRST_TTL, 0
    if field & 0xFFFF == signed(seen.hash & np.uint64(0xFFFF)):  # Spoiled by a switch that could not count.
        hops = max(hops, reading.max_hops + 1)
    seen.hops, seen.codeword = hops, to_codeword(reading.wire, field, seen.hash, hops)
    return (hops > 0 or not reading.counts_hops) and signed(
        absorb(seen.hash, 0) >> np.uint64(32)
    ) < reading.sample_below


@compiled
def _observe(reading: Reading, frame: Bytes, wire_length: int, link: int, seen: Record, sighting: Record) -> int:
    too_short = SNAPPED if len(frame) < wire_length else UNTRACED
    start, version = _find_ip(frame, link)
    if version not in (4, 6):
        return too_short if version < 0 else UNTRACED
    ip = frame[start:]
    total, size, proto, mark = _read_ipv4(ip, wire_length - start, seen) if version == 4 else _read_ipv6(ip, seen)
    if proto <= 0:
        return too_short if proto == 0 else UNTRACED

    length, header = total - size, ip[size:]
    if total > wire_length - start or length < (20 if proto == wire.TCP else 8):
        return UNTRACED
    if len(header) < (16 if proto == wire.TCP else min(length, 8 + wire.HASHED_PAYLOAD)):
        has_no_hops = not mark and reading.counts_hops and ip[8] in (64, 128, 255)
        return UNTRACED if has_no_hops else too_short
    ports = big(header, 0, 2) | big(header, 2, 2) << 16
    if proto in (wire.ICMP, wire.ICMP6):
        if header[0] not in ((0, 8) if version == 4 else (128, 129)):
            return UNTRACED
        ports = big(header, 4, 2)
    seen.flow[4], seen.flags = ports | proto << 32, 0

    sighting.digest, sighting.ttl = _digest(reading, header, proto, length), ip[8 if version == 4 else 7]
    if mark:
        return OBSERVED if _read_option(reading, ip[mark:], proto, sighting.digest, seen) else UNTRACED
    return OBSERVED if _read_ipid(reading, ip, header, length, sighting.digest, seen) else UNTRACED


@compiled
def _locate(captured: Bytes, frame: Record, sighting: Record) -> None:
    sighting.port, sighting.direction = frame.port, copies.EITHER_WAY
    if frame.link in (COOKED, COOKED_V2):
        is_outgoing = captured[1 if frame.link == COOKED else 10] == _PACKET_OUTGOING
        sighting.direction = copies.OUTGOING if is_outgoing else copies.INCOMING
    if frame.link == COOKED_V2:
        sighting.port = big(captured, 4, 4)


@entry_point
def observe_frames(
    reading: Reading, data: Bytes, frames: Records, out: Records, sightings: Records, counts: Ints
) -> int:
    """Fill `out` and `sightings`, count each frame's outcome, and return the number of observations."""
    found = 0
    for frame in frames:
        captured = data[frame.start : frame.start + frame.captured]
        outcome = _observe(
            reading, captured, max(frame.length, frame.captured), frame.link, out[found], sightings[found]
        )
        counts[outcome] += 1
        if outcome == OBSERVED:
            out[found].time = frame.time
            _locate(captured, frame, sightings[found])
            found += 1
    return found
