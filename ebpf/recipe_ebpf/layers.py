"""Scapy layers for the option, and the mark of wire 3. Importing this module teaches scapy to dissect the option.

IP(options=[RecipeOption(hop=1)]) / UDP()
IPv6() / hop_by_hop(RecipeOption6(hop=1)) / UDP()
read_urgent(code, write_urgent(code, IPv6() / TCP(), codeword=7))
"""

import struct
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scapy.fields import ByteEnumField, ByteField, XShortField
from scapy.layers.inet import TCP, IPOption, _IPOption_HDR
from scapy.layers.inet6 import IPv6ExtHdrHopByHop, PadN, _hbhoptcls
from scapy.packet import Packet, Padding

from recipe_codes.limits import PRIME
from recipe_common.errors import UsageError
from recipe_ebpf.wire import HASHED_TCP_FLAGS, NO_DEGREE, OPTION_TYPE_IPV4, OPTION_TYPE_IPV6

if TYPE_CHECKING:
    from recipe_codes.code import Code

__all__ = ["RecipeOption", "RecipeOption6", "UrgentMark", "hop_by_hop", "read_urgent", "write_urgent"]

_MARK = [
    XShortField("codeword", 0),
    XShortField("nonce", 0),
    ByteField("hop", 0),
    ByteEnumField("degree", NO_DEGREE, {NO_DEGREE: "none"}),
]


class RecipeOption(IPOption):  # type: ignore[misc]
    name = "RECIPE option"
    option = OPTION_TYPE_IPV4
    fields_desc: ClassVar = [_IPOption_HDR, ByteField("length", 8), *_MARK]


class RecipeOption6(Packet):  # type: ignore[misc]
    name = "RECIPE hop-by-hop option"
    fields_desc: ClassVar = [ByteField("otype", OPTION_TYPE_IPV6), ByteField("optlen", 6), *_MARK]

    def alignment_delta(self, position: int) -> int:
        return position % 2

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        return b"", rest


_hbhoptcls[OPTION_TYPE_IPV6] = RecipeOption6


def hop_by_hop(option: RecipeOption6) -> Any:
    """The 16-byte header that carries the option."""
    return IPv6ExtHdrHopByHop(options=[option, PadN(optdata=bytes(4))])


class UrgentMark(NamedTuple):
    packet_hash: int
    codeword: int | None  # None if the packet is unmarked.


def _urgent_hash(code: "Code", packet: Any) -> Any:
    from recipe_codes.hashing import absorb

    if code.wire < 3 or TCP not in packet:
        raise UsageError("only TCP on wire 3 has a mark in its urgent pointer; give such a packet, and such a code")
    segment = bytes(packet[TCP])[: len(packet[TCP]) - len(packet[Padding]) if Padding in packet else None]
    stamps = struct.pack("!II", *dict(TCP(segment).options).get("Timestamp", (0, 0)))
    own = b"" if len(segment) > 4 * (segment[12] >> 4) else segment[4:8] + bytes([segment[13] & HASHED_TCP_FLAGS])
    state = np.uint64(code.salt)
    for word in (stamps, segment[8:12] + segment[14:16], own):
        state = absorb(state, np.uint64(int.from_bytes(word, "little")))
    return state


@np.errstate(over="ignore")
def read_urgent(code: "Code", packet: Any, hops: int = 0) -> UrgentMark:
    """From TCP, in a tunnel or not. `hops` are the switches so far, which every code but rs needs."""
    from recipe_codes.field import to_codeword, unscaled

    packet_hash, field = _urgent_hash(code, packet), packet[TCP].urgptr
    codeword = to_codeword(code.wire, field, packet_hash, hops) if code.counts_hops else unscaled(field, packet_hash)
    return UrgentMark(int(packet_hash), codeword if field else None)


@np.errstate(over="ignore")
def write_urgent(code: "Code", packet: Any, codeword: int, hops: int = 0) -> Any:
    """A copy with that codeword, whose TCP checksum scapy computes anew."""
    from recipe_codes.field import scale_of, to_field

    packet_hash, marked = _urgent_hash(code, packet), packet.copy()
    scaled = codeword * scale_of(packet_hash) % PRIME
    marked[TCP].urgptr = to_field(code.wire, codeword, packet_hash, hops) if code.counts_hops else scaled
    del marked[TCP].chksum
    return marked
