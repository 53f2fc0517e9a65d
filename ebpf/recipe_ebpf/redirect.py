"""Which ports can take a redirect. The kernel loses one that cannot, and tells the program nothing."""

from collections.abc import Iterable

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_DUMP, NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import GenericNetlinkSocket

from recipe_ebpf.installed import Installed, PortFlag
from recipe_ebpf.interfaces import NATIVE, Interface, list_interfaces

_DEV_GET = 1
_CAN_TRANSMIT = 4  # NETDEV_XDP_ACT_NDO_XMIT


class _Device(genlmsg):  # type: ignore[misc]
    nla_map = (("UNSPEC", "none"), ("IFINDEX", "uint32"), ("PAD", "none"), ("XDP_FEATURES", "uint64"))


def _advertised() -> set[int] | None:
    """What the drivers say, which they do from Linux 6.3."""
    request = _Device()
    request["cmd"], request["version"] = _DEV_GET, 1
    with GenericNetlinkSocket() as netlink:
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
    across = list_interfaces(interface.peer_namespace)
    return any(other.index == interface.peer and other.xdp_mode == NATIVE for other in across)


def redirect_targets(interfaces: Iterable[Interface]) -> set[int]:
    advertised = _advertised()
    # A bond or a bridge above a port does its own work on the way out.
    direct = (port for port in interfaces if port.is_ethernet and port.master is None)
    return {port.index for port in direct if (_inferred(port) if advertised is None else port.index in advertised)}


def tell_senders(interface: Interface, takes_redirect: bool) -> None:
    """Tell the switches on this machine that send through `interface`'s program whether they may redirect.

    So neither the order of loading matters, nor does an unload cut a neighbour off.
    """
    across = list_interfaces(interface.peer_namespace if interface.peer else None)
    port = next((other for other in across if other.index == (interface.peer or interface.index)), None)
    if port is None or port.master is not None:
        return
    for program_id in {other.program_id for other in across}:
        if (sender := Installed.find(program_id)) and sender.description.get("forward"):
            sender.flag_port(port.index, port.mac, PortFlag.TAKES_REDIRECT, takes_redirect)
