"""One packet's codeword, as the Python API passes it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address

import numpy as np

from recipe_codes.arrays import Records
from recipe_common.errors import UsageError
from recipe_decoder.engine.flow_keys import flows_of
from recipe_ebpf import wire
from recipe_ebpf.carriers import CARRIERS, KINDS


@dataclass(frozen=True, slots=True)
class Observation:
    """`codeword` is without its pad. For ICMP, `sport` is the echo identifier and `dport` is 0.

    `hops` is 0 for an rs code on wire 2 and ipid, where no packet tells it.
    """

    time_ns: int
    src: str
    dst: str
    proto: str
    sport: int
    dport: int
    hops: int
    packet_hash: int
    codeword: int
    carrier: str = "ipid"
    protocol: str = "t"


def from_records(records: Records) -> Iterator[Observation]:
    rows = records[["time", "hops", "hash", "codeword", "kind"]].tolist()
    for flow, (time, hops, packet_hash, codeword, kind) in zip(flows_of(records["flow"]), rows, strict=True):
        carrier, protocol = KINDS[kind]
        yield Observation(time, *flow, hops, packet_hash, codeword, carrier.name, protocol)


def _record(seen: Observation, counts_hops: bool) -> tuple[object, ...]:
    carrier = CARRIERS[seen.carrier]
    src, dst = (ip_address(text).packed for text in (seen.src, seen.dst))
    proto = wire.PROTOCOL_NUMBERS[seen.proto][-1 if len(src) == 16 else 0]
    flow = np.array(
        [((wire.IPV4_MAPPED + src)[-16:], (wire.IPV4_MAPPED + dst)[-16:], seen.sport, seen.dport, proto)], wire.FLOW
    )
    if seen.hops < (counts_hops or carrier.counts_own_hops) or seen.time_ns < 0:
        raise ValueError("hops start at 1, and time at 0")
    kind = carrier.kinds[seen.protocol]
    return seen.time_ns, seen.packet_hash, flow.view("<u8"), seen.codeword, seen.hops, kind, 0, 0


def to_records(observations: Iterable[Observation], counts_hops: bool) -> Records:
    try:
        return np.array([_record(seen, counts_hops) for seen in observations], wire.OBSERVATION)
    except (KeyError, ValueError, OverflowError) as error:
        raise UsageError(f"bad observation ({error}); see the fields of Observation") from None
