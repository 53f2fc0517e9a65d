"""Scapy layers for the option. Importing this module teaches scapy to dissect them.

IP(options=[RecipeOption(hop=1)]) / UDP()
IPv6() / hop_by_hop(RecipeOption6(hop=1)) / UDP()
"""

from typing import Any, ClassVar

from scapy.fields import ByteEnumField, ByteField, XShortField
from scapy.layers.inet import IPOption, _IPOption_HDR
from scapy.layers.inet6 import IPv6ExtHdrHopByHop, PadN, _hbhoptcls
from scapy.packet import Packet

from recipe_ebpf.wire import NO_DEGREE, OPTION_TYPE_IPV4, OPTION_TYPE_IPV6

__all__ = ["RecipeOption", "RecipeOption6", "hop_by_hop"]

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
