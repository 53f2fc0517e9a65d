"""What the kernel says about the switches of a namespace."""

from collections import defaultdict
from dataclasses import dataclass

from recipe_ebpf.counters import Counters
from recipe_ebpf.installed import Installed, PortFlag, running_switch
from recipe_ebpf.interfaces import Interface, list_interfaces
from recipe_ebpf.netns import entered
from recipe_ebpf.syscall import require_root


@dataclass(frozen=True)
class SwitchStatus:
    id: int
    scheme: str
    fingerprint: str
    scope: str
    carrier: str
    protocol: str
    forward: bool
    mtu: int | None
    program_id: int
    devices: dict[str, str]  # Each with its XDP mode.
    edge: list[str]
    egress: list[str]
    redirects_to: list[str]
    counters: Counters


def _status(switch: Installed, devices: list[Interface], everything: list[Interface]) -> SwitchStatus:
    flags = {port.name: switch.port_flags(port.index) for port in everything} if "ports" in switch.maps else {}
    fields = ("id", "scheme", "fingerprint", "scope", "carrier", "protocol", "forward", "mtu")
    redirecting = PortFlag.TAKES_REDIRECT | PortFlag.HELD
    return SwitchStatus(
        **{name: switch.description[name] for name in fields},
        program_id=switch.program.id,
        devices={device.name: str(device.xdp_mode) for device in devices},
        edge=[name for name in flags if PortFlag.EDGE in flags[name]],
        egress=[name for name in flags if PortFlag.EGRESS in flags[name]],
        redirects_to=[name for name in flags if flags[name] & redirecting == PortFlag.TAKES_REDIRECT],
        counters=switch.counters(),
    )


def switch_status(*, netns: str | None = None) -> list[SwitchStatus]:
    """One entry for each `load` that is still in force."""
    require_root()
    with entered(netns):
        everything = list_interfaces()
    by_program: dict[int | None, list[Interface]] = defaultdict(list)
    for interface in everything:
        by_program[interface.program_id].append(interface)
    found = ((running_switch(devices[0]), devices) for devices in by_program.values())
    return [_status(switch, devices, everything) for switch, devices in found if switch]
