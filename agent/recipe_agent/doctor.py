"""Checks of a host, each with its remedy."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from recipe_agent import offloads
from recipe_agent.findings import OK, PROBLEM, WARNING, Finding
from recipe_common.errors import RecipeError
from recipe_ebpf.compiler import find_bcc
from recipe_ebpf.installed import Attachment, Installed, Survey
from recipe_ebpf.kernel import versions
from recipe_ebpf.kernel.interfaces import GENERIC, Interface, select
from recipe_ebpf.kernel.netns import entered, sysctl
from recipe_ebpf.kernel.stacking import Stack
from recipe_ebpf.kernel.syscall import require_root
from recipe_ebpf.ports import PortFlag
from recipe_ebpf.redirect import redirect_targets

if TYPE_CHECKING:
    from recipe_ebpf.programs import SwitchBuild


def _tested(check: str, name: str, version: versions.Version, tested: Sequence[versions.Version]) -> Finding:
    if version in tested:
        return Finding(check, OK, name)
    return Finding(check, WARNING, f"{name} is untested; the tests have run on {versions.spell(*tested)}")


def _toolchain(builds: Sequence["SwitchBuild"]) -> Iterator[Finding]:
    from recipe_agent.trial import try_builds

    check = "kernel"
    try:
        versions.check_kernel()
        yield _tested(check, os.uname().release, versions.kernel_version(), versions.TESTED_KERNELS)
        check = "BCC"
        versions.check_bcc(bcc := find_bcc())
        version = versions.bcc_version(bcc)
        yield _tested(check, f"{versions.spell(version) or 'the version'} in {bcc}", version, versions.TESTED_BCC)
        check = "privileges"
        require_root()
        yield Finding(check, OK, "root")
        check = "XDP"
        try_builds(builds)
        yield Finding(check, OK, "the switch and the sink compile and load")
    except RecipeError as error:
        yield Finding(check, PROBLEM, str(error).removesuffix("; run `recipe-agent doctor`"))


def _forwarding() -> Iterator[Finding]:
    for family, name in (("IPv4", "ipv4/ip_forward"), ("IPv6", "ipv6/conf/all/forwarding")):
        if sysctl(name).exists():
            on = sysctl(name).read_text().strip() == "1"
            remedy = f"{family} is off; to route it, run `sysctl -w net.{name.replace('/', '.')}=1`"
            yield Finding("forwarding", OK if on else WARNING, f"{family} is on" if on else remedy)


def _bypass(survey: Survey, ports: Sequence[Interface]) -> Iterator[Finding]:
    from recipe_agent.bypass import find_obstacles

    obstacles = find_obstacles(survey)
    forwarders = [switch for switch in survey.switches() if switch.description["forward"]]
    flags = {port: [switch.ports[port.index].flags for switch in forwarders] for port in ports}
    taken_from = {port for port in ports if any(PortFlag.MAY_REDIRECT in found for found in flags[port])}
    taken_to = {port for port in ports if any(PortFlag.HELD not in found for found in flags[port])}
    cases = [("every packet", reason, bool(taken_from)) for reason in obstacles.everywhere[:1]]
    for what, reasons, taken in (
        ("arrives on", obstacles.arriving, taken_from),
        ("leaves by", obstacles.leaving, taken_to),
    ):
        cases += [(f"what {what} {port.name}", reasons[port], port in taken) for port in ports if port in reasons]
    for packets, reason, is_bypassed in cases:
        if is_bypassed:
            yield Finding("redirect", PROBLEM, f"--forward may still take {packets}, though now {reason}; load again")
        else:
            yield Finding("redirect", WARNING, f"--forward leaves {packets} to the kernel, since {reason}")


def _why_no_redirect(port: Interface) -> str:
    if port.master is not None:
        return "it is part of a bridge, bond or VRF"
    if port.peer:
        return "load a switch or run the decoder on its veth peer, or turn GRO on there and load again"
    return "its driver needs native XDP on it, with redirect support"


def _redirects(survey: Survey, ports: Sequence[Interface]) -> Iterator[Finding]:
    capable, forwarders = redirect_targets(ports), [one for one in survey.switches() if one.description["forward"]]
    for port in ports:
        if port.index in capable:
            yield Finding("redirect", OK, f"{port.name} can take a redirect")
        elif any(PortFlag.TAKES_REDIRECT in switch.ports[port.index].flags for switch in forwarders):
            message = f"{port.name} has stopped taking redirects, so packets sent to it are lost"
            yield Finding("redirect", PROBLEM, f"{message} until the switch notices; load again")
        elif port.is_ethernet:
            message = f"{port.name} cannot take a redirect, so the kernel forwards to it: {_why_no_redirect(port)}"
            yield Finding("redirect", WARNING, message)


def _foreign_programs(survey: Survey, ports: Sequence[Interface]) -> Iterator[Finding]:
    for port in ports:
        owner = survey.owner(port)
        if (owner and not owner.is_switch) or (not owner and survey.has_foreign_xdp(port)):
            beside = "--hook tc to work beside it, or " * (not owner)
            yield Finding("program", WARNING, f"{survey.describe(port)}; `load` needs {beside}--force to replace it")


def _running(survey: Survey, switch: Installed, places: Sequence[Attachment]) -> Iterator[Finding]:
    for at in places:
        if at.mode == GENERIC:
            message = "is in the slower generic mode: its driver or its MTU rules out native XDP"
            yield Finding("program", WARNING, f"{at.interface.name} {message}")
    if not switch.is_current:
        yield Finding("program", WARNING, f"switch {switch.description['id']} is of an earlier release; load it again")
        return
    stack = Stack(survey.interfaces)
    for port in (at.interface for at in places):
        for device in (port, *stack.routing_above(port)):
            if not switch.ports.knows_mac(port.index, device.mac):
                message = f"the address of {device.name} is new to the switch, which takes its frames for bridged"
                yield Finding("ports", WARNING, f"{message}; load again")
    covered = {at.interface for at in survey.egress if at.owner is switch}
    for port in survey.interfaces:
        if port.carries_ip and port not in covered:
            message = f"the switch does not see what leaves by {port.name}; load again, with no `ingress` qdisc there"
            yield Finding("ports", WARNING, message)


def _warnings(findings: Sequence[Finding]) -> list[str]:
    return list(dict.fromkeys(finding.message for finding in findings if finding.level != OK))


def load_warnings(device: str, netns: str | None) -> list[str]:
    """What `load` should say about the switch that it has just put on `device`."""
    with entered(netns):
        survey = Survey()
        switch = survey.owner(select(survey.interfaces, [device])[0])
        if switch not in (switches := survey.switches()):
            return []
        findings = [*_running(survey, switch, switches[switch]), *offloads.for_switch(switch, switches[switch])]
        if switch.description["forward"]:
            ports = [port for port in survey.interfaces if port.is_ethernet]
            findings += [*_forwarding(), *offloads.for_forwarding(ports), *_redirects(survey, ports)]
            findings += _bypass(survey, ports)
    return _warnings(findings)


def examine(devices: Sequence[str], netns: str | None, builds: Sequence["SwitchBuild"]) -> list[Finding]:
    findings = list(_toolchain(builds))
    if os.geteuid() == 0:
        with entered(netns):
            survey = Survey()
            everything = [port for port in survey.interfaces if port.carries_ip]
            ports = select(survey.interfaces, devices) if devices else everything
            findings += [*_forwarding(), *_foreign_programs(survey, ports)]
            for switch, places in survey.switches().items():
                findings += [*_running(survey, switch, places), *offloads.for_switch(switch, places)]
            findings += [*offloads.for_forwarding(ports), *_redirects(survey, ports), *_bypass(survey, ports)]
    return list(dict.fromkeys(findings))
