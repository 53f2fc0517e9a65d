"""Putting a program on several interfaces, or taking it off: all of them or none."""

import errno
import os
from collections.abc import Sequence
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_SETLINK
from pyroute2.netlink.rtnl.ifinfmsg import ifinfmsg

from recipe_codes.errors import RecipeError
from recipe_ebpf import netlink
from recipe_ebpf.interfaces import GENERIC, NATIVE, OFFLOADED, Interface, list_interfaces
from recipe_ebpf.redirect import tell_senders
from recipe_ebpf.syscall import Program

_MODE_FLAGS = {GENERIC: 2, NATIVE: 4, OFFLOADED: 8}
_ONLY_IF_EXPECTED = 16  # XDP_FLAGS_REPLACE
_NATIVE_REFUSED = (errno.EOPNOTSUPP, errno.ERANGE, errno.EINVAL, errno.ENOSPC, errno.ENOMEM)


class _Swap(NamedTuple):
    """Fails unless `old` is still what the interface runs, so a racing program is never lost."""

    interface: Interface
    mode: str
    old: Program | None
    new: Program | None

    def message(self) -> bytes:
        attributes = [
            ("IFLA_XDP_FD", self.new.fd if self.new else -1),
            ("IFLA_XDP_EXPECTED_FD", self.old.fd if self.old else -1),
            ("IFLA_XDP_FLAGS", _MODE_FLAGS[self.mode] | _ONLY_IF_EXPECTED),
        ]
        xdp = [("IFLA_XDP", {"attrs": attributes})]
        return netlink.encode(ifinfmsg, RTM_SETLINK, attrs=xdp, index=self.interface.index)


def _send(swaps: Sequence[_Swap]) -> list[int]:
    return netlink.send([swap.message() for swap in swaps])


def _roll_back(swaps: Sequence[_Swap]) -> None:
    now = {interface.index: interface for interface in list_interfaces()}
    undo = []
    for swap in swaps:
        current = now.get(swap.interface.index)
        if current and current.program_id == (swap.new.id if swap.new else None):
            undo.append(_Swap(current, current.xdp_mode or swap.mode, swap.new, swap.old))
    _send(undo)


def _apply(interfaces: Sequence[Interface], new: Program | None) -> list[_Swap]:
    # A replacement keeps the mode: changing it would leave a gap without any program.
    swaps = [
        _Swap(port, port.xdp_mode or NATIVE, Program.open(port.program_id) if port.program_id else None, new)
        for port in interfaces
    ]
    try:
        results = list(zip(swaps, _send(swaps), strict=True))
        refused = [swap for swap, error in results if error in _NATIVE_REFUSED and swap.old is None]
        retries = [swap._replace(mode=GENERIC) for swap in refused]
        results = [result for result in results if result[0] not in refused]
        results += zip(retries, _send(retries), strict=True)
        for swap, error in results:
            if error:
                raise RecipeError(_explain(swap.interface, error))
    except BaseException:
        _roll_back(swaps)
        raise
    return [swap for swap, _ in results]


def _explain(interface: Interface, error: int) -> str:
    remedy = {
        errno.EEXIST: "another XDP program is on it or on a device above it; remove that, or try again",
        errno.EBUSY: "a running process holds the XDP program on it; stop that process",
    }.get(error, "`ip -d link show` and the kernel log may say why")
    return f"cannot change {interface.name} ({os.strerror(error)}), so nothing was changed: {remedy}"


def attach(program: Program, interfaces: Sequence[Interface]) -> dict[str, str]:
    """Replace whatever `interfaces` ran when they were listed. Returns each one's XDP mode."""
    done = _apply(interfaces, program)
    for swap in done:
        if swap.interface.peer and swap.mode == NATIVE and swap.old is None:
            tell_senders(swap.interface, takes_redirect=True)
    return {swap.interface.name: swap.mode for swap in done}


def detach(interfaces: Sequence[Interface]) -> None:
    for interface in interfaces:
        tell_senders(interface, takes_redirect=False)
    _apply(interfaces, None)


def describe_program(interface: Interface) -> str:
    name = Program.open(interface.program_id or 0).name or "without a name"
    return f"{interface.name} runs the XDP program {name} (ID {interface.program_id})"
