"""Which ports can take a redirect. The kernel loses one that cannot, and tells the program nothing."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from recipe_ebpf.installed import Installed, Survey
from recipe_ebpf.kernel.interfaces import NATIVE, Interface, find_peer
from recipe_ebpf.kernel.netlink import with_pyroute2
from recipe_ebpf.ports import PortFlag

_DEV_GET = 1
_CAN_TRANSMIT = 4  # NETDEV_XDP_ACT_NDO_XMIT


class _Device(genlmsg):  # type: ignore[misc]
    nla_map = (("UNSPEC", "none"), ("IFINDEX", "uint32"), ("PAD", "none"), ("XDP_FEATURES", "uint64"))


def _advertised(netlink: Any) -> set[int] | None:
    """What the drivers say, which they do from Linux 6.3."""
    request = _Device()
    request["cmd"], request["version"] = _DEV_GET, 1
    try:
        netlink.bind("netdev", _Device)
    except NetlinkError:
        return None
    devices = netlink.nlm_request(request, netlink.prid, NLM_F_REQUEST | NLM_F_DUMP)
    return {device.get("IFINDEX") for device in devices if device.get("XDP_FEATURES") & _CAN_TRANSMIT}


def _inferred(interface: Interface) -> bool:
    """A veth needs a native program on its other end, and many drivers one on the port itself."""
    if interface.peer is None:
        return interface.xdp_mode == NATIVE
    peer = find_peer(interface)
    return peer is not None and peer.xdp_mode == NATIVE


def could_take_redirects(port: Interface) -> bool:
    """A bond or a bridge does its own work on the way out, and so do the devices without a driver for XDP."""
    return port.is_ethernet and port.master is None and port.kind in (None, "veth", "tun")


def redirect_targets(interfaces: Iterable[Interface]) -> set[int]:
    advertised = with_pyroute2(_advertised, GenericNetlinkSocket)
    direct = filter(could_take_redirects, interfaces)
    return {port.index for port in direct if (_inferred(port) if advertised is None else port.index in advertised)}


def _tell(sender: Installed, port: Interface, takes_redirect: bool) -> None:
    if lane := sender.ports[port.index].lane:  # Otherwise the port is newer than that load.
        forget_losses(sender, lane)
        sender.ports.set_flag(port.index, PortFlag.TAKES_REDIRECT, takes_redirect)


def forget_losses(sender: Installed, lane: int) -> None:
    sender.maps["undelivered"].put_for_all_cpus(struct.pack("I", lane), bytes(8))


def tell_senders(interfaces: Iterable[Interface], takes_redirect: bool) -> None:
    """Tell the switches on this machine that send through the programs on `interfaces` whether they may redirect.

    So neither the order of loading matters, nor does an unload cut a neighbour off.
    """
    by_namespace: dict[int | None, set[int]] = defaultdict(set)
    for interface in interfaces:
        by_namespace[interface.peer_namespace if interface.peer else None].add(interface.peer or interface.index)
    for namespace, indexes in by_namespace.items():
        across = Survey(namespace)
        ports = [port for port in across.interfaces if port.index in indexes and could_take_redirects(port)]
        for sender in across.loads:
            for port in ports if sender.description.get("forward") else ():
                _tell(sender, port, takes_redirect)
