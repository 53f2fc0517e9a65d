"""Constants of the wire format, and the records in which packets reach the decoder."""

import numpy as np
from numpy.typing import NDArray

from recipe_codes.scope import Scope

ICMP, TCP, UDP, ICMP6 = 1, 6, 17, 58
PROTOCOL_NUMBERS = {"tcp": (TCP,), "udp": (UDP,), "icmp": (ICMP, ICMP6)}

OPTION_TYPE_IPV4, OPTION_TYPE_IPV6 = 30, 0x3E
OPTION_BYTES_IPV4, OPTION_BYTES_IPV6 = 8, 16
OPTION_TYPE_JUMBO, JUMBO_BYTES = 0xC2, 8
NO_DEGREE = 255
COMMON_MTUS = (1500, 9000, 9001, 9216, 1492, 1480, 1476, 1460, 1450, 1440, 1420, 1400, 1380, 1300, 1280)
HASHED_PAYLOAD = 32
HASHED_TCP_FLAGS = 0x17

KIND_IPID, KIND_OPTION_T, KIND_OPTION_D = range(3)
UNMARKED_ID, MOST_TCP_SEGMENTS, MOST_UDP_SEGMENTS = 0xE000, 512, 128
# An observation's flags; report.h explains them.
SEEN_MAY_END_HERE, SEEN_WITH_FIRST_TTL, SEEN_UNMARKED, SEEN_ROUTED_OUT, SEEN_ROUTED_ON = 1, 2, 4, 8, 16
SIGHT_SHIFT, FLOW_AWAITED = 24, 2  # fate.h explains them.
IPV4_MAPPED = bytes(10) + b"\xff\xff"  # Comes before an IPv4 address in a flow.

# `flow` is the bytes of report.h's `struct flow`: two addresses, two ports and the protocol.
OBSERVATION = np.dtype(
    [
        ("time", "<i8"),
        ("hash", "<u8"),
        ("flow", "<u8", 5),
        ("codeword", "<u2"),
        ("hops", "u1"),  # 0 where they go uncounted.
        ("kind", "u1"),
        ("flags", "u1"),
        ("length", "<u2"),  # On ipid: of the IP packet on the wire, or 0 if it is not known.
    ],
    align=True,
)
FLOW = np.dtype([("src", "V16"), ("dst", "V16"), ("sport", "<u2"), ("dport", "<u2"), ("proto", "<u4")])

# For --traffic. tally.h sets the first four flags.
SEGMENT_FIRST, SEGMENT_NUMBERED, SEGMENT_SYN, SEGMENT_ACK = 1, 2, 4, 8
SEGMENT_SWEPT = 16  # No packet, but a tally as it stands.
SEGMENT_CAPTURED = 32  # No tally, but every packet has a record.
PACKETS, BYTES, DATA_PACKETS, TRAIN_PACKETS, AMOUNTS = range(5)
LARGEST_JUMP, LARGEST_WINDOW = 1 << 26, 1 << 30
SEGMENT = np.dtype(
    [
        ("time", "<i8"),
        ("flow", "<u8", 5),
        ("earlier", "<i8", AMOUNTS),  # The flow's tally before this packet.
        ("own", "<u4", AMOUNTS),  # A merged packet counts as its segments.
        ("start", "<u4"),  # Sequence numbers.
        ("end", "<u4"),
        ("stamp", "<u4"),  # TCP's timestamp, or 0.
        ("expected", "<u4"),  # The highest `end` and `stamp` before this packet.
        ("newest", "<u4"),
        ("flags", "<u4"),
    ],
    align=True,
)
TALLY = np.dtype(
    [
        ("amounts", "<i8", AMOUNTS),
        ("tick", "<u8"),
        ("time", "<i8"),
        ("edge", "<u8"),
        ("bytes_before", "<u8"),
        ("data_tick", "<u4"),
        ("data_acknowledgement", "<u4"),
    ]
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
