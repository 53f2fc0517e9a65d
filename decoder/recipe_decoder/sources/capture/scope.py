"""The code's scope, applied to a capture as the sink applies it to live packets."""

import numpy as np
from numpy.typing import NDArray

from recipe_codes.arrays import Records, Words
from recipe_codes.scope import Scope
from recipe_common.prefixes import Prefix
from recipe_ebpf import wire
from recipe_ebpf.carriers import KINDS

_DECIDED = [kind for kind, (carrier, _) in KINDS.items() if not carrier.is_always_there]


def _within(addresses: Words, prefix: Prefix) -> NDArray[np.bool_]:
    value = np.frombuffer((wire.IPV4_MAPPED + prefix.network_address.packed)[-16:], "<u8")
    mask = np.frombuffer((b"\xff" * 12 + prefix.netmask.packed)[-16:], "<u8")
    return (addresses & mask == value).all(axis=1) & (prefix.version == 4)


def keep_in_scope(records: Records, scope: Scope) -> Records:
    """Where a packet shows whether it is marked, the first switch has decided."""
    if not (scope.src or scope.dst or scope.protocols or scope.ports):
        return records
    keys = np.ascontiguousarray(records["flow"])
    flows = keys.view(wire.FLOW).reshape(-1)
    keep = np.ones(len(records), bool)
    for addresses, prefixes in ((keys[:, 0:2], scope.src), (keys[:, 2:4], scope.dst)):
        if prefixes:
            keep &= np.any([_within(addresses, prefix) for prefix in prefixes], axis=0)
    if scope.protocols:
        keep &= np.isin(flows["proto"], [n for name in scope.protocols for n in wire.PROTOCOL_NUMBERS[name]])
    if scope.ports:
        listed = wire.port_table(scope)
        keep &= listed[flows["sport"]] | listed[flows["dport"]] | (flows["proto"] == wire.ICMP)
    return records[keep | np.isin(records["kind"], _DECIDED)]
