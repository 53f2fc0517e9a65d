"""Whether the ports forward, and whether each frame that the router routes meets exactly one switch."""

from collections.abc import Collection, Iterator, Sequence
from shlex import quote

from recipe_agent.doctor.findings import OK, PROBLEM, RELOAD, WARNING, Finding, names_of
from recipe_agent.wiring import Wiring
from recipe_common.console import spell
from recipe_ebpf.installed import Attachment, Installed, Survey
from recipe_ebpf.kernel.interfaces import GENERIC, Interface, gets_finished_checksums
from recipe_ebpf.kernel.netns import sysctl
from recipe_ebpf.kernel.routes import addressed_indexes
from recipe_ebpf.kernel.stacking import Stack
from recipe_ebpf.precedence import place_of
from recipe_ebpf.settings import XDP_HOOK, Mode

_IPV4, _IPV6 = "ipv4/ip_forward", "ipv6/conf/all/forwarding"
_NOTHING_ARRIVES = ("dummy", "ifb", "vrf")
_HAS_PORTS = ("bridge", "bond")


def _is_on(setting: str) -> bool:
    return sysctl(setting).exists() and sysctl(setting).read_text().strip() != "0"


def _port_setting(port: Interface) -> str:
    """IPv4 decides by the port on which a packet arrives, and IPv6 for the whole host."""
    return f"ipv4/conf/{port.name}/forwarding"


def _routing_devices(stack: Stack) -> list[Interface]:
    """Those on which packets reach IP. A parent without an address is taken to serve only the devices above it."""
    addressed = addressed_indexes()
    return [
        port
        for port in stack.interfaces
        if port.is_up and port.carries_ip and port.kind not in _NOTHING_ARRIVES
        if not any(upper.index == port.master and upper.kind != "vrf" for upper in stack.above(port))
        if port.index in addressed or not stack.routing_above(port)
    ]


def examine_forwarding(survey: Survey, ports: Collection[Interface]) -> Iterator[Finding]:
    stack = Stack(survey.interfaces)
    ours = [one for one in _routing_devices(stack) if any(port in ports for port in (one, *stack.below(one)))]
    off = [port for port in ours if sysctl(_port_setting(port)).exists() and not _is_on(_port_setting(port))]
    forwards = {_IPV4: _is_on(_IPV4) or len(off) < len(ours), _IPV6: _is_on(_IPV6)}
    for family, setting in (("IPv4", _IPV4), ("IPv6", _IPV6)):
        if forwards[setting]:
            yield Finding("forwarding", OK, f"{family} is on")
        elif sysctl(setting).exists():
            remedy = f"to route it, run `sysctl -w net.{setting.replace('/', '.')}=1`"
            yield Finding("forwarding", WARNING, f"{family} is off", remedy)
    for port in off if forwards[_IPV4] else ():
        fact = f"IPv4 is off on {port.name}, so what arrives there is not routed"
        remedy = f"run `sysctl -w {quote(f'net/{_port_setting(port)}=1')}`"
        yield Finding("forwarding", WARNING, fact, remedy, (port.name,))


def _bare(stack: Stack, device: Interface, switched: Collection[Interface]) -> list[Interface]:
    """The lowest ports by which frames reach the device without meeting a switch."""
    if device in switched or not device.is_up:
        return []
    if lower := stack.just_below(device):
        return [port for low in lower for port in _bare(stack, low, switched)]
    return [] if device.kind in (*_HAS_PORTS, *_NOTHING_ARRIVES) else [device]


def examine_coverage(survey: Survey, planned: Collection[Interface]) -> Iterator[Finding]:
    """`planned` are those that `load` would be given."""
    stack = Stack(survey.interfaces)
    switched = {*planned, *(at.interface for places in survey.switches().values() for at in places)}
    if not switched:
        return
    routing = [one for one in _routing_devices(stack) if _is_on(_port_setting(one)) or _is_on(_IPV6)]
    bare = {port: device for device in routing for port in _bare(stack, device, switched)}
    for port, device in bare.items():
        routes = "routes" if port == device else f"is below {device.name}, which routes,"
        fact = f"{port.name} {routes} but has no switch, so flows that arrive there get no whole path"
        yield Finding("ports", WARNING, fact, "add it to the devices; `recipe-agent run` takes patterns", (port.name,))
    if not bare:
        yield Finding("ports", OK, "every port that routes has a switch")


def examine_stacking(survey: Survey, planned: Sequence[Interface], mode: Mode) -> Iterator[Finding]:
    stack, targets = Stack(survey.interfaces), Wiring.of(survey.interfaces, list(planned), [], [], mode).targets
    for port in planned:
        if port not in targets:
            fact = f"{port.name} will be served by the ports below it, so that each frame counts once"
            yield Finding("stacking", OK, fact, devices=(port.name,))
    for port in dict.fromkeys([*survey.serving, *targets]):
        if twice := names_of(low for low in stack.below(port) if port in survey.serving and low in survey.serving):
            fact = f"{port.name} and {spell(twice)} below it both run our program, so frames count twice"
            remedy = f"run `recipe-agent unload --force --dev {quote(port.name)}`, or load again"
            yield Finding("stacking", PROBLEM, fact, remedy, (port.name, *twice))
        elif port.kind != "bond" and (lower := names_of(stack.just_below(port))):
            fact = f"{port.name} is above {spell(lower)}, and misses what is routed below or beside it"
            yield Finding("stacking", WARNING, fact, f"give {spell(lower)} in its place", (port.name, *lower))


def examine_foreign_programs(survey: Survey, ports: Sequence[Interface], hook: str) -> Iterator[Finding]:
    for port in ports:
        owner = survey.owner(port)
        if (owner and not owner.is_switch) or (not owner and hook == XDP_HOOK and survey.has_foreign_xdp(port)):
            remedy = "`load` needs " + "--hook tc to work beside it, or " * (not owner) + "--force to replace it"
            yield Finding("program", WARNING, survey.describe(port), remedy, (port.name,))


def examine_remains(survey: Survey) -> Iterator[Finding]:
    for switch in {at.owner: None for at in survey.egress if at.owner not in survey.switches()}:
        fact = f"switch {switch.description['id']} was taken off every port by another tool, so it traces nothing"
        yield Finding("program", WARNING, fact, RELOAD)


def _examine_order(survey: Survey, switch: Installed, places: Sequence[Attachment]) -> Iterator[Finding]:
    for at, rival in survey.overtaken(switch).items():
        fact = f"{rival} runs before ours on {place_of(at)}, and any packet that it takes misses the switch"
        remedy = f"have that tool attach last, or with a higher priority number; then {RELOAD}"
        yield Finding("program", WARNING, fact, remedy, (at.interface.name,))
    for port in (at.interface for at in places if survey.has_foreign_xdp(at.interface)):
        fact = f"{survey.describe(port)}, and any packet that it forwards by itself misses the switch"
        yield Finding("program", WARNING, fact, "that is safe if it only filters", (port.name,))


def examine_switch(survey: Survey, switch: Installed, places: Sequence[Attachment]) -> Iterator[Finding]:
    generic = [at.interface for at in places if at.mode == GENERIC]
    unsure = [port for port in generic if switch.description["wire"] > 2 and not gets_finished_checksums(port)]
    if names := names_of(unsure):
        fact = f"the switch works at the tc hook on {spell(names)}, as XDP cannot be sure of TCP's checksums there"
        yield Finding("program", WARNING, fact, "choose --hook tc, which is as fast there", names)
    for name in names_of(port for port in generic if port not in unsure):
        fact = f"{name} is in the slower generic mode: its driver or its MTU rules out native XDP"
        yield Finding("program", WARNING, fact, "lower its MTU, or choose --hook tc", (name,))
    yield from _examine_order(survey, switch, places)
    stack = Stack(survey.interfaces)
    for port in (at.interface for at in places):
        for device in (port, *stack.routing_above(port)):
            if not switch.ports.knows_mac(port.index, device.mac):
                fact = f"the address of {device.name} is new to the switch, which takes its frames for bridged"
                yield Finding("ports", WARNING, fact, RELOAD, (device.name,))
    covered = {at.interface for at in survey.egress if at.owner is switch}
    for name in names_of(port for port in survey.interfaces if port.carries_ip and port.is_up and port not in covered):
        remedy = "load again, with no `ingress` qdisc there"
        yield Finding("ports", WARNING, f"the switch does not see what leaves by {name}", remedy, (name,))
