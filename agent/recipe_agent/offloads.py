"""How a switch and the offloads of its ports get in each other's way."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pyroute2 import IPRoute

from recipe_agent.findings import WARNING, Finding
from recipe_ebpf.installed import Attachment, Installed
from recipe_ebpf.kernel.interfaces import (
    ETHTOOL_GET_FLAGS,
    ETHTOOL_GET_GRO,
    ETHTOOL_GET_TX_CHECKSUM,
    NATIVE,
    Interface,
    ethtool,
    find_peer,
)
from recipe_ebpf.kernel.netns import FOLDER, entered, sysctl

_LRO = 1 << 15
_REMEDY = "use --hook tc with a code designed with --wire 2"


class _Sender(NamedTuple):
    """The other end of a veth, where it leaves work to offloads."""

    name: str
    namespace: str | None
    is_router: bool


def _is_on(port: Interface, command: int, bit: int = 1) -> bool:
    with suppress(OSError):  # Not every driver answers.
        return bool(ethtool(port.name, command) & bit)
    return False


def _namespace_names(wanted: set[int]) -> dict[int, str]:
    """The names of the namespaces that this one knows by the IDs in `wanted`."""
    names: dict[int, str] = {}
    with IPRoute(groups=0) as netlink:
        for path in FOLDER.glob("*"):
            if len(names) == len(wanted):
                break
            with suppress(Exception), open(path, "rb") as handle:  # A stale file is no namespace.
                if (found := netlink.get_netnsid(fd=handle.fileno())["nsid"]) in wanted:
                    names[found] = path.name
    return names


def _offloading_senders(ports: Sequence[Interface]) -> Iterator[tuple[Interface, _Sender]]:
    peers = {port: peer for port in ports if port.peer and (peer := find_peer(port))}
    names = (
        _namespace_names({port.peer_namespace for port in peers if port.peer_namespace is not None}) if peers else {}
    )
    for port, peer in peers.items():
        there = None if port.peer_namespace is None else names.get(port.peer_namespace)
        if there is None and port.peer_namespace is not None:  # A container's namespace, say. The default is on.
            yield port, _Sender(peer.name, "its namespace", False)
            continue
        with entered(there):
            offloads, is_router = _is_on(peer, ETHTOOL_GET_TX_CHECKSUM), sysctl("ipv4/ip_forward").read_text() != "0\n"
        if offloads:
            yield port, _Sender(peer.name, there, is_router)


def for_forwarding(ports: Sequence[Interface]) -> Iterator[Finding]:
    for port in ports:
        if _is_on(port, ETHTOOL_GET_FLAGS, _LRO):
            yield Finding("offloads", WARNING, f"{port.name} merges packets; run `ethtool -K {port.name} lro off`")
    for port, sender in _offloading_senders(ports):
        if not sender.is_router:
            message = f"the sender on {port.name} leaves checksums to an offload, so the kernel forwards its packets"
            remedy = f"run `ethtool -K {sender.name} tx off`" + (f" in {sender.namespace}" if sender.namespace else "")
            yield Finding("offloads", WARNING, f"{message}; {remedy}")


def for_switch(switch: Installed, places: Sequence[Attachment]) -> Iterator[Finding]:
    native = [at.interface for at in places if at.mode == NATIVE]
    if slowed := [port.name for port, _ in _offloading_senders(native)]:
        message = f"native XDP costs the senders on {', '.join(slowed)} their segmentation offload, which slows TCP"
        yield Finding("offloads", WARNING, f"{message}; to keep it, {_REMEDY}")
    if switch.description["wire"] > 1:
        return
    # A card in generic mode has a program that stops GRO. The option is added after GRO at either hook.
    merging = [
        port.name
        for port, mode in ((at.interface, at.mode) for at in places)
        if (mode != NATIVE and not (port.kind is None and port.program_id))
        or (mode == NATIVE and switch.description["carrier"] == "option" and _is_on(port, ETHTOOL_GET_GRO))
    ]
    if merging:
        message = f"merged packets (GSO, GRO) on {', '.join(merging)} go untraced, so bulk TCP may stay incomplete"
        yield Finding("offloads", WARNING, f"{message}; to trace them, design the code with --wire 2")
