"""What the kernel says about the switches of a namespace."""

from dataclasses import dataclass, field

from recipe_ebpf.counters import Counters
from recipe_ebpf.installed import Attachment, Installed, Survey
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.kernel.syscall import require_root
from recipe_ebpf.ports import PortFlag
from recipe_ebpf.precedence import place_of
from recipe_ebpf.settings import XDP_HOOK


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
    devices: dict[str, str]  # Each with its mode: "native", "generic" or "tc".
    edge: list[str]
    egress: list[str]
    redirects_to: list[str]
    counters: Counters
    hook: str = XDP_HOOK
    wire: int = 1
    overtaken: list[str] = field(default_factory=list)  # Where another tool's tc program runs before ours.


def _status(switch: Installed, places: list[Attachment], survey: Survey) -> SwitchStatus:
    flags = {port.name: switch.ports[port.index].flags for port in survey.interfaces}
    fields = ("id", "scheme", "fingerprint", "scope", "carrier", "protocol", "forward", "mtu", "hook", "wire")
    redirecting = PortFlag.TAKES_REDIRECT | PortFlag.HELD
    redirects = any(PortFlag.MAY_REDIRECT in flags[at.interface.name] for at in places)
    return SwitchStatus(
        **{name: switch.description[name] for name in fields},
        program_id=places[0].program.id,
        devices={at.interface.name: at.mode for at in places},
        edge=[name for name in flags if PortFlag.EDGE in flags[name]],
        egress=[name for name in flags if PortFlag.EGRESS in flags[name]],
        redirects_to=[name for name in flags if redirects and flags[name] & redirecting == PortFlag.TAKES_REDIRECT],
        counters=switch.counters(),
        overtaken=list(map(place_of, survey.overtaken(switch))),
    )


def switch_status(*, netns: str | None = None) -> list[SwitchStatus]:
    """One entry for each `load` that is still in force."""
    require_root()
    with entered(netns):
        survey = Survey()
    return [_status(switch, places, survey) for switch, places in survey.switches().items()]
