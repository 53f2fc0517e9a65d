"""The MTUs that routes set. The kernel obeys them all, but tells a BPF program only of those that are locked."""

import struct

from recipe_ebpf import netlink

_RTM_GETROUTE = 26
_HEADER = 12  # struct rtmsg
_OIF, _METRICS, _MTU = 4, 8, 2
_MTU_ATTRIBUTE = struct.pack("HH", 8, _MTU)


def route_mtus() -> dict[int | None, int]:
    """The least MTU of the routes through each interface index; under None, of those through several."""
    least: dict[int | None, int] = {}
    for route in netlink.dump(_RTM_GETROUTE, bytes(_HEADER)):
        if _MTU_ATTRIBUTE in route:  # Spares parsing a million routes.
            found = netlink.attributes(route[_HEADER:])
            if mtu := netlink.number(netlink.attributes(found.get(_METRICS, b"")).get(_MTU)):
                index = netlink.number(found.get(_OIF))
                least[index] = min(mtu, least.get(index, mtu))
    return least
