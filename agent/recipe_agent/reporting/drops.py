"""What a router has dropped since its last report."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from recipe_agent.reporting.links import Side
from recipe_agent.reporting.marks import dropped_flow
from recipe_agent.reporting.reasons import reason_for
from recipe_ebpf import records
from recipe_ebpf.drop_watch import DropWatch
from recipe_ebpf.installed import Installed
from recipe_ebpf.kernel.interfaces import Interface
from recipe_ebpf.kernel.stacking import Stack
from recipe_ebpf.ports import PortFlag
from recipe_ebpf.programs import SwitchBuild
from recipe_events.reports import MOST_DROPS, DroppedFlow, Drops

_MOST_FLOWS = 8  # Of one kind of drop.
_BEFORE_FORWARDING = ("no_route", "too_big", "ttl_expired", "loop")  # The kernel has not lowered the TTL yet.
_ON_THE_WAY_OUT = ("QDISC_", "TC_EGRESS", "NEIGH_")


def _rest(packets: int, arrived: int) -> Drops:
    return Drops("other", "TOO_MANY_KINDS", "", "", "", packets, max(arrived, packets), 0, False, False, [])


def _joined(one: Drops, other: Drops) -> Drops:
    flows = [*one.flows, *other.flows][:_MOST_FLOWS]
    return replace(one, packets=one.packets + other.packets, ticks=max(one.ticks, other.ticks), flows=flows)


class DropCounts:
    """Making one raises if the kernel cannot tell."""

    def __init__(self, build: SwitchBuild, switch: Installed) -> None:
        self._watch, self._code, self._switch = DropWatch(build, switch), build.code, switch
        self._before: dict[bytes, tuple[int, int]] = {}  # Packets and ticks.
        self._missed = self._period = 0

    def _flows(self, samples: bytes, reason: str, is_leaving: bool) -> Iterator[DroppedFlow]:
        for at in range(0, len(samples), records.DROPPED.size):
            sample = records.DROPPED.unpack(samples[at : at + records.DROPPED.size])
            if sample["period"] >= max(self._period, 1):
                has_lost_ttl = is_leaving or (sample["is_routed"] and reason not in _BEFORE_FORWARDING)
                yield dropped_flow(self._code, sample, has_lost_ttl)

    def _describe(self, kind: dict[str, int], count: dict[str, Any], names: dict[int, str]) -> Drops:
        kernel_reason = self._watch.reasons.get(kind["reason"], f"REASON_{kind['reason']}")
        function = count["function"].partition(b"\0")[0].decode(errors="replace").partition(" ")[0].partition(".")[0]
        reason, arrived_on = reason_for(kernel_reason, function, kind["signs"]), kind["arrived_on"]
        is_leaving = kernel_reason.startswith(_ON_THE_WAY_OUT) or (reason == "queue" and kernel_reason != "CPU_BACKLOG")
        if not arrived_on and not is_leaving:
            arrived_on = kind["device"]
        telling = records.DROP_REPEATED if reason == "too_big" else records.DROP_USED_TO_PASS
        is_at_edge = PortFlag.EDGE in self._switch.ports[arrived_on].flags
        return Drops(
            reason,
            kernel_reason,
            function,
            port=names.get(arrived_on, ""),
            out_port=names.get(kind["device"], "") * is_leaving,
            packets=0,
            among=0,
            ticks=0,
            is_unusual=bool(kind["signs"] & telling),
            is_first_hop=is_at_edge or bool(kind["signs"] & records.DROP_FROM_SENDER),
            flows=list(self._flows(count["samples"], reason, is_leaving)),
        )

    def _new_drops(self, names: dict[int, str]) -> list[Drops]:
        found: dict[tuple[object, ...], Drops] = {}
        before, self._before = self._before, {}
        for kind, count in self._watch.read().items():
            packets, ticks = before.get(kind, (0, 0))
            if count["packets"] == packets:
                self._watch.forget(kind)
                continue
            self._before[kind] = count["packets"], count["ticks"]
            one = self._describe(records.DROP_KIND.unpack(kind), count, names)
            key = one.reason, one.kernel_reason, one.function, one.port, one.out_port, one.is_unusual, one.is_first_hop
            one = replace(one, packets=count["packets"] - packets, ticks=(count["ticks"] - ticks) % 2**32)
            found[key] = _joined(found[key], one) if key in found else one
        return sorted(found.values(), key=lambda one: (not one.is_unusual, -one.packets))

    def take(
        self, interfaces: list[Interface], by_side: Counter[Side], period: int
    ) -> tuple[list[Drops], Counter[Side]]:
        """Also those that fell between the counts at a link's two ends. `period` is the one that has just begun."""
        stack, by_name = Stack(interfaces), {port.name: port for port in interfaces}
        arrived = sum(packets for (_, is_sent), packets in by_side.items() if not is_sent)
        found, between_counts = [], Counter[Side]()
        for one in self._new_drops({port.index: port.name for port in interfaces}):
            port, among = by_name.get(one.out_port or one.port), arrived
            if port and (one.reason == "queue" or one.kernel_reason == "TC_EGRESS"):
                sides = [(device.index, bool(one.out_port)) for device in stack.around(port)]
                between_counts.update(dict.fromkeys(sides, one.packets))
                among = sum(map(by_side.__getitem__, sides))
            found.append(replace(one, among=max(among, one.packets)))
        missed, self._period = self._watch.missed(), period
        rest, self._missed = missed - self._missed + sum(one.packets for one in found[MOST_DROPS - 1 :]), missed
        return found[: MOST_DROPS - 1] + [_rest(rest, arrived)] * bool(rest), between_counts
