"""How a switch is to work, apart from its code and ID."""

from dataclasses import dataclass

from recipe_common.errors import UsageError
from recipe_ebpf.carriers import CARRIERS, Carrier

PROTOCOLS = ("t", "d")
XDP_HOOK, TC_HOOK = HOOKS = ("xdp", "tc")
MAX_MTU = 65_535


@dataclass(frozen=True)
class Mode:
    """`mtu` caps the size of a packet with the option in, below what the route allows."""

    carrier: str = "ipid"
    protocol: str = "t"
    forward: bool = False
    mtu: int | None = None
    hook: str = XDP_HOOK

    def __post_init__(self) -> None:
        if self.hook not in HOOKS:
            raise UsageError(f"unknown hook {self.hook!r}; choose xdp or tc")
        if self.forward and self.hook == TC_HOOK:
            raise UsageError("only XDP can forward ahead of the kernel; use hook xdp, or leave forward out")
        if self.carrier not in CARRIERS:
            raise UsageError(f"unknown carrier {self.carrier!r}; choose {' or '.join(CARRIERS)}")
        if self.protocol not in PROTOCOLS:
            raise UsageError(f"unknown protocol {self.protocol!r}; choose t or d")
        if self.protocol not in self.traits.kinds:
            raise UsageError(f"RECIPE-d carries a degree, for which {self.carrier} has no room; use carrier option")
        if self.mtu is not None and not self.traits.grows_packets:
            raise UsageError(f"the {self.carrier} carrier adds no bytes, so an MTU means nothing to it; leave it out")
        if self.mtu is not None and not 68 <= self.mtu <= MAX_MTU:
            raise UsageError(f"an MTU of {self.mtu} is out of range; choose from 68 to {MAX_MTU}")

    @property
    def traits(self) -> Carrier:
        """Of the carrier."""
        return CARRIERS[self.carrier]

    def check_scheme(self, scheme: str) -> None:
        if scheme == "rs" and self.protocol == "d":
            raise UsageError("an rs code has no APA, so it cannot run as RECIPE-d; use protocol t")
