"""What addresses, neighbours, routes and queues say about the interfaces."""

import socket
import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyroute2.netlink import NLM_F_DUMP
from pyroute2.netlink.rtnl import RTM_GETADDR, RTM_GETLINK, RTM_GETNEIGH, RTM_GETQDISC, RTM_GETROUTE
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg
from pyroute2.netlink.rtnl.ndmsg import ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from recipe_ebpf.kernel import netlink

MTU_ATTRIBUTE = struct.pack("HH", 8, 2)  # How RTAX_MTU starts. Looking for it spares decoding a million routes.
_IFA_ADDRESS, _IFA_LOCAL, _NDA_LLADDR, _IFLA_CARRIER_DOWN_COUNT = 1, 2, 2, 48
_ADDRESS, _NEIGHBOUR, _LINK = (
    struct.Struct("BBxBI"),
    struct.Struct("4xi4x"),
    struct.Struct("4xi8x"),
)  # Their fixed parts.
_QDISC, _QDISC_STATS, _TCA_STATS, _ROOT_QDISC = struct.Struct("4xi4xI4x"), struct.Struct("28xII"), 3, 0xFFFFFFFF


class Backlog(NamedTuple):
    packets: int = 0
    size: int = 0


def route_mtus() -> dict[int | None, int]:
    """The least MTU of the routes through each interface index; under None, of those through several.

    The kernel obeys them all, but tells a BPF program only of those that are locked.
    """
    least: dict[int | None, int] = {}
    for route in netlink.dump(rtmsg, RTM_GETROUTE, containing=MTU_ATTRIBUTE):
        if mtu := route.get_nested("RTA_METRICS", "RTAX_MTU"):
            index = route.get_attr("RTA_OIF")
            least[index] = min(mtu, least.get(index, mtu))
    return least


def addressed_indexes() -> set[int]:
    """Of the interfaces that have an address of global scope."""
    return {address["index"] for address in netlink.dump(ifaddrmsg, RTM_GETADDR) if not address["scope"]}


def _dump(message_class: type, kind: int, fixed: struct.Struct) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    request = netlink.encode(message_class, kind, NLM_F_DUMP, family=socket.AF_UNSPEC)
    return (netlink.parts(message, fixed) for message in netlink.replies(request))


def addresses() -> dict[int, list[str]]:
    """By index, those of global scope, each with the length of its prefix."""
    found = defaultdict(list)
    for (family, length, scope, index), values in _dump(ifaddrmsg, RTM_GETADDR, _ADDRESS):
        if not scope and family in (socket.AF_INET, socket.AF_INET6):
            found[index].append(f"{socket.inet_ntop(family, values.get(_IFA_LOCAL) or values[_IFA_ADDRESS])}/{length}")
    return found


def neighbour_macs() -> dict[int, set[bytes]]:
    """By index, without those of groups."""
    found = defaultdict(set)
    for (index,), values in _dump(ndmsg, RTM_GETNEIGH, _NEIGHBOUR):
        if len(mac := values.get(_NDA_LLADDR, b"")) == 6 and any(mac) and not mac[0] & 1:
            found[index].add(mac)
    return found


def carrier_losses() -> dict[int, int]:
    """By index, how often the link has gone down."""
    links = _dump(ifinfmsg, RTM_GETLINK, _LINK)
    return {index: int.from_bytes(values.get(_IFLA_CARRIER_DOWN_COUNT, b""), "little") for (index,), values in links}


def backlogs() -> dict[int, Backlog]:
    """By index, what waits in its queues."""
    found = defaultdict[int, Backlog](Backlog)
    for (index, parent), values in _dump(tcmsg, RTM_GETQDISC, _QDISC):
        if parent == _ROOT_QDISC and _TCA_STATS in values:
            found[index] = Backlog(*_QDISC_STATS.unpack_from(values[_TCA_STATS]))
    return found
