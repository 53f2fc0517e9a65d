"""One table of packets with what each carrier makes of them, and random packets."""

from typing import NamedTuple

from scapy.layers import inet6
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, IPOption_Router_Alert
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether

IN_MAC, OUT_MAC, NEXT_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02", "02:00:00:00:00:03"
MAX_HOPS = 12  # Of the codes that the table is for.
TRACED, SPOILED = "traced", "spoiled"

ETHER = Ether(src="02:00:00:00:00:09", dst=IN_MAC)
SEGMENT = TCP(sport=40000, dport=80, seq=1000, ack=2000, flags="PA") / b"hello"
DATAGRAM = UDP(sport=40000, dport=9999) / b"a datagram"


def ipv4(**fields):
    return IP(**{"src": "10.1.0.2", "dst": "10.2.0.2", "flags": "DF", "id": 0x1234} | fields)


def ipv6(**fields):
    return IPv6(**{"src": "fd01::2", "dst": "fd02::2"} | fields)


class Case(NamedTuple):
    name: str
    frame: bytes
    ipid: str  # TRACED, or the counter that gives the reason.
    option: str
    forwarding: str
    is_routed: bool  # Whether the kernel would send it on.


def _case(name, packet, ipid, option=None, forwarding="kernel_special_packet", is_routed=None):
    option = option or ipid
    if is_routed is None:
        is_routed = option in (TRACED, SPOILED, "exceeds_mtu", "not_first_hop") or ipid == TRACED
    return Case(name, bytes(packet), ipid, option, forwarding, is_routed)


def _fast(name, packet, ipid, option=None):
    return _case(name, packet, ipid, option, "redirected")


_TCP4, _TCP6 = bytes(ETHER / ipv4() / SEGMENT), bytes(ETHER / ipv6() / SEGMENT)
_V6 = "ipv6_needs_option"

TABLE = [
    _fast("tcp", _TCP4, TRACED),
    _fast("udp", ETHER / ipv4() / DATAGRAM, TRACED),
    _fast("empty udp", ETHER / ipv4() / UDP(), TRACED),
    _fast("ping", ETHER / ipv4() / ICMP(id=7, seq=3) / b"ping", TRACED),
    _fast("ttl 128", ETHER / ipv4(ttl=128) / SEGMENT, TRACED),
    _fast("ttl 255", ETHER / ipv4(ttl=255) / SEGMENT, TRACED),
    _fast("ecn and dscp", ETHER / ipv4(tos=0xBB) / SEGMENT, TRACED),
    _fast("padded", bytes(ETHER / ipv4() / UDP() / b"x") + b"\xee" * 17, TRACED),
    _case("vlan", ETHER / Dot1Q(vlan=5) / ipv4() / SEGMENT, TRACED),
    _case("qinq", ETHER / Dot1AD(vlan=7) / Dot1Q(vlan=5) / ipv4() / SEGMENT, TRACED),
    _case("three tags", ETHER / Dot1AD() / Dot1Q() / Dot1Q() / ipv4() / SEGMENT, "not_ip"),
    _case("ipv4 option", ETHER / ipv4(options=[IPOption_Router_Alert()]) / SEGMENT, TRACED),
    _case("ipv4 options full", ETHER / ipv4(options=[IPOption_NOP()] * 36) / SEGMENT, TRACED, "no_room"),
    _fast("df clear", ETHER / ipv4(flags=0) / DATAGRAM, "df_clear", TRACED),
    _case("first fragment", ETHER / ipv4(flags="MF") / DATAGRAM, "fragment"),
    _case("later fragment", ETHER / ipv4(flags=0, frag=185, proto=17) / (b"x" * 40), "fragment"),
    _case("fragment with df", ETHER / ipv4(flags="DF+MF") / DATAGRAM, "fragment"),
    _case("ttl 1", ETHER / ipv4(ttl=1) / DATAGRAM, "ttl_expired"),
    _fast("last hop", ETHER / ipv4(ttl=64 - MAX_HOPS + 1) / SEGMENT, TRACED, "not_first_hop"),
    _fast("past the last hop", ETHER / ipv4(ttl=64 - MAX_HOPS) / SEGMENT, "path_too_long", "not_first_hop"),
    _fast("ttl 66", ETHER / ipv4(ttl=66) / SEGMENT, "path_too_long", SPOILED),
    _fast("ttl 129", ETHER / ipv4(ttl=129) / SEGMENT, "path_too_long", SPOILED),
    _fast("full size", ETHER / ipv4() / UDP() / bytes(1472), TRACED, "exceeds_mtu"),
    _fast("just fits", ETHER / ipv4() / UDP() / bytes(1464), TRACED),
    _case("too big", ETHER / ipv4() / UDP() / bytes(1500), TRACED, TRACED, "kernel_route", False),
    _case("for the router", ETHER / ipv4(dst="10.1.0.1") / SEGMENT, TRACED, TRACED, "kernel_route", False),
    _case("no route", ETHER / ipv4(dst="10.3.0.1") / SEGMENT, TRACED, TRACED, "kernel_route", False),
    _case("no neighbour", ETHER / ipv4(dst="10.2.0.77") / SEGMENT, TRACED, TRACED, "kernel_route"),
    _case(
        "another router's mac",
        Ether(src=OUT_MAC, dst=NEXT_MAC) / ipv4() / SEGMENT,
        "not_routed",
        TRACED,
        is_routed=False,
    ),
    _case("martian source", ETHER / ipv4(src="127.0.0.1") / SEGMENT, TRACED, TRACED, "kernel_check", False),
    _case("icmp error", ETHER / ipv4() / ICMP(type=11) / ipv4() / UDP(), "icmp_control"),
    _case("ah", ETHER / ipv4(proto=51) / bytes(24), "other_protocol"),
    _case("arp", ETHER / ARP(hwsrc=OUT_MAC, psrc="10.1.0.2", pdst="10.1.0.1"), "not_ip"),
    _case("multicast", ETHER / ipv4(dst="239.1.1.1") / DATAGRAM, "multicast"),
    _case("broadcast", Ether(src=OUT_MAC, dst="ff:ff:ff:ff:ff:ff") / ipv4(dst="10.1.0.255") / DATAGRAM, "multicast"),
    _case("only ethernet", _TCP4[:14], "malformed"),
    _case("cut in the tag", bytes(ETHER / Dot1Q())[:16], "malformed"),
    _case("cut in ipv4", _TCP4[:30], "malformed"),
    _case("cut in the payload", _TCP4[:-1], "malformed"),
    _case("short tcp", ETHER / ipv4(proto=6) / bytes(19), "malformed"),
    _case("short udp", ETHER / ipv4(proto=17) / bytes(7), "malformed"),
    _case("header length 4", ETHER / ipv4(ihl=4) / SEGMENT, "malformed"),
    _case("version 5", ETHER / ipv4(version=5) / SEGMENT, "malformed"),
    _case("total length 19", ETHER / ipv4(len=19) / SEGMENT, "malformed"),
    _fast("ipv6 tcp", _TCP6, _V6, TRACED),
    _fast("ipv6 udp", ETHER / ipv6(fl=0xABCDE, tc=0xB8) / DATAGRAM, _V6, TRACED),
    _fast("ipv6 ping", ETHER / ipv6() / ICMPv6EchoRequest(id=7, seq=3), _V6, TRACED),
    _fast("ipv6 full size", ETHER / ipv6() / UDP() / bytes(1452), _V6, "exceeds_mtu"),
    _case("ipv6 vlan", ETHER / Dot1Q() / ipv6() / SEGMENT, _V6, TRACED),
    _case("ipv6 destination options", ETHER / ipv6() / IPv6ExtHdrDestOpt() / SEGMENT, _V6, TRACED),
    _case("ipv6 routing header", ETHER / ipv6() / inet6.IPv6ExtHdrRouting() / DATAGRAM, _V6, TRACED),
    _case("ipv6 hop by hop", ETHER / ipv6() / inet6.IPv6ExtHdrHopByHop() / SEGMENT, _V6, "no_room"),
    _case("ipv6 first fragment", ETHER / ipv6() / IPv6ExtHdrFragment(m=1) / DATAGRAM, _V6, "fragment"),
    _case("ipv6 later fragment", ETHER / ipv6() / IPv6ExtHdrFragment(offset=9, nh=17) / bytes(8), _V6, "fragment"),
    _case("ipv6 hop limit 1", ETHER / ipv6(hlim=1) / DATAGRAM, _V6, "ttl_expired"),
    _case("solicitation", ETHER / ipv6(dst="ff02::1:ff00:1", hlim=255) / inet6.ICMPv6ND_NS(), _V6, "multicast"),
    _case("advertisement", ETHER / ipv6(hlim=255) / inet6.ICMPv6ND_NA(), _V6, "icmp_control"),
    _case("link local", ETHER / ipv6(src="fe80::2") / DATAGRAM, _V6, "link_local"),
    _case("cut in ipv6", _TCP6[:40], _V6, "malformed"),
    _case("ipv6 extension overruns", ETHER / ipv6() / IPv6ExtHdrDestOpt(len=200) / DATAGRAM, _V6, "malformed"),
]
CASES = {case.name: case for case in TABLE}


def random_packet(rng, family=4, ttl=64):
    """A packet that can be traced."""
    bits = rng.getrandbits
    link = rng.choice([ETHER, ETHER, ETHER / Dot1Q(), ETHER / Dot1AD() / Dot1Q()])
    if family == 4:
        network = ipv4(ttl=ttl, id=bits(16), tos=bits(8), options=[IPOption_NOP()] * rng.choice([0, 0, 4, 32]))
        echo = ICMP(type=rng.choice([0, 8]), id=bits(16), seq=bits(16))
    else:
        network = ipv6(hlim=ttl, fl=bits(20))
        for _ in range(rng.choice([0, 0, 1, 3])):
            network /= IPv6ExtHdrDestOpt()
        echo = ICMPv6EchoRequest(type=rng.choice([128, 129]), id=bits(16), seq=bits(16))
    ports = {"sport": bits(16), "dport": bits(16)}
    tcp = TCP(**ports, seq=bits(32), ack=bits(32), flags=bits(9), window=bits(16))
    payload = rng.randbytes(rng.choice([rng.randrange(48), rng.randrange(1200)]))
    return bytes(link / network / rng.choice([tcp, UDP(**ports), echo]) / payload) + rng.randbytes(
        rng.choice([0, 0, 9])
    )


def mutate(rng, frame, depth=90):
    """Damage a frame, mostly in its headers."""
    data = bytearray(frame)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(min(len(data), depth))
        match rng.randrange(8):
            case 0:
                del data[max(14, at) :]
            case 1:
                data += rng.randbytes(rng.randrange(40))
            case 2 | 3:
                data[at] = rng.choice([0, 1, 6, 8, 17, 30, 43, 44, 58, 60, 0x3E, 0x45, 0x47, 0x4F, 0x60, 0xFF])
            case _:
                data[at] ^= 1 << rng.randrange(8)
    return bytes(data)
