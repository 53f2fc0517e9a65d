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

# What becomes of a frame. From NOT_IP on they are the sink's reasons for leaving it untraced.
REASONS = (
    *("not_ip", "malformed", "multicast", "link_local", "fragment", "df_clear"),
    *("other_protocol", "icmp_control", "unmarked", "merged", "mid_burst", "not_sampled"),
)
OUTCOMES = 2 + len(REASONS)
OBSERVED, SNAPPED, NOT_IP, MALFORMED, MULTICAST, LINK_LOCAL, FRAGMENT, DF_CLEAR = range(8)
OTHER_PROTOCOL, ICMP_CONTROL, UNMARKED, MERGED, MID_BURST, NOT_SAMPLED = range(8, OUTCOMES)
PARSED = OBSERVED
_PACKET_OUTGOING = 4
_FRAGMENT_HEADER = 44
_SYN, _PSH = 2, 8


class Reading(NamedTuple):
    """What the sink is compiled with, and what it remembers."""

    salt: Word
    sample_below: int
    wire: int
    counts_hops: bool
    max_hops: int
    flows: Records
    has_options: Ints  # One flag: some packet has had the option.


class Packet(NamedTuple):
    ip: Bytes
    header: Bytes  # From the transport header on.
    ip_size: int
    length: int  # Of the rest.
    proto: int
    mark: int  # Where it is in `ip`, or 0.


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
    """Where the IP header starts, and its version, or minus the reason for none; 0 if the frame ends too soon."""
    if link in RAW_IP:
        return 0, (signed(frame[0]) >> 4 if frame[0] >> 4 in (4, 6) else -NOT_IP) if len(frame) else 0
    if link not in (ETHERNET, COOKED, COOKED_V2):
        return 0, -NOT_IP
    type_at, start = (12, 14) if link == ETHERNET else (14, 16) if link == COOKED else (0, 20)
    for _ in range(3):
        if len(frame) <= start:
            return 0, 0
        ethertype = big(frame, type_at, 2)
        if ethertype not in (0x8100, 0x88A8):
            version = 4 if ethertype == 0x0800 else 6 if ethertype == 0x86DD else 0
            if version != frame[start] >> 4 or not version:
                return 0, -MALFORMED if version else -NOT_IP
            return start, -MULTICAST if link == ETHERNET and frame[0] & 1 else version
        type_at, start = start + 2, start + 4
    return 0, -NOT_IP


@compiled
def _read_ipv4(ip: Bytes, held: int, seen: Record, needs_mark: bool) -> tuple[int, int, int, int]:
    """The packet's length, its header's size, the protocol or minus a reason, and where the mark is (or 0)."""
    size = 4 * (ip[0] & 15)
    if len(ip) < max(size, 20):
        return 0, max(size, 20), 0, 0
    has_mark = size >= 28 and ip[20] == wire.OPTION_TYPE_IPV4 and ip[21] == 8
    flags = big(ip, 6, 2)
    if size < 20 or ip[16] >= 224 or flags & 0x3FFF:
        return 0, 0, -MALFORMED if size < 20 else -MULTICAST if ip[16] >= 224 else -FRAGMENT, 0
    if ip[9] not in (wire.TCP, wire.UDP, wire.ICMP):
        return 0, 0, -OTHER_PROTOCOL, 0
    if needs_mark and not has_mark and not flags & 0x4000:
        is_error = ip[9] == wire.ICMP and len(ip) > size and ip[size] not in (0, 8)
        return 0, 0, -ICMP_CONTROL if is_error else -DF_CLEAR, 0
    seen.flow[0] = seen.flow[2] = 0
    seen.flow[1] = little(ip, 12, 4) << np.uint64(32) | np.uint64(0xFFFF0000)
    seen.flow[3] = little(ip, 16, 4) << np.uint64(32) | np.uint64(0xFFFF0000)
    total = big(ip, 2, 2) or (held if held > 0xFFFF else 0)  # BIG TCP is too long for the field.
    return total, size, signed(ip[9]), 22 if has_mark else 0


@compiled
def is_jumbo(ip: Bytes) -> bool:
    """Whether it is IPv6 BIG TCP, with the hop-by-hop header that holds its length."""
    return len(ip) >= 48 and ip[0] >> 4 == 6 and big(ip, 4, 3) == 0 and big(ip, 41, 2) == wire.OPTION_TYPE_JUMBO


@compiled
def _read_ipv6(ip: Bytes, held: int, seen: Record, needs_mark: bool) -> tuple[int, int, int, int]:
    if len(ip) > 25 and (ip[24] == 0xFF or 0x3FA in (big(ip, 8, 2) >> 6, big(ip, 24, 2) >> 6)):
        return 0, 0, -MULTICAST if ip[24] == 0xFF else -LINK_LOCAL, 0
    is_big = len(ip) > 6 and not big(ip, 4, 2) and held > 0xFFFF
    if is_big and needs_mark:
        return 0, 0, -MERGED, 0
    size = 40 if len(ip) > 6 and ip[6] != 0 else 40 + wire.JUMBO_BYTES if is_jumbo(ip) else 56
    if size == 40 and needs_mark:
        if ip[6] == wire.ICMP6 and len(ip) > 40 and ip[40] not in (128, 129):
            return 0, 0, -ICMP_CONTROL, 0
        return 0, 0, -FRAGMENT if ip[6] == _FRAGMENT_HEADER else -UNMARKED, 0
    if len(ip) < size:
        return 0, size, 0, 0
    if size == 56 and (big(ip, 41, 3) != 1 << 16 | wire.OPTION_TYPE_IPV6 << 8 | 6 or big(ip, 50, 2) != 0x0104):
        return 0, 0, -UNMARKED, 0
    for word in range(4):
        seen.flow[word] = little(ip, 8 + 8 * word, 8)
    proto, mark = signed(ip[6 if size == 40 else 40]), 44 * (size == 56)
    for _ in range(3):
        if proto in (43, 60):
            if len(ip) < size + 2:
                return 0, size + 2, 0, 0
            size, proto = size + 8 * (ip[size + 1] + 1), signed(ip[size])
    total = held if is_big else 40 + big(ip, 4, 2)
    return total, size, proto if proto in (wire.TCP, wire.UDP, wire.ICMP6) else -OTHER_PROTOCOL, mark


@compiled
def parse(frame: Bytes, wire_length: int, link: int, seen: Record, needs_mark: bool) -> tuple[int, Packet]:
    """Sets the flow, and returns the outcome so far and the packet."""
    too_short, nothing = SNAPPED if len(frame) < wire_length else MALFORMED, Packet(frame, frame, 0, 0, 0, 0)
    start, version = _find_ip(frame, link)
    if version <= 0:
        return -version or too_short, nothing
    ip, held = frame[start:], wire_length - start
    total, size, proto, mark = (
        _read_ipv4(ip, held, seen, needs_mark) if version == 4 else _read_ipv6(ip, held, seen, needs_mark)
    )
    if proto <= 0:
        return -proto or too_short, nothing

    length, header = total - size, ip[size:]
    packet = Packet(ip, header, size, length, proto, mark)
    if total > held or length < (20 if proto == wire.TCP else 8):
        return MALFORMED, nothing
    if len(header) < (16 if proto == wire.TCP else min(length, 8 + wire.HASHED_PAYLOAD)):
        return too_short, packet
    ports = big(header, 0, 2) | big(header, 2, 2) << 16
    if proto in (wire.ICMP, wire.ICMP6):
        if header[0] not in ((0, 8) if version == 4 else (128, 129)):
            return ICMP_CONTROL, nothing
        ports = big(header, 4, 2)
    seen.flow[4] = ports | proto << 32
    return PARSED, packet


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
def _read_option(reading: Reading, mark: Bytes, proto: int, digest: Word, seen: Record) -> int:
    seen.kind, seen.hops = wire.KIND_OPTION_T if mark[5] == wire.NO_DEGREE else wire.KIND_OPTION_D, mark[4]
    state = reading.salt if reading.wire == 2 and proto == wire.TCP else digest
    seen.hash = absorb(absorb(state, seen.kind << 16 | big(mark, 2, 2)), 0)
    seen.codeword = to_codeword(reading.wire, big(mark, 0, 2), seen.hash, seen.hops)
    return OBSERVED if seen.hops else UNMARKED


@compiled
def _read_ipid(reading: Reading, ip: Bytes, header: Bytes, length: int, digest: Word, seen: Record) -> int:
    field, proto = big(ip, 4, 2), signed(ip[9])
    pushes = proto == wire.TCP and header[13] & _PSH != 0
    if segments.was_left_unmarked(reading.flows, seen.flow, field, proto, pushes):
        return MERGED
    if reading.wire == 2 and proto == wire.TCP:
        payload = length - 4 * signed(header[12] >> 4)
        if header[13] & _SYN:
            segments.note_handshake(reading.flows, seen.flow, header)
        if payload > 0:
            state = segments.recall(reading.flows, seen.flow[1], seen.flow[3], signed(seen.flow[4]))
            field += segments.later_segments(state, payload, 4 * (ip[0] & 15) + length - payload, pushes)
            if not pushes:
                return MID_BURST
    seen.kind, seen.hash = wire.KIND_IPID, absorb(digest, 0)
    hops = -signed(ip[8]) & 63 if ip[8] <= 128 else 255 - ip[8]
    if not reading.counts_hops:
        seen.flags, hops = 0 if hops else wire.SEEN_WITH_FIRST_TTL, 0
    if field & 0xFFFF == signed(seen.hash & np.uint64(0xFFFF)):  # Spoiled by a switch that could not count.
        hops = max(hops, reading.max_hops + 1)
    seen.hops, seen.codeword = hops, to_codeword(reading.wire, field, seen.hash, hops)
    seen.length = min(4 * (ip[0] & 15) + length, 0xFFFF)
    if signed(absorb(seen.hash, 0) >> np.uint64(32)) >= reading.sample_below:
        return NOT_SAMPLED
    return OBSERVED if hops or not reading.counts_hops else UNMARKED


@compiled
def identify(reading: Reading, packet: Packet, sighting: Record) -> None:
    sighting.digest = _digest(reading, packet.header, packet.proto, packet.length)
    sighting.ttl = packet.ip[8 if packet.ip[0] >> 4 == 4 else 7]


@compiled
def _observe(reading: Reading, frame: Bytes, wire_length: int, link: int, seen: Record, sighting: Record) -> int:
    outcome, packet = parse(frame, wire_length, link, seen, True)
    if outcome != PARSED:
        has_no_hops = packet.proto and not packet.mark and reading.counts_hops and packet.ip[8] in (64, 128, 255)
        return UNMARKED if has_no_hops else outcome
    seen.flags = seen.length = 0
    identify(reading, packet, sighting)
    if packet.mark:
        reading.has_options[0] = reading.sample_below >> 32  # Sampling leaves most packets unmarked.
        segments.recall(reading.flows, seen.flow[1], seen.flow[3], signed(seen.flow[4])).had_option = True
        return _read_option(reading, packet.ip[packet.mark :], packet.proto, sighting.digest, seen)
    return _read_ipid(reading, packet.ip, packet.header, packet.length, sighting.digest, seen)


@compiled
def _has_lost_option(
    reading: Reading, frame: Bytes, wire_length: int, link: int, seen: Record, sighting: Record
) -> bool:
    """For a frame that gave no codeword: the twin of `report_unmarked`."""
    outcome, packet = parse(frame, wire_length, link, seen, False)
    if outcome != PARSED or packet.mark:
        return False
    state = segments.recall(reading.flows, seen.flow[1], seen.flow[3], signed(seen.flow[4]))
    had_option, state.had_option = state.had_option, False
    seen.kind, seen.flags, seen.hops = wire.KIND_IPID, wire.SEEN_UNMARKED, reading.max_hops + 1
    seen.length = min(packet.ip_size + packet.length, 0xFFFF)
    identify(reading, packet, sighting)
    return had_option != 0


@compiled
def locate(captured: Bytes, frame: Record, sighting: Record) -> None:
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
        length, seen, sighting = max(frame.length, frame.captured), out[found], sightings[found]
        outcome = _observe(reading, captured, length, frame.link, seen, sighting)
        counts[outcome] += 1
        if outcome == OBSERVED or (
            reading.has_options[0] and _has_lost_option(reading, captured, length, frame.link, seen, sighting)
        ):
            out[found].time = frame.time
            locate(captured, frame, sightings[found])
            found += 1
    return found
