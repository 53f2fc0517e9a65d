"""The interfaces of this thread's namespace."""

import array
import fcntl
import os
import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass

from recipe_codes.errors import RecipeError
from recipe_ebpf import netlink

NATIVE, GENERIC, OFFLOADED = "native", "generic", "offloaded"
ETHTOOL_GET_TX_CHECKSUM, ETHTOOL_SET_TX_CHECKSUM, ETHTOOL_GET_FLAGS = 0x16, 0x17, 0x25

_ARPHRD_ETHER = 1
_SIOCETHTOOL = 0x8946
_RTM_GETLINK = 18
_LINK = struct.Struct("2xHi8x")  # struct ifinfomsg
# IFLA_* in linux/if_link.h.
_ADDRESS, _IFNAME, _PEER, _MASTER, _LINKINFO, _PEER_NETNSID, _XDP, _TARGET_NETNSID = 1, 3, 5, 10, 18, 37, 43, 46
_INFO_KIND = 1
_ATTACHMENTS = {NATIVE: 5, GENERIC: 6, OFFLOADED: 7}


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    is_ethernet: bool
    mac: bytes
    master: int | None  # A bridge, bond or VRF above it.
    peer: int | None  # A veth's other end, and the ID of that end's namespace if it is another.
    peer_namespace: int | None
    xdp_mode: str | None
    program_id: int | None


def _interface(reply: bytes) -> Interface:
    link_type, index = _LINK.unpack_from(reply)
    found = netlink.attributes(reply[_LINK.size :])
    xdp, link_info = (netlink.attributes(found.get(nest, b"")) for nest in (_XDP, _LINKINFO))
    mode = next((mode for mode, key in _ATTACHMENTS.items() if key in xdp), None)
    is_ethernet = link_type == _ARPHRD_ETHER
    return Interface(
        name=os.fsdecode(found[_IFNAME].rstrip(b"\0")),
        index=index,
        is_ethernet=is_ethernet,
        mac=found[_ADDRESS] if is_ethernet else bytes(6),
        master=netlink.number(found.get(_MASTER)),
        peer=(netlink.number(found.get(_PEER)) or index) if link_info.get(_INFO_KIND) == b"veth\0" else None,
        peer_namespace=netlink.number(found.get(_PEER_NETNSID)),
        xdp_mode=mode,
        program_id=netlink.number(xdp[_ATTACHMENTS[mode]]) if mode else None,
    )


def list_interfaces(namespace_id: int | None = None) -> list[Interface]:
    """With `namespace_id`, those of the namespace that this one knows by that ID."""
    elsewhere = b"" if namespace_id is None else netlink.attribute(_TARGET_NETNSID, struct.pack("i", namespace_id))
    return list(map(_interface, netlink.dump(_RTM_GETLINK, bytes(_LINK.size) + elsewhere)))


def select(interfaces: list[Interface], names: Iterable[str]) -> list[Interface]:
    by_name = {interface.name: interface for interface in interfaces}
    wanted = list(dict.fromkeys(names))
    for name in wanted:
        if name not in by_name:
            some = ", ".join(list(by_name)[:12])
            raise RecipeError(f"there is no interface {name!r}; choose from {some}, or give another --netns")
        if not by_name[name].is_ethernet:
            raise RecipeError(f"{name} is not an Ethernet interface; choose one that is")
    return [by_name[name] for name in wanted]


def ethtool(name: str, command: int, value: int = 0) -> int:
    """Get or set one number. pyroute2's ethtool would first fetch every feature's name."""
    request = array.array("I", [command, value])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCETHTOOL, struct.pack("16sP16x", os.fsencode(name), request.buffer_info()[0]))
    return request[1]
