"""Loading and unloading a switch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from recipe_codes.errors import RecipeError, UsageError
from recipe_ebpf.attach import attach, describe_program, detach
from recipe_ebpf.installed import Installed, PortFlag, running_switch
from recipe_ebpf.interfaces import Interface, list_interfaces, select
from recipe_ebpf.netns import entered
from recipe_ebpf.redirect import redirect_targets
from recipe_ebpf.settings import Mode
from recipe_ebpf.syscall import require_root

if TYPE_CHECKING:
    from recipe_codes.code import Code


def _refuse_strangers(interfaces: Sequence[Interface], verb: str) -> None:
    for interface in interfaces:
        if interface.program_id and not running_switch(interface):
            raise RecipeError(f"{describe_program(interface)}, which is not a switch; add --force to {verb} it")


def _superseded(targets: Sequence[Interface], everything: Sequence[Interface]) -> Installed | None:
    """A switch that will be left on no interface."""
    staying = {interface.program_id for interface in everything if interface not in targets}
    leaving = (running_switch(target) for target in targets if target.program_id not in staying)
    return next(filter(None, leaving), None)


def _open_redirects(switch: Installed, interfaces: Sequence[Interface]) -> None:
    capable = redirect_targets(interfaces)
    for port in interfaces:
        if port.is_ethernet and port.master is None:
            switch.flag_port(port.index, port.mac, PortFlag.TAKES_REDIRECT, port.index in capable)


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

    An option that arrives on an `edge` device is not trusted. A packet routed out of an `egress` device
    is reported here and loses its option. Returns each device's XDP mode, "native" or "generic".
    """
    from recipe_ebpf.programs import load_switch_program

    mode = mode or Mode()
    code.split_id(switch_id)
    if not devices:
        raise UsageError("no interface is given; name each one on which traffic arrives")
    if outside := set(edge) - set(devices):
        raise UsageError(f"the edge port {min(outside)} would go unguarded; list it among the devices too")
    if edge and mode.carrier != "option":
        raise UsageError("edge ports guard the option, and ipid has none; use carrier option or leave them out")
    require_root()
    with entered(netns):
        everything = list_interfaces()
        targets = select(everything, devices)
        roles = {PortFlag.EDGE: select(everything, edge), PortFlag.EGRESS: select(everything, egress)}
        if not force:
            _refuse_strangers(targets, "replace")
        switch = load_switch_program(
            code,
            switch_id,
            mode,
            has_edge=bool(edge),
            has_egress=bool(egress),
            previous=_superseded(targets, everything),
        )
        for role, ports in roles.items():
            for port in ports:
                switch.flag_port(port.index, port.mac, role, True)
        if mode.forward:
            _open_redirects(switch, everything)  # Before, so that a reload keeps to the fast path.
        modes = attach(switch.program, targets)
        if mode.forward and any(not target.peer and not target.program_id for target in targets):
            _open_redirects(switch, list_interfaces())  # Many cards can take one only now.
        return modes


def unload_switch(devices: Sequence[str] | None = None, *, netns: str | None = None, force: bool = False) -> list[str]:
    """Take the switch off `devices` (default: wherever it is). Returns those that had a program."""
    require_root()
    with entered(netns):
        everything = list_interfaces()
        named = filter(running_switch, everything) if devices is None else select(everything, devices)
        targets = [interface for interface in named if interface.program_id]
        if not force:
            _refuse_strangers(targets, "remove")
        detach(targets)
        return [target.name for target in targets]
