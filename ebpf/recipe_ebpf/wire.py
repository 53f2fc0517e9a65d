"""Constants of the wire format, and the records in which packets reach the decoder, as numpy types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recipe_codes.scope import Scope
from recipe_ebpf import records
from recipe_ebpf.carriers import IPID, OPTION, URGENT
from recipe_ebpf.kernel.layout import U8, Array, Number, Type

ICMP, TCP, UDP, ICMP6 = 1, 6, 17, 58
PROTOCOL_NUMBERS = {"tcp": (TCP,), "udp": (UDP,), "icmp": (ICMP, ICMP6)}

OPTION_TYPE_IPV4, OPTION_TYPE_IPV6 = 30, 0x3E
OPTION_BYTES_IPV4, OPTION_BYTES_IPV6 = 8, 16
OPTION_TYPE_JUMBO, JUMBO_BYTES = 0xC2, 8
NO_DEGREE = 255
COMMON_MTUS = (1500, 9000, 9001, 9216, 1492, 1480, 1476, 1460, 1450, 1440, 1420, 1400, 1380, 1300, 1280)
HASHED_PAYLOAD = 32
HASHED_TCP_FLAGS = 0x17

KIND_URGENT, SPOILED_URGENT, TUNNEL_NUMBERS = URGENT.kinds["t"], 0xFFFF, 0xFFFF
KIND_IPID, KIND_OPTION_T, KIND_OPTION_D = IPID.kinds["t"], OPTION.kinds["t"], OPTION.kinds["d"]
UNMARKED_ID, MOST_TCP_SEGMENTS, MOST_UDP_SEGMENTS, LONGEST_BURST = 0xE000, 512, 128, 1 << 19
MOST_IN_FLIGHT, SHORTEST_FULL_SEGMENT = 1 << 24, 512
# An observation's flags; report.h explains them.
SEEN_MAY_END_HERE, SEEN_WITH_FIRST_TTL, SEEN_UNMARKED, SEEN_ROUTED_OUT, SEEN_ROUTED_ON, SEEN_SYN = 1, 2, 4, 8, 16, 32
SIGHT_SHIFT, FLOW_AWAITED = 24, 2  # fate.h explains them.
IPV4_MAPPED = bytes(10) + b"\xff\xff"  # Comes before an IPv4 address in a flow.

# For --traffic. tally.h sets the first four flags.
SEGMENT_FIRST, SEGMENT_NUMBERED, SEGMENT_SYN, SEGMENT_ACK = 1, 2, 4, 8
SEGMENT_SWEPT = 16  # No packet, but a tally as it stands.
SEGMENT_CAPTURED = 32  # No tally, but every packet has a record. `expected` is its acknowledgement.
LARGEST_JUMP, LARGEST_WINDOW = 1 << 26, 1 << 30

# Inside other records a flow is a row of words, quick to compare and to hash. The last has all but the addresses.
FLOW_WORDS = records.FLOW.size // 8
SOURCE_WORD, TARGET_WORD, PORTS_WORD = (records.FLOW.offsets[member] // 8 for member in ("src", "dst", "sport"))
DPORT_SHIFT, PROTO_SHIFT, TUNNEL_SHIFT = (records.FLOW.offsets[one] % 8 * 8 for one in ("dport", "proto", "tunnel"))


def numpy_type(layout: Type, is_inner: bool = False) -> np.dtype[Any]:
    if isinstance(layout, Number):
        return np.dtype(f"<{'i' if layout.is_signed else 'u'}{layout.size}")
    if isinstance(layout, Array):
        return np.dtype(f"V{layout.size}" if layout.element == U8 else (numpy_type(layout.element), layout.count))
    if layout is records.FLOW and is_inner:
        return np.dtype(("<u8", FLOW_WORDS))
    formats, offsets = [numpy_type(one, True) for one in layout.members.values()], list(layout.offsets.values())
    return np.dtype(
        {"names": list(layout.members), "formats": formats, "offsets": offsets, "itemsize": layout.size}, True
    )


FLOW, OBSERVATION, SEGMENT, TALLY, SIGHT, TUNNEL = map(
    numpy_type, (records.FLOW, records.OBSERVATION, records.SEGMENT, records.TALLY, records.SIGHT, records.TUNNEL)
)


def sample_threshold(scope: Scope) -> int:
    """A packet is traced if a 32-bit draw is below this."""
    return round(scope.sample * 2**32)


def port_table(scope: Scope) -> NDArray[np.bool_]:
    """By port, whether the scope lists it."""
    listed = np.zeros(1 << 16, bool)
    for low, high in scope.ports:
        listed[low : high + 1] = True
    return listed
