"""The interfaces of this thread's namespace."""

import array
import fcntl
import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyroute2.netlink.rtnl import RTM_GETLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from recipe_codes.errors import RecipeError
from recipe_ebpf import netlink

NATIVE, GENERIC, OFFLOADED = "native", "generic", "offloaded"
ETHTOOL_GET_TX_CHECKSUM, ETHTOOL_SET_TX_CHECKSUM, ETHTOOL_GET_FLAGS = 0x16, 0x17, 0x25

_ARPHRD_ETHER = 1
_SIOCETHTOOL = 0x8946
_ATTACHMENTS = {NATIVE: "IFLA_XDP_DRV_PROG_ID", GENERIC: "IFLA_XDP_SKB_PROG_ID", OFFLOADED: "IFLA_XDP_HW_PROG_ID"}


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    is_ethernet: bool
    mac: bytes
    mtu: int
    master: int | None  # A bridge, bond or VRF above it.
    peer: int | None  # A veth's other end, and the ID of that end's namespace if it is another.
    peer_namespace: int | None
    xdp_mode: str | None
    program_id: int | None


def _interface(message: Any) -> Interface:
    xdp = message.get("IFLA_XDP") or {}
    mode, program_id = next(((m, xdp.get(key)) for m, key in _ATTACHMENTS.items() if xdp.get(key)), (None, None))
    is_ethernet = message["ifi_type"] == _ARPHRD_ETHER
    is_veth = message.get(("IFLA_LINKINFO", "IFLA_INFO_KIND")) == "veth"
    return Interface(
        name=message.get("IFLA_IFNAME"),
        index=message["index"],
        is_ethernet=is_ethernet,
        mac=bytes.fromhex(message.get("IFLA_ADDRESS").replace(":", "")) if is_ethernet else bytes(6),
        mtu=message.get("IFLA_MTU"),
        master=message.get("IFLA_MASTER"),
        peer=message.get("IFLA_LINK", message["index"]) if is_veth else None,
        peer_namespace=message.get("IFLA_LINK_NETNSID"),
        xdp_mode=mode,
        program_id=program_id,
    )


def list_interfaces(namespace_id: int | None = None) -> list[Interface]:
    """With `namespace_id`, those of the namespace that this one knows by that ID."""
    elsewhere = [] if namespace_id is None else [("IFLA_IF_NETNSID", namespace_id)]
    return list(map(_interface, netlink.dump(ifinfmsg, RTM_GETLINK, elsewhere)))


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
        fcntl.ioctl(handle, _SIOCETHTOOL, struct.pack("16sP16x", name.encode(), request.buffer_info()[0]))
    return request[1]
