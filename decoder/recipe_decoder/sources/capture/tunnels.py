"""Finding the packet inside one of the code's tunnels: the twin of tunnel.h, for files."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recipe_codes.arrays import Bytes, Records, Words
from recipe_codes.tunnels import KINDS, USUAL_PORTS, ports_of
from recipe_common.jit import compiled, signed
from recipe_decoder.engine.tunnel_numbers import WORDS, TunnelTable, number_in
from recipe_decoder.sources.capture import headers as h
from recipe_decoder.sources.capture.headers import big, little
from recipe_ebpf import wire

_VXLAN, _GENEVE, _IPIP, _GRE = range(1, len(KINDS) + 1)
_IPV4_INSIDE, _IPV6_INSIDE, _PROTO_GRE, _TYPE_ETHERNET = 4, 41, 47, 0x6558
_FLAGS, _MORE_FLAGS, _GENEVE_TYPE, _VNI, _UDP_TUNNEL_SIZE = 8, 9, 10, 12, 16  # From the UDP header on.
_HAS_VNI, _HAS_POLICY, _REMOTE_CHECKSUM, _IS_CONTROL = 0x08, 0x80, 0x20, 0x80
_GRE_CHECKSUM, _GRE_KEY, _GRE_SEQUENCE, _GRE_TYPE, _LONGEST_GRE = 0x8000, 0x2000, 0x1000, 2, 12
_LONGEST_PADDING, _DEEPEST = 18, 511
_MAPPED_WORD = np.frombuffer(wire.IPV4_MAPPED + bytes(4), "<u8")[1]
NONE, CUT_SHORT = 0, -1  # In place of where the inner packet begins.


class Watched(NamedTuple):
    kinds: int  # A bit for each of the code's.
    by_port: Bytes  # The kind of tunnel that a UDP port has, or 0.
    table: Records
    scratch: Words


def watch_tunnels(tunnels: Sequence[str], table: TunnelTable) -> Watched:
    by_port = np.zeros(1 << 16, np.uint8)
    for kind in USUAL_PORTS:
        by_port[ports_of(tunnels, kind)] = KINDS.index(kind) + 1
    kinds = sum({2 << KINDS.index(one.partition(":")[0]) for one in tunnels})
    return Watched(kinds, by_port, table.rows, np.zeros(WORDS, np.uint64))


@compiled
def _pass_outer(ip: Bytes) -> tuple[int, int, int, bool]:
    """Its headers' size or 0, its length, its protocol, and whether it is a first fragment."""
    if h.ip_version(ip) == 4:
        flags, size = big(ip, h.IPV4_FRAGMENT, 2), h.ipv4_header_size(ip)
        is_plain = size >= h.IPV4_SIZE and not flags & h.FRAGMENT_OFFSET and ip[h.IPV4_DST] < h.FIRST_MULTICAST_OCTET
        return size * is_plain, big(ip, h.IPV4_LENGTH, 2), signed(ip[h.IPV4_PROTO]), flags & h.FRAGMENT_BITS != 0
    size, proto, is_cut = h.IPV6_SIZE, signed(ip[h.IPV6_NEXT]), False
    for _ in range(2):
        if proto in (h.DESTINATION, h.FRAGMENT_HEADER) and len(ip) >= size + 8:
            if ip[size + 1] or (proto == h.FRAGMENT_HEADER and big(ip, size + 2, 2) >> 3):
                return 0, 0, 0, False
            size, proto, is_cut = size + 8, signed(ip[size]), is_cut or proto == h.FRAGMENT_HEADER
    return size * (ip[h.IPV6_DST] != 0xFF), h.IPV6_SIZE + big(ip, h.IPV6_PAYLOAD_LENGTH, 2), proto, is_cut


@compiled
def _pass_udp(watched: Watched, udp: Bytes) -> tuple[int, int, int, int]:
    """The kind of tunnel or 0, its headers' size, the type of what follows, and the VNI."""
    kind = signed(watched.by_port[big(udp, h.DPORT, 2)]) if len(udp) >= h.DATAGRAM_SIZE else 0
    if not kind or len(udp) < _UDP_TUNNEL_SIZE:
        return kind, _UDP_TUNNEL_SIZE, _TYPE_ETHERNET, 0
    flags, more, vni = signed(udp[_FLAGS]), signed(udp[_MORE_FLAGS]), big(udp, _VNI, 3)
    if kind == _VXLAN:
        is_plain = flags & ~_HAS_POLICY == _HAS_VNI and not more & _REMOTE_CHECKSUM
        return kind * is_plain, _UDP_TUNNEL_SIZE, _TYPE_ETHERNET, vni
    return kind * (flags < 64 and not more & _IS_CONTROL), _UDP_TUNNEL_SIZE + 4 * flags, big(udp, _GENEVE_TYPE, 2), vni


@compiled
def _pass_tunnel_header(watched: Watched, header: Bytes, proto: int) -> tuple[int, int, int, int]:
    if proto == wire.UDP:
        return _pass_udp(watched, header)
    if proto in (_IPV4_INSIDE, _IPV6_INSIDE):
        return _IPIP, 0, h.TYPE_IPV4 if proto == _IPV4_INSIDE else h.TYPE_IPV6, 0
    if proto != _PROTO_GRE or len(header) < _LONGEST_GRE:
        return _GRE * (proto == _PROTO_GRE), _LONGEST_GRE, _TYPE_ETHERNET, 0
    flags = big(header, 0, 2)
    key_at, has_key = 4 + 4 * (flags & _GRE_CHECKSUM != 0), flags & _GRE_KEY != 0
    kind = _GRE * (not flags & ~(_GRE_CHECKSUM | _GRE_KEY | _GRE_SEQUENCE))
    size = key_at + 4 * has_key + 4 * (flags & _GRE_SEQUENCE != 0)
    return kind, size, big(header, _GRE_TYPE, 2), big(header, key_at, 4) * has_key


@compiled
def _number(watched: Watched, ip: Bytes, kind: int, vni: int) -> int:
    words = watched.scratch
    for end, at in enumerate((h.IPV4_SRC, h.IPV4_DST) if h.ip_version(ip) == 4 else (h.IPV6_SRC, h.IPV6_DST)):
        if h.ip_version(ip) == 4:
            words[2 * end], words[2 * end + 1] = 0, little(ip, at, 4) << np.uint64(32) | _MAPPED_WORD
        else:
            words[2 * end], words[2 * end + 1] = little(ip, at, 8), little(ip, at + 8, 8)
    words[WORDS - 1] = np.uint64(kind) | np.uint64(vni) << np.uint64(32)
    return number_in(watched.table, words)


@compiled
def enter_tunnel(watched: Watched, ip: Bytes, held: int) -> tuple[int, int, int]:
    """Where the inner packet begins in `ip`, its length, and the tunnel's number."""
    if len(ip) < h.IPV6_SIZE:
        return NONE, 0, 0
    at, end, proto, is_cut = _pass_outer(ip)
    kind, size, following, vni = _pass_tunnel_header(watched, ip[at:], proto)
    if not at or not watched.kinds >> kind & 1 or end > held:
        return NONE, 0, 0
    at += size
    if following == _TYPE_ETHERNET:
        is_tagged = len(ip) >= at + h.ETHERNET_SIZE and big(ip, at + h.ETHERNET_TYPE, 2) == h.TYPE_VLAN
        at += h.ETHERNET_SIZE + h.VLAN_TAG_SIZE * is_tagged
        following = big(ip, at - 2, 2) if len(ip) >= at else 0
    if len(ip) < at + h.IPV6_NEXT or at > _DEEPEST:
        return CUT_SHORT if at + h.IPV4_SIZE <= end and at <= _DEEPEST else NONE, 0, 0
    inner = ip[at:]
    if following == h.TYPE_IPV4 and h.ip_version(inner) == 4:
        length = big(inner, h.IPV4_LENGTH, 2)
    elif following == h.TYPE_IPV6 and h.ip_version(inner) == 6:
        length = h.IPV6_SIZE + big(inner, h.IPV6_PAYLOAD_LENGTH, 2)
    else:
        return NONE, 0, 0
    spare = end - at - length
    return (
        (at, length, _number(watched, ip, kind, vni))
        if (spare <= _LONGEST_PADDING and (spare >= 0 or is_cut))
        else (NONE, 0, 0)
    )
