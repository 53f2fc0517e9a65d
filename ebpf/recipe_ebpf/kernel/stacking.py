"""Devices on top of one another: bridges, bonds and VRFs over their ports, VLANs and macvlans over their parents."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from recipe_ebpf.kernel.interfaces import Interface

_Edges = dict[Interface, list[Interface]]


def _reach(edges: _Edges, start: Interface) -> list[Interface]:
    found = (device for near in edges[start] for device in (near, *_reach(edges, near)))
    return list(dict.fromkeys(found))


class Stack:
    def __init__(self, interfaces: Sequence[Interface]) -> None:
        self.interfaces = interfaces
        self._up: _Edges = defaultdict(list)
        self._down: _Edges = defaultdict(list)
        self._members: _Edges = defaultdict(list)
        by_index: dict[int | None, Interface] = {device.index: device for device in interfaces}
        for device in interfaces:
            if master := by_index.get(device.master):
                self._members[master].append(device)
            for upper, lower in ((master, device), (device, by_index.get(device.parent))):
                if upper and lower:
                    self._up[lower].append(upper)
                    self._down[upper].append(lower)

    def above(self, device: Interface) -> list[Interface]:
        return _reach(self._up, device)

    def below(self, device: Interface) -> list[Interface]:
        return _reach(self._down, device)

    def around(self, device: Interface) -> list[Interface]:
        """Itself, those above it, and all that is below any of them."""
        return list(
            dict.fromkeys(one for upper in (device, *self.above(device)) for one in (upper, *self.below(upper)))
        )

    def just_below(self, device: Interface) -> list[Interface]:
        return self._down[device]

    def routing_above(self, device: Interface) -> list[Interface]:
        """Those at whose address the router takes frames. A tap's belong to a guest."""
        return [upper for upper in self.above(device) if upper.kind not in ("macvtap", "ipvtap", "vrf")]

    def with_members(self, devices: Iterable[Interface]) -> list[Interface]:
        """With the ports of each bridge, bond or VRF. A parent is no member: it carries other traffic too."""
        return list(dict.fromkeys(one for device in devices for one in (device, *_reach(self._members, device))))

    def seen_as(self, device: Interface) -> list[Interface]:
        """The devices on which a program that is attached to `device` finds itself."""
        return self.with_members([device]) if device.kind == "bond" else [device]

    def without_overlap(self, devices: Iterable[Interface], below_bridges: bool = False) -> list[Interface]:
        """Devices that see all that `devices` see, but each frame once. Where two overlap, it steps down."""
        chosen = dict.fromkeys(devices)

        def must_step_down(one: Interface) -> bool:
            is_opened = below_bridges and one.kind == "bridge" and bool(self._down[one])
            # Arriving frames pass no hook of a VRF.
            return one.kind == "vrf" or is_opened or any(low in chosen for low in self.below(one))

        while upper := next(filter(must_step_down, chosen), None):
            del chosen[upper]
            chosen |= dict.fromkeys(self._down[upper])
        return list(chosen)
