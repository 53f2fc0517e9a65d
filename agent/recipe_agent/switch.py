"""Loading and unloading a switch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from recipe_agent.wiring import Wiring
from recipe_common.errors import RecipeError, UsageError
from recipe_ebpf.attach import attach, changing, check_alone, detach
from recipe_ebpf.installed import Installed, Survey
from recipe_ebpf.kernel.interfaces import Interface, list_interfaces, select
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.stacking import Stack
from recipe_ebpf.kernel.syscall import require_root
from recipe_ebpf.ports import Port, PortFlag
from recipe_ebpf.redirect import could_take_redirects, redirect_targets
from recipe_ebpf.settings import XDP_HOOK, Mode

if TYPE_CHECKING:
    from recipe_codes.code import Code
    from recipe_ebpf.programs import Load, SwitchBuild


def _refuse_others(survey: Survey, interfaces: Sequence[Interface], verb: str, hook: str) -> None:
    """At the tc hook, another tool's XDP program is not in the way."""
    for interface in interfaces:
        owner, is_blocked = survey.owner(interface), hook == XDP_HOOK and survey.has_foreign_xdp(interface)
        if is_blocked or (owner and not owner.is_switch):
            beside = "use --hook tc to work beside it, or " * (is_blocked and verb == "replace")
            raise RecipeError(f"{survey.describe(interface)}, which is not a switch; {beside}add --force to {verb} it")


def _superseded(survey: Survey, taken: Sequence[Interface]) -> Installed | None:
    """A switch that will be left on no interface."""
    leaving = (switch for switch, places in survey.switches().items() if all(at.interface in taken for at in places))
    return next(leaving, None)


def _with_redirects(ports: dict[Interface, Port], survey: Survey) -> dict[Interface, Port]:
    from recipe_agent.bypass import find_obstacles

    obstacles, capable = find_obstacles(survey), redirect_targets(ports)
    lanes = {port: lane for lane, port in enumerate(filter(could_take_redirects, ports), 1)}
    found = {}
    for port, entry in ports.items():
        flags = {
            PortFlag.MAY_REDIRECT: not obstacles.blocks_arrivals(port),
            PortFlag.CHECKSUM_UNSURE: port.kind is not None,
            PortFlag.TAKES_REDIRECT: port.index in capable,
            PortFlag.HELD: port in obstacles.leaving,
        }
        added = sum(flag for flag in flags if flags[flag])
        found[port] = entry._replace(flags=entry.flags | added, lane=lanes.get(port, 0))
    return found


def prepare_switch(
    build: "SwitchBuild", switch_id: int, wiring: Wiring, survey: Survey, previous: Installed | None
) -> "Load":
    """A switch that knows its ports, but is on none yet."""
    from recipe_ebpf.programs import new_switch

    ports, upper_macs = wiring.ports(grows_packets=build.mode.carrier == "option"), wiring.upper_macs()
    if build.mode.forward:
        ports = _with_redirects(ports, survey)
    lanes = {entry.lane: port.index for port, entry in ports.items() if entry.lane}
    load = new_switch(
        build, switch_id, previous=previous, beside=survey.loads, upper_macs=len(upper_macs), lanes=len(lanes)
    )
    for port, entry in ports.items():
        load.installed.ports[port.index] = entry
    for index, mac in upper_macs:
        load.installed.ports.add_upper_mac(index, mac)
    if lanes:
        load.open_lanes(lanes)
    return load


def _check_request(code: "Code", switch_id: int, devices: Sequence[str], mode: Mode, edge: Sequence[str]) -> None:
    code.split_id(switch_id)
    if not devices:
        raise UsageError("no interface is given; name each one on which traffic arrives")
    if outside := set(edge) - set(devices):
        raise UsageError(f"the edge port {min(outside)} would go unguarded; list it among the devices too")
    if edge and mode.carrier != "option" and code.wire == 1:
        raise UsageError("on wire 1, ipid has no use for edge ports; use carrier option or wire 2, or leave them out")


def load_switch(
    code: "Code",
    switch_id: int,
    devices: Sequence[str],
    mode: Mode | None = None,
    *,
    netns: str | None = None,
    edge: Sequence[str] = (),
    egress: Sequence[str] = (),
    force: bool = False,
) -> dict[str, str]:
    """Encode packets that arrive on `devices`: on all of them, or after an error on none.

    Paths start afresh on an `edge` device. A packet routed out of an `egress` device is reported here and loses
    its option. Of two devices that are stacked, the upper one is replaced by the ports below it.
    Returns the mode of each device that got the program: "native", "generic" or "tc".
    """
    from recipe_ebpf.programs import SwitchBuild

    mode = mode or Mode()
    _check_request(code, switch_id, devices, mode, edge)
    build = SwitchBuild(code, mode, bool(edge), bool(egress))
    require_root()
    with entered(netns):
        select(list_interfaces(), [*devices, *egress])  # A wrong name should not wait for the compiler.
        build.compile()
        with changing() as survey:
            wiring = Wiring.plan(survey.interfaces, devices, edge, egress)
            vacate = [port for port in wiring.listed if port not in wiring.targets and port in survey.serving]
            taken = [*wiring.targets, *vacate]
            if not force:
                _refuse_others(survey, taken, "replace", mode.hook)
            check_alone(taken, survey)
            load = prepare_switch(build, switch_id, wiring, survey, _superseded(survey, taken))
            needs_egress = [*wiring.egress, *(wiring.listed if mode.carrier == "option" else ())]
            modes = attach(
                load, survey, wiring.targets, tc_only=wiring.second_looks, vacate=vacate, needs_egress=needs_egress
            )
            if mode.forward and any(not target.peer and not target.program_id for target in wiring.targets):
                for index in redirect_targets(list_interfaces()):  # Many cards can take one only now.
                    if load.installed.ports[index].lane:
                        load.installed.ports.set_flag(index, PortFlag.TAKES_REDIRECT, True)
            return modes


def unload_switch(devices: Sequence[str] | None = None, *, netns: str | None = None, force: bool = False) -> list[str]:
    """Take the switch off `devices` (default: wherever it is). Returns those that had a program."""
    require_root()
    with entered(netns), changing() as survey:
        switched = [at.interface for places in survey.switches().values() for at in places]
        named = switched if devices is None else select(survey.interfaces, devices)
        others = [
            port for port in named if port not in switched and (survey.owner(port) or survey.has_foreign_xdp(port))
        ]
        if not force:
            _refuse_others(survey, others, "remove", XDP_HOOK)
        # A bridge that was loaded beside one of its ports has the program on its ports.
        reach = Stack(survey.interfaces).with_members(named)
        targets = [port for port in reach if port in switched or port in others]
        detach(survey, targets)
        return [target.name for target in targets]
