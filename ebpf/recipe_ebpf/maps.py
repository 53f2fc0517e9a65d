"""The shapes of the maps that only the programs write. The header that uses each one explains it."""

from recipe_ebpf import records
from recipe_ebpf.kernel.layout import U32, U64, Array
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

ZERO = MapShape.single("zero", U64)
HANDOVER = MapShape.single("handover", U32)
SENDERS = MapShape.single("senders", Array(records.SENDER, FLOW_SLOTS))
BURSTS = MapShape.single("bursts", Array(U64, FLOW_SLOTS))
TRANSIT = MapShape.single("transit", Array(records.TRANSIT, TRANSIT_SLOTS))
HAS_NOTES = MapShape.single("has_notes", U64)
NARROWEST = MapShape.single("narrowest", records.NARROWEST)
SENT_ON = MapShape.of("sent_on", LRU_HASH, records.FLOW, U64, 65_536)
SIGHTS = MapShape.single("sights", Array(records.SIGHT, 16 * FLOW_SLOTS))
REPORTING = (
    MapShape("reports", RINGBUF, 0, 0, RING_BYTES),
    MapShape.of("sampled", LRU_HASH, records.FLOW, records.SAMPLING, 16_384),
    MapShape.single("option_tags", Array(U32, 16 * FLOW_SLOTS)),
    MapShape.single("has_options", U64),
)
TRAFFIC = (
    MapShape.of("tallies", LRU_HASH, records.FLOW, records.TALLY, 131_072),
    MapShape.single("blank_tally", records.TALLY),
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
