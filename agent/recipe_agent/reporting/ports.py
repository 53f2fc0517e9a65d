"""A switch's ports, and whether the counts of each can be trusted."""

import secrets
from collections import defaultdict
from collections.abc import Collection

from recipe_agent.follower import Follower
from recipe_ebpf.kernel import routes, tc
from recipe_ebpf.kernel.interfaces import Interface, list_interfaces
from recipe_ebpf.kernel.stacking import Stack
from recipe_events.reports import MOST_PORTS, Port

_MOST_ADDRESSES = _MOST_NEIGHBOURS = 8  # Of a port.
_LOOPBACK, _ETHERNET_BYTES = 1, 14


def _blindness(port: Interface, stack: Stack, blind: dict[Interface, str]) -> str:
    """Why what arrives for the port may go uncounted. The switch may be on it, below it, or on its master."""
    if port in blind:
        return blind[port]
    if (master := next((upper for upper in stack.above(port) if upper.index == port.master), None)) in blind:
        return blind[master]
    reasons = [_blindness(low, stack, blind) for low in stack.just_below(port)] or ["not_traced"]
    return next(filter(None, reasons), "")


def _packets_in(backlog: routes.Backlog, port: Interface) -> int:
    """The kernel counts a merged packet once, so its bytes say more."""
    return max(backlog.packets, -(-backlog.size // (port.mtu + _ETHERNET_BYTES)))


class PortWatch:
    """Links are known by their MAC addresses, so all devices that share one share an epoch."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._states: dict[bytes, object] = {}
        self._carrier_losses: dict[int, int] = {}
        self.interfaces: list[Interface] = []
        self.epochs: dict[bytes, int] = {}  # This and the next two are by address.
        self.downs: dict[bytes, int] = {}
        self._blind: dict[bytes, str] = {}
        self.look()

    def look(self) -> None:
        """An address gets epoch 0 if anything has happened since the last look that could hide packets."""
        self.interfaces, losses = [port for port in list_interfaces() if port.carries_ip], routes.carrier_losses()
        stack, follower, sharing = Stack(self.interfaces), self._follower, defaultdict(list)
        for port in self.interfaces:
            if port.is_ethernet and (port.is_up or not port.parent):  # A VRRP backup keeps its address, but down.
                sharing[port.mac].append(port)
        states, epochs = dict[bytes, object](), dict[bytes, int]()
        self._blind, self.downs = {}, {}
        for mac, ports in sharing.items():
            self._blind[mac] = next(filter(None, (_blindness(port, stack, follower.blind) for port in ports)), "")
            devices = dict.fromkeys(one for port in ports for one in (port, *stack.below(port)))
            states[mac] = (
                self._blind[mac],
                [(one, losses.get(one.index), follower.interruptions[one.index], tc.revisions(one)) for one in devices],
            )
            is_steady = self._states.get(mac) == states[mac]
            epochs[mac] = self.epochs.get(mac) or secrets.randbelow(2**32 - 1) + 1 if is_steady else 0
            now = [(losses.get(one.index, 0), one.index) for one in devices]
            self.downs[mac] = max(count - self._carrier_losses.get(index, count) for count, index in now)
        self._states, self.epochs, self._carrier_losses = states, epochs, losses

    def start_anew(self) -> None:
        self._states = {}

    def hears(self, mac: bytes) -> bool:
        return self._blind.get(mac) == ""

    def describe(self, full: Collection[int]) -> list[Port]:
        """`full` are the indexes of those with too many neighbours. The devices that route come first."""
        addresses, neighbours, stack = routes.addresses(), routes.neighbour_macs(), Stack(self.interfaces)
        backlogs = routes.backlogs()
        ranked = sorted(self.interfaces, key=lambda port: (port.master is not None, port.index not in addresses))
        ports = [Port("lo", 0, addresses[_LOOPBACK][:_MOST_ADDRESSES], [], 0, "", False)] * (_LOOPBACK in addresses)
        for port in ranked[: MOST_PORTS - 1]:
            mac, is_full = (
                port.mac * (port.mac in self.epochs),
                any(one.index in full for one in (port, *stack.below(port))),
            )
            known = list(map(int.from_bytes, sorted(neighbours[port.index])[:_MOST_NEIGHBOURS]))
            blind = self._blind.get(mac, "") if port.is_ethernet else "no_ethernet"
            own = addresses[port.index][:_MOST_ADDRESSES]
            queued = sum(_packets_in(backlogs[one.index], one) for one in (port, *stack.below(port))) or None
            epoch = self.epochs.get(mac, 0)
            ports.append(Port(port.name, int.from_bytes(mac), own, known, epoch, blind, is_full, queued))
        return ports
