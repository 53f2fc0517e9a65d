"""Checks of a host, each with its remedy."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pyroute2 import IPRoute

from recipe_codes.errors import RecipeError
from recipe_ebpf.attach import describe_program
from recipe_ebpf.compiler import find_bcc
from recipe_ebpf.installed import running_switch
from recipe_ebpf.interfaces import (
    ETHTOOL_GET_FLAGS,
    ETHTOOL_GET_TX_CHECKSUM,
    GENERIC,
    NATIVE,
    Interface,
    ethtool,
    list_interfaces,
    select,
)
from recipe_ebpf.netns import FOLDER, entered, sysctl
from recipe_ebpf.redirect import redirect_targets
from recipe_ebpf.syscall import require_root

OK, WARNING, PROBLEM = "ok", "warning", "problem"
OLDEST_KERNEL = (5, 15)
_LRO = 1 << 15


class Finding(NamedTuple):
    check: str
    level: str
    message: str


def _kernel() -> Finding:
    release = os.uname().release
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        return Finding("kernel", PROBLEM, "{} is too old; use Linux {}.{} or later".format(release, *OLDEST_KERNEL))
    return Finding("kernel", OK, release)


def _toolchain() -> Iterator[Finding]:
    """Compile and load a real switch, on no interface."""
    from recipe_codes.code import Code
    from recipe_ebpf.programs import load_switch_program
    from recipe_ebpf.settings import Mode

    check = "BCC"
    try:
        yield Finding(check, OK, str(find_bcc()))
        check = "privileges"
        require_root()
        yield Finding(check, OK, "root")
        check = "XDP"
        load_switch_program(Code("rs", 1), 1, Mode())
        yield Finding(check, OK, "a switch compiles and loads")
    except RecipeError as error:
        yield Finding(check, PROBLEM, str(error))


def _forwarding() -> Iterator[Finding]:
    for family, name in (("IPv4", "ipv4/ip_forward"), ("IPv6", "ipv6/conf/all/forwarding")):
        if sysctl(name).exists():
            on = sysctl(name).read_text().strip() == "1"
            remedy = f"{family} is off; to route it, run `sysctl -w net.{name.replace('/', '.')}=1`"
            yield Finding("forwarding", OK if on else WARNING, f"{family} is on" if on else remedy)


def _ecmp() -> Iterator[Finding]:
    for family in ("ipv4", "ipv6"):
        policy = sysctl(f"{family}/fib_multipath_hash_policy")
        if policy.exists() and int(policy.read_text()) > 1:
            message = f"XDP hashes flows differently under net.{family}.{policy.name}={int(policy.read_text())}"
            yield Finding("ECMP", WARNING, f"{message}; set it to 0 or 1 before using --forward")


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


def _offloads(ports: Sequence[Interface]) -> Iterator[Finding]:
    names = _namespace_names({port.peer_namespace for port in ports if port.peer_namespace is not None})
    for port in ports:
        if ethtool(port.name, ETHTOOL_GET_FLAGS) & _LRO:
            yield Finding("offloads", WARNING, f"{port.name} merges packets; run `ethtool -K {port.name} lro off`")
        if port.peer and (port.peer_namespace is None or port.peer_namespace in names):
            there = None if port.peer_namespace is None else names[port.peer_namespace]
            with entered(there):
                peer = next(other for other in list_interfaces() if other.index == port.peer)
                is_router = sysctl("ipv4/ip_forward").read_text().strip() == "1"
                if not is_router and ethtool(peer.name, ETHTOOL_GET_TX_CHECKSUM):
                    yield Finding(
                        "offloads",
                        WARNING,
                        f"the sender on {port.name} leaves checksums to an offload, so the kernel forwards its "
                        f"packets; run `ethtool -K {peer.name} tx off`" + (f" in {there}" if there else ""),
                    )


def _redirects(ports: Sequence[Interface]) -> Iterator[Finding]:
    capable = redirect_targets(ports)
    for port in ports:
        if port.index in capable:
            yield Finding("redirect", OK, f"{port.name} can take a redirect")
            continue
        if port.master is not None:
            remedy = "it is part of a bridge, bond or VRF"
        elif port.peer:
            remedy = "load a switch or run the decoder on its veth peer, or turn GRO on there and load again"
        else:
            remedy = "its driver needs native XDP on it, with redirect support"
        message = f"{port.name} cannot take a redirect, so the kernel forwards to it: {remedy}"
        yield Finding("redirect", WARNING, message)


def _programs(ports: Sequence[Interface]) -> Iterator[Finding]:
    for port in ports:
        if port.program_id and not running_switch(port):
            yield Finding("program", WARNING, f"{describe_program(port)}; `load` needs --force to replace it")
        elif port.xdp_mode == GENERIC:
            message = f"{port.name} is in generic mode; for {NATIVE} mode, lower its MTU, unload and load again"
            yield Finding("program", WARNING, message)


def _ports(devices: Sequence[str]) -> list[Interface]:
    everything = list_interfaces()
    return select(everything, devices) if devices else [port for port in everything if port.is_ethernet]


def forwarding_warnings(netns: str | None) -> list[str]:
    """What `load --forward` should say about this namespace."""
    with entered(netns):
        ports = _ports(())
        findings = [*_forwarding(), *_ecmp(), *_offloads(ports), *_redirects(ports)]
    return [finding.message for finding in findings if finding.level != OK]


def examine(devices: Sequence[str], netns: str | None) -> list[Finding]:
    findings = [_kernel(), *_toolchain()]
    if os.geteuid() == 0:
        with entered(netns):
            ports = _ports(devices)
            findings += [*_forwarding(), *_ecmp(), *_programs(ports), *_offloads(ports), *_redirects(ports)]
    return findings
