"""The structs that the C programs and Python both know, under their names in C. A test compares the two layouts.

The header that declares each one explains it.
"""

from recipe_ebpf.kernel.layout import S8, S64, U8, U16, U32, U64, Array, Struct

PACKETS, BYTES, DATA_PACKETS, TRAIN_PACKETS, AMOUNTS = range(5)  # The places in a tally's amounts.

_ADDRESS = Array(U8, 16)

FLOW = Struct("flow", src=_ADDRESS, dst=_ADDRESS, sport=U16, dport=U16, proto=U32)
MARK = Struct("mark", codeword=U16, nonce=U16, hop=U8, degree=U8)
NOTE = Struct("note", mark=MARK, flags=U8, ttl=U8, digest=U64, flow=FLOW)
TRANSIT = Struct("transit", seal=U64, note=NOTE)
PORT = Struct("port", flags=U16, mac=Array(U8, 6), handover=U32, mtu=U16, lane=U16)
SENDER = Struct("sender", flow=U32, id=U16, hash=U8, score=S8)
SIGHT = Struct("sight", flow=U32, time_and_sighting=U32)
NARROWEST = Struct("narrowest", mtu=U64, until=U64)
SAMPLING = Struct("sampling", last_tick=U64, has_sure_marks=U64)
PREFIX_KEY = Struct("prefix_key", bits=U32, side=U16, is_ipv6=U16, address=_ADDRESS)
CABLE = Struct("cable", lose_below=U64, scatters=U64)
OBSERVATION = Struct(
    "observation",
    time=S64,
    hash=U64,
    flow=FLOW,
    codeword=U16,
    hops=U8,  # 0 where they go uncounted.
    kind=U8,
    flags=U8,
    length=U16,  # Of the IP packet on the wire, or 0 if it is not known.
)
TALLY = Struct(
    "tally",
    amounts=Array(S64, AMOUNTS),
    tick=U64,
    time=S64,
    edge=U64,
    bytes_before=U64,
    data_tick=U32,
    data_acknowledgement=U32,
)
SEGMENT = Struct(
    "segment",
    time=S64,
    flow=FLOW,
    earlier=Array(S64, AMOUNTS),  # The flow's tally before this packet.
    own=Array(U32, AMOUNTS),  # A merged packet counts as its segments.
    start=U32,  # Sequence numbers.
    end=U32,
    stamp=U32,  # TCP's timestamp, or 0.
    expected=U32,  # The highest `end` and `stamp` before this packet.
    newest=U32,
    flags=U32,
)
