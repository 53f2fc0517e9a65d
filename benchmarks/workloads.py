"""Millions of marked TCP packets, as the records of a pcap file."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recipe_codes import Code
from recipe_codes.arrays import Ints
from tests.support import captures, flows
from tests.support.packets import ETHER, SEGMENT, ipv4

FRAME = bytes(ETHER / ipv4() / SEGMENT / b"!")
PACKETS_PER_SECOND = 10_000  # In the timestamps, by which flows expire.
_FIELDS = {
    "seconds": ("<u4", 0),
    "microseconds": ("<u4", 4),
    "id": (">u2", 34),
    "ttl": ("u1", 38),
    "src": (">u4", 42),
    "sport": (">u2", 50),
    "numbers": ("<u8", 54),
}
_RECORD = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [kind for kind, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
        "itemsize": 16 + len(FRAME),
    }
)


def interleaved(total: int, concurrent: int, length: int) -> Ints:
    """The flow of each packet, when `concurrent` flows at a time send `length` packets in turn."""
    wave, place = np.divmod(np.arange(total), concurrent * length)
    return wave * concurrent + place % concurrent


def path_of(hops: int) -> NDArray[np.int64]:
    return 1000 + 17 * np.arange(hops)


def pcap_records(code: Code, hops: int, numbers: Ints, first: int = 0) -> NDArray[np.uint8]:
    """A row of bytes for each entry of `numbers`, which names its flow."""
    data = np.tile(np.frombuffer(captures.pcap([FRAME])[24:], np.uint8), (len(numbers), 1))
    packets = data.view(_RECORD).reshape(-1)
    ticks = (first + np.arange(len(numbers))) * 10**6 // PACKETS_PER_SECOND
    packets["seconds"], packets["microseconds"] = np.divmod(ticks, 10**6)
    packets["src"], packets["sport"] = flows.SRC + numbers % 1000, 1024 + numbers // 1000
    packets["numbers"] = np.random.default_rng(first).integers(1 << 64, size=len(numbers), dtype=np.uint64)
    detail = FRAME[47] & 0x17 | int.from_bytes(FRAME[48:50], "little") << 8
    digest = flows.absorb(flows.absorb(packets["numbers"], code.salt), 6 | (len(FRAME) - 34) << 16 | detail << 32)
    hashes = flows.absorb(digest, 0)
    codewords = flows.encode(code, np.broadcast_to(path_of(hops), (len(numbers), hops)), hashes)
    packets["id"], packets["ttl"] = codewords.astype(np.uint64) + (hashes * np.uint64(hops) >> np.uint64(16)), 64 - hops
    return data


def write_capture(path: Path, code: Code, hops: int, numbers: Ints) -> Path:
    with open(path, "wb") as out:
        out.write(captures.pcap([]))
        for first in range(0, len(numbers), 100_000):
            out.write(pcap_records(code, hops, numbers[first : first + 100_000], first).tobytes())
    return path
