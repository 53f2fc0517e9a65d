"""Packets that reach a veth without meeting its XDP program, as when the host redirects them into a container."""

from collections.abc import Sequence

from recipe_ebpf.installed import Installed
from recipe_ebpf.kernel.interfaces import Interface, received_packets


class Bypassing:
    """The ports' own count of packets, less the sink's. Call it from inside the namespace."""

    def __init__(self, sink: Installed, ports: Sequence[Interface]) -> None:
        self._sink, self._ports, self.count = sink, ports, 0
        # In this order and then the other, so that a packet that arrives meanwhile is never taken for one.
        self._at_start = -self._seen() + sum(map(received_packets, ports))

    def _seen(self) -> int:
        counters = self._sink.counters()
        return sum(counters["reported"].values()) + sum(counters["untraced"].values())

    def stop(self) -> None:
        self._ports = ()

    def compare(self) -> None:
        self.count = max(self.count, sum(map(received_packets, self._ports)) - self._seen() - self._at_start)
