"""The shapes of the maps that only the programs write. The header that uses each one explains it."""

from recipe_ebpf.kernel.btf import U8, U16, U32, U64, Array, Struct
from recipe_ebpf.kernel.syscall import DEVMAP, LRU_HASH, PERCPU_ARRAY, RINGBUF, MapShape

SLOTS = (
    *("settings", "counters", "table", "scope_prefixes", "scope_ports", "zero"),
    *("low_ports", "ports", "upper_macs", "handover"),
    *("senders", "bursts", "transit", "has_notes", "narrowest"),
    *("reports", "sampled", "sent_on", "sights", "option_tags", "has_options"),
    *("permits", "lanes", "undelivered"),
    *("tallies", "blank_tally", "segments", "segments_lost"),
)
LASTING = ("counters", "narrowest", "senders", "reports", "sampled", "sent_on", "sights")  # Across a reload.
FLOW_SLOTS = 4096
TRANSIT_SLOTS = 4096  # Each processor has a few dozen packets between the two hooks at most.
RING_BYTES = 8 << 20

_FLOW = Struct("flow", src=Array(U8, 16), dst=Array(U8, 16), sport=U16, dport=U16, proto=U32)
_MARK = Struct("mark", codeword=U16, nonce=U16, hop=U8, degree=U8)
_TRANSIT = Struct("transit", seal=U64, mark=_MARK, flags=U8, ttl=U8, digest=U64, flow=_FLOW)

ZERO = MapShape.single("zero", U64)
HANDOVER = MapShape.single("handover", U32)
SENDERS = MapShape.single("senders", Array(Struct("sender", flow=U32, id=U16, hash=U8, score=U8), FLOW_SLOTS))
BURSTS = MapShape.single("bursts", Array(U64, FLOW_SLOTS))
TRANSIT = MapShape.single("transit", Array(_TRANSIT, TRANSIT_SLOTS))
HAS_NOTES = MapShape.single("has_notes", U64)
NARROWEST = MapShape.single("narrowest", Struct("narrowest", mtu=U64, until=U64))
REPORTS = MapShape("reports", RINGBUF, 0, 0, RING_BYTES)
SAMPLED = MapShape.of("sampled", LRU_HASH, _FLOW, Struct("sampling", last_tick=U64, on_option=U64), 16_384)
SENT_ON = MapShape.of("sent_on", LRU_HASH, _FLOW, U64, 65_536)
SIGHTS = MapShape.single("sights", Array(Struct("sight", flow=U32, time_and_sighting=U32), 16 * FLOW_SLOTS))
OPTION_TAGS = MapShape.single("option_tags", Array(U32, 16 * FLOW_SLOTS))
HAS_OPTIONS = MapShape.single("has_options", U64)
REPORTING = REPORTS, SAMPLED, OPTION_TAGS, HAS_OPTIONS
_TALLY = Struct(
    "tally",
    amounts=Array(U64, 4),
    tick=U64,
    time=U64,
    edge=U64,
    bytes_before=U64,
    data_tick=U32,
    data_acknowledgement=U32,
)
TRAFFIC = (
    MapShape.of("tallies", LRU_HASH, _FLOW, _TALLY, 131_072),
    MapShape.single("blank_tally", _TALLY),
    MapShape("segments", RINGBUF, 0, 0, RING_BYTES),
    MapShape.single("segments_lost", U64),
)


def forwarding_shapes(lanes: int) -> list[MapShape]:
    """Lanes count from 1."""
    return [
        MapShape.single("permits", Array(U64, 16 * FLOW_SLOTS)),
        MapShape("lanes", DEVMAP, 4, 8, lanes + 1),
        MapShape.of("undelivered", PERCPU_ARRAY, U32, U64, lanes + 1),
    ]
