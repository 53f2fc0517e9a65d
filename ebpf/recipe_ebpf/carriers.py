"""The carriers: where in a packet the mark travels. Code asks for a property, and never for a carrier by its name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields


@dataclass(frozen=True, eq=False)
class Carrier:
    """No property has a default, so a new carrier must state each. Its C code is in c/carriers/NAME."""

    name: str
    kinds: Mapping[str, int]  # For each protocol that it has room for, a number that is part of the wire format.
    most_hops: int | None  # If it counts to fewer than a code can cover.
    reads_ipv6: bool
    grows_packets: bool  # So MTUs matter.
    is_lifted: bool  # It comes off as a packet arrives, and the egress program puts it back.
    counts_own_hops: bool  # Otherwise the TTL does, or with rs from wire 2 on nothing.
    is_always_there: bool  # An unmarked packet has some value there too, so its mark may be noise.
    is_in_ip_id: bool
    is_in_tcp: bool  # Wire 3 uses it for what it can, beside the carrier that a switch is given.

    def defines(self) -> dict[str, object]:
        flags = (one.name for one in fields(self) if one.type is bool)
        return {"CARRIER": self.name} | {f"CARRIER_{name.upper()}": int(getattr(self, name)) for name in flags}


IPID = Carrier(
    "ipid",
    kinds={"t": 0},
    most_hops=126,  # From TTL 255 down to 129; at 128 the count would start again.
    reads_ipv6=False,
    grows_packets=False,
    is_lifted=False,
    counts_own_hops=False,
    is_always_there=True,
    is_in_ip_id=True,
    is_in_tcp=False,
)
OPTION = Carrier(
    "option",
    kinds={"t": 1, "d": 2},
    most_hops=None,
    reads_ipv6=True,
    grows_packets=True,
    is_lifted=True,
    counts_own_hops=True,
    is_always_there=False,
    is_in_ip_id=False,
    is_in_tcp=False,
)
URGENT = Carrier(
    "urgent",
    kinds={"t": 3},
    most_hops=IPID.most_hops,
    reads_ipv6=True,
    grows_packets=False,
    is_lifted=False,
    counts_own_hops=False,
    is_always_there=False,
    is_in_ip_id=False,
    is_in_tcp=True,
)
CARRIERS = {carrier.name: carrier for carrier in (IPID, OPTION, URGENT)}
# The carrier and the protocol of each kind of mark.
KINDS = dict(sorted((kind, (one, protocol)) for one in CARRIERS.values() for protocol, kind in one.kinds.items()))


def choices() -> list[str]:
    """The names that a switch can be given."""
    return [name for name, carrier in CARRIERS.items() if not carrier.is_in_tcp]


def kinds_where(holds: Callable[[Carrier], bool]) -> int:
    """A bit for each kind of mark, for C and for compiled Python."""
    return sum(1 << kind for kind, (carrier, _) in KINDS.items() if holds(carrier))


def kind_defines() -> dict[str, object]:
    numbers = {
        f"KIND_{carrier.name}{f'_{protocol}' * (len(carrier.kinds) > 1)}".upper(): kind
        for kind, (carrier, protocol) in KINDS.items()
    }
    return {**numbers, "CARRIERS": len(CARRIERS), "KINDS_ALWAYS_THERE": kinds_where(lambda one: one.is_always_there)}
