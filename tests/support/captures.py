"""Writers of pcap and pcapng, and marked traffic to put in them."""

import struct

from tests.support import model
from tests.support.packets import CASES

START_NS = 1_700_000_000_123_456_789
ETHERNET, RAW, COOKED, COOKED_V2 = 1, 101, 113, 276


def marked_flow(code, path, count, case="udp", sport=40000, **how):
    """The frames of one flow after its last switch. They differ in the bytes after the ports or the UDP header."""
    frame = CASES[case].frame
    start = len(frame) - len(model.transport(frame)[1])
    at = start + (4 if model.transport(frame)[0] == 6 else 8)
    frame = frame[:start] + sport.to_bytes(2) + frame[start + 2 :]
    frames = (frame[:at] + (sport << 16 | n).to_bytes(4) + frame[at + 4 :] for n in range(count))
    return [model.through_path(code, path, frame, **how) for frame in frames]


def relink(frame, link):
    kind, rest = frame[12:14], frame[14:]
    cooked = {COOKED: bytes.fromhex("000000010006") + bytes(8) + kind, COOKED_V2: kind + bytes(18), RAW: b""}
    return cooked.get(link, frame[:14]) + rest


def pcap(frames, link=ETHERNET, order="<", nanoseconds=False, snap=65535):
    parts = [struct.pack(f"{order}IHH8xII", 0xA1B23C4D if nanoseconds else 0xA1B2C3D4, 2, 4, snap, link)]
    for number, frame in enumerate(relink(frame, link) for frame in frames):
        seconds, fraction = divmod(START_NS + 1000 * number, 10**9)
        fraction //= 1 if nanoseconds else 1000
        parts += [struct.pack(f"{order}4I", seconds, fraction, len(frame[:snap]), len(frame)), frame[:snap]]
    return b"".join(parts)


def pcapng(frames, link=ETHERNET, order="<", nanoseconds=False, snap=65535):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    resolution = struct.pack(f"{order}HHB3x4x", 9, 1, 9) if nanoseconds else b""
    parts = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    parts += [block(1, struct.pack(f"{order}H2xI", link, snap) + resolution), block(5, bytes(12))]
    for number, frame in enumerate(relink(frame, link) for frame in frames):
        ticks = divmod((START_NS + 1000 * number) // (1 if nanoseconds else 1000), 2**32)
        parts.append(block(6, struct.pack(f"{order}5I", 0, *ticks, len(frame[:snap]), len(frame)) + frame[:snap]))
    return b"".join(parts)
