"""From captured frames to observations: the twin of the sink, for files."""

import numpy as np

from recipe_codes.arrays import Bytes, Ints, Record, Records, Word
from recipe_codes.hashing import absorb
from recipe_codes.jit import compiled, entry_point, signed
from recipe_ebpf import wire

ETHERNET, COOKED, COOKED_V2 = 1, 113, 276
RAW_IP = (12, 14, 101, 228, 229)
LINK_TYPES = (ETHERNET, COOKED, COOKED_V2, *RAW_IP)

FRAME = np.dtype([("start", "i8"), ("captured", "i8"), ("length", "i8"), ("time", "i8"), ("link", "i8")])

OBSERVED, UNTRACED, SNAPPED = range(3)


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
def _read_ipv4(ip: Bytes, seen: Record) -> tuple[int, int, int, int]:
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
    return big(ip, 2, 2), size, signed(ip[9]) if traced and known else -1, 22 if has_mark else 0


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
def _digest(header: Bytes, proto: int, length: int, salt: Word) -> Word:
    detail = np.uint64(0)
    if proto == wire.TCP:
        state = absorb(salt, little(header, 4, 8))
        detail = np.uint64(header[13] & wire.HASHED_TCP_FLAGS) | little(header, 14, 2) << np.uint64(8)
    else:
        state, end = salt, min(length, 8 + wire.HASHED_PAYLOAD)
        for start in range(8, end, 8):
            state = absorb(state, little(header, start, min(8, end - start)))
        if proto != wire.UDP:
            detail = np.uint64(header[0]) | little(header, 6, 2) << np.uint64(8)
    return absorb(state, np.uint64(proto | length << 16) | detail << np.uint64(32))


@compiled
def _observe(frame: Bytes, wire_length: int, link: int, salt: Word, sample_below: int, seen: Record) -> int:
    too_short = SNAPPED if len(frame) < wire_length else UNTRACED
    start, version = _find_ip(frame, link)
    if version not in (4, 6):
        return too_short if version < 0 else UNTRACED
    ip = frame[start:]
    total, size, proto, mark = _read_ipv4(ip, seen) if version == 4 else _read_ipv6(ip, seen)
    if proto <= 0:
        return too_short if proto == 0 else UNTRACED

    hops = signed(ip[mark + 4]) if mark else (-signed(ip[8]) & 63 if ip[8] <= 128 else 255 - ip[8])
    length, header = total - size, ip[size:]
    if not hops or total > wire_length - start or length < (20 if proto == wire.TCP else 8):
        return UNTRACED
    if len(header) < (16 if proto == wire.TCP else min(length, 8 + wire.HASHED_PAYLOAD)):
        return too_short
    ports = big(header, 0, 2) | big(header, 2, 2) << 16
    if proto in (wire.ICMP, wire.ICMP6):
        if header[0] not in ((0, 8) if version == 4 else (128, 129)):
            return UNTRACED
        ports = big(header, 4, 2)
    seen.flow[4] = ports | proto << 32

    state = _digest(header, proto, length, salt)
    if mark:
        seen.kind = wire.KIND_OPTION_T if ip[mark + 5] == wire.NO_DEGREE else wire.KIND_OPTION_D
        seen.hash = absorb(absorb(state, seen.kind << 16 | big(ip, mark + 2, 2)), 0)
    else:
        seen.kind, seen.hash = wire.KIND_IPID, absorb(state, 0)
        if signed(absorb(seen.hash, 0) >> np.uint64(32)) >= sample_below:
            return UNTRACED
    seen.hops = hops
    seen.codeword = big(ip, mark or 4, 2) - signed(seen.hash * np.uint64(hops) >> np.uint64(16))
    return OBSERVED


@entry_point
def observe_frames(data: Bytes, frames: Records, salt: Word, sample_below: int, out: Records, counts: Ints) -> int:
    """Fill `out`, count each frame's outcome, and return the number of observations."""
    found = 0
    for frame in frames:
        captured = data[frame.start : frame.start + frame.captured]
        outcome = _observe(captured, max(frame.length, frame.captured), frame.link, salt, sample_below, out[found])
        out[found].time = frame.time
        counts[outcome] += 1
        found += outcome == OBSERVED
    return found
