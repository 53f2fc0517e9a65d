"""Packets for wire 3, with what a switch makes of each."""

from scapy.contrib.geneve import GENEVE, GeneveOptions
from scapy.layers import inet6
from scapy.layers.inet import IP, TCP, UDP, IPOption_Router_Alert
from scapy.layers.l2 import ARP, GRE, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from recipe_decoder import Tunnel
from tests.support.packets import DATAGRAM, ETHER, ipv4, ipv6

ALL_TUNNELS = ("vxlan", "geneve", "ipip", "gre")
URGENT, ON_ID = "in the urgent pointer", "on the ID"
PAD, STAMPS = ("NOP", None), ("Timestamp", (0x01020304, 0x0A0B0C0D))
INNER_ETHER = Ether(src="02:00:00:00:01:01", dst="02:00:00:00:01:02")


def tcp(options=(PAD, PAD, STAMPS), payload=b"hello", **fields):
    usual = {"sport": 40000, "dport": 80, "seq": 1000, "ack": 2000, "flags": "A"}
    return TCP(options=list(options), **usual | fields) / payload


def pod(family=4, **fields):
    return ipv4(src="10.244.1.2", dst="10.244.2.2", **fields) if family == 4 else ipv6(src="fd44::1", dst="fd44::2")


def udp(dport, **fields):
    return UDP(sport=50000, dport=dport, **fields)


def _in(kind, vni, family=4):
    return Tunnel(kind, *(("10.1.0.2", "10.2.0.2") if family == 4 else ("fd01::2", "fd02::2")), vni)


_VXLAN = udp(4789) / VXLAN(flags=8, vni=42)
_OPTIONS = [GeneveOptions(classid=0x102, type=0x80, data=bytes(60))]
_LIMIT = inet6.IPv6ExtHdrDestOpt()
# The outer headers, and what an event tells of them.
TUNNELS = {
    "vxlan": (ipv4(flags=0) / _VXLAN / INNER_ETHER, _in("vxlan", 42)),
    "vxlan without a checksum": (
        ipv4() / udp(4789, chksum=0) / VXLAN(flags=8, vni=0xFFFFFF) / INNER_ETHER,
        _in("vxlan", 0xFFFFFF),
    ),
    "vxlan over ipv6, with a vlan": (ipv6() / _VXLAN / INNER_ETHER / Dot1Q(vlan=9), _in("vxlan", 42, 6)),
    "geneve": (ipv4() / udp(6081) / GENEVE(vni=7, proto=0x6558) / INNER_ETHER, _in("geneve", 7)),
    "geneve with options": (
        ipv4() / udp(6081) / GENEVE(vni=7, proto=0x6558, options=_OPTIONS) / INNER_ETHER,
        _in("geneve", 7),
    ),
    "ipip": (ipv4(), _in("ipip", 0)),
    "ipip over ipv6": (ipv6() / _LIMIT, _in("ipip", 0, 6)),
    "gre": (ipv4() / GRE(), _in("gre", 0)),
    "gre with everything": (
        ipv4() / GRE(chksum_present=1, key_present=1, seqnum_present=1, key=2**32 - 1),
        _in("gre", 2**32 - 1),
    ),
    "gretap": (ipv4() / GRE(key_present=1, key=5, proto=0x6558) / INNER_ETHER, _in("gre", 5)),
}
_SYN_OPTIONS = [("MSS", 1460), ("SAckOK", b""), STAMPS, PAD, ("WScale", 7)]
_BSD_OPTIONS = [("MSS", 1460), PAD, ("WScale", 6), ("SAckOK", b""), STAMPS]

TABLE = {
    "ipv4": (ipv4() / tcp(), URGENT),
    "ipv4 without df": (ipv4(flags=0, id=0) / tcp(), URGENT),
    "ipv4 with an option": (ipv4(options=[IPOption_Router_Alert()]) / tcp(), URGENT),
    "ipv4 first fragment": (ipv4(flags="MF") / tcp(payload=bytes(8)), URGENT),
    "ipv4 ack": (ipv4() / tcp(payload=b""), URGENT),
    "ipv4 with sack": (ipv4() / tcp([PAD, PAD, STAMPS, PAD, PAD, ("SAck", (1, 2, 3, 4))], b""), URGENT),
    "syn": (ipv4() / tcp(_SYN_OPTIONS, b"", flags="S"), URGENT),
    "freebsd's syn": (ipv4() / tcp(_BSD_OPTIONS, b"", flags="S"), URGENT),
    "syn without timestamps": (ipv4() / tcp([("MSS", 1460)], b"", flags="S"), URGENT),
    "ipv6": (ipv6() / tcp(), URGENT),
    "ipv6 full size": (ipv6() / tcp(payload=bytes(1428)), URGENT),
    "ipv6 without timestamps": (ipv6() / tcp([]), URGENT),
    "ipv6 hop by hop": (ipv6() / inet6.IPv6ExtHdrHopByHop() / tcp(), URGENT),
    "ipv6 destination options": (ipv6() / _LIMIT / tcp(), URGENT),
    "ipv4 without timestamps": (ipv4() / tcp([], flags="PA"), ON_ID),
    "udp": (ipv4() / DATAGRAM, ON_ID),
    "urgent data": (ipv4() / tcp(flags="PAU", urgptr=3), "urgent_data"),
    "urgent data in ipv6": (ipv6() / tcp(flags="AU", urgptr=1), "urgent_data"),
    "md5": (ipv4() / tcp([PAD, PAD, (19, bytes(16))], flags="PA"), "signed"),
    "md5 after timestamps": (ipv6() / tcp([PAD, PAD, STAMPS, PAD, PAD, (19, bytes(16))]), "signed"),
    "ao": (ipv6() / tcp([(29, bytes(14)), PAD, PAD, STAMPS]), "signed"),
    "ah": (ipv4(proto=51) / bytes(24) / tcp(), "other_protocol"),
    "options that overrun": (ipv6(nh=6) / (bytes(TCP(dataofs=6)) + b"\x05\x09\0\0"), "malformed"),
    "an option of length 0": (ipv6(nh=6) / (bytes(TCP(dataofs=6)) + b"\x05\0\0\0"), "malformed"),
    "ipv6 udp": (ipv6() / DATAGRAM, "ipv6_needs_option"),
    "later fragment": (ipv4(flags=0, frag=185, proto=6) / bytes(tcp()), "fragment"),
    **{
        f"{name}, ipv{family}": (outer / pod(family) / tcp(), URGENT)
        for name, (outer, _) in TUNNELS.items()
        for family in (4, 6)
    },
    "urgent data in a tunnel": (TUNNELS["vxlan"][0] / pod() / tcp(flags="AU", urgptr=1), "urgent_data"),
    # These are taken for what their outer headers say.
    "another port": (ipv4(flags=0) / udp(4790) / bytes(VXLAN(flags=8) / INNER_ETHER / pod() / tcp()), "df_clear"),
    "no vxlan flag": (ipv4(flags=0) / udp(4789) / (bytes(8) + bytes(INNER_ETHER / pod() / tcp())), "df_clear"),
    "noise on the port": (ipv4(flags=0) / udp(4789) / bytes(range(8, 200)), "df_clear"),
    "arp in vxlan": (
        ipv4(flags=0) / _VXLAN / INNER_ETHER / ARP(hwsrc="02:00:00:00:01:01", psrc="10.244.1.2"),
        "df_clear",
    ),
    "an inner packet that is too short": (
        ipv4(flags=0) / _VXLAN / (bytes(INNER_ETHER / pod() / tcp()) + bytes(40)),
        "df_clear",
    ),
    "an inner packet that is too long": (ipv4(flags=0) / _VXLAN / INNER_ETHER / pod(len=999) / tcp(), "df_clear"),
    "geneve control": (
        ipv4(flags=0) / udp(6081) / GENEVE(oam=1, proto=0x6558) / INNER_ETHER / pod() / tcp(),
        "df_clear",
    ),
    "pptp's gre": (ipv4() / GRE(version=1, proto=0x0800) / pod() / tcp(), "other_protocol"),
}
FRAMES = {name: bytes(ETHER / packet) for name, (packet, _) in TABLE.items()}


def random_segment(rng, outer=None):
    """TCP that carries its mark in the urgent pointer."""
    bits, family = rng.getrandbits, rng.choice([4, 6])
    stamps = "Timestamp", (bits(32) | 1, bits(32))
    options = rng.choice(
        [
            [PAD, PAD, stamps],
            [stamps],
            [("MSS", 1460), PAD, ("WScale", 6), stamps],
            [PAD, PAD, stamps, ("SAck", (1, 2))],
        ]
    )
    fields = {"seq": bits(32), "ack": bits(32), "window": bits(16), "flags": bits(9) & ~32}
    segment = tcp(options, rng.randbytes(rng.choice([0, rng.randrange(900)])), **fields)
    return bytes(ETHER / (outer / pod(family) if outer else ipv4() if family == 4 else ipv6()) / segment)


def has_right_checksums(frame):
    """Each that the frame has, as scapy computes it."""
    packet = Ether(frame)
    summed = [layer for layer in packet.iterpayloads() if isinstance(layer, IP | TCP | UDP | GRE) and layer.chksum]
    given = [layer.chksum % 0xFFFF for layer in summed]
    for layer, checksum in zip(summed, given, strict=True):
        kept, layer.chksum = layer.chksum, None
        if type(layer)(bytes(layer)).chksum % 0xFFFF != checksum:
            return False
        layer.chksum = kept
    return True
