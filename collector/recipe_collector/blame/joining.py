"""One row for each fault, however many sources have seen it. What is witnessed overrules what is inferred."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import TYPE_CHECKING

from recipe_collector.blame.drop_faults import DropFaults
from recipe_collector.blame.faults import Fault
from recipe_collector.blame.link_faults import LinkFaults
from recipe_collector.questions.conditions import in_range, on_path, where
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.network import Network
from recipe_collector.questions.witnessed import span_of
from recipe_collector.store.engines import Engine
from recipe_collector.store.schema import table

if TYPE_CHECKING:
    from recipe_collector.blame.findings import Finding

_LEAST_LINKS, _LINKS_SHARE, _SAME_RATE = (
    3,
    0.75,
    3,
)  # A switch is to blame if so many of its links lose within a factor.
_COUNTED_SHARE = 0.75  # Of the time of an inferred fault, for the counts to overrule it.
_LOOKED_UP = 8  # The faults for which TCP's events are searched for hurt flows.


def _at_once(one: Fault, other: Fault) -> bool:
    return one.overlaps(other.since, other.until)


def _absorb(kept: Fault, other: Fault) -> None:
    kept.since, kept.until = min(kept.since, other.since), max(kept.until, other.until)
    kept.lost, kept.sent, kept.has_ended = (
        kept.lost + other.lost,
        kept.sent + other.sent,
        kept.has_ended and other.has_ended,
    )
    kept.lately = kept.lately[0] + other.lately[0], kept.lately[1] + other.lately[1]
    kept.add_hurt(other.hurt)


def _join_loops(faults: list[Fault]) -> list[Fault]:
    """Packets that entered a loop at different distances expire at different switches of it."""
    kept: list[Fault] = []
    for fault in faults:
        targets = {flow["dst"] for flow in fault.hurt}
        for loop in (one for one in kept if one.kind == fault.kind == "loop" and _at_once(one, fault)):
            if set(loop.switches) == set(fault.switches) or not targets.isdisjoint(flow["dst"] for flow in loop.hurt):
                _absorb(loop, fault)
                loop.alike += [fault.switches] * (set(loop.switches) != set(fault.switches))
                break
        else:
            kept.append(fault)
    return kept


def _is_on(fault: Fault, link: Fault) -> bool:
    if len(fault.switches) == 2:
        return set(fault.switches) == set(link.switches) and (
            not link.ports or not fault.ports or set(fault.ports) == set(link.ports)
        )
    return bool(fault.ports) and (fault.switches[0], fault.ports[0]) in zip(link.switches, link.ports, strict=False)


def join_flaps(faults: list[Fault]) -> list[Fault]:
    """A flapping link loses packets at each turn, in both directions."""
    kept: list[Fault] = []
    for fault in sorted(faults, key=lambda one: one.kind != "flapping"):
        flap = next(
            (one for one in kept if one.kind == "flapping" and _at_once(one, fault) and _is_on(fault, one)), None
        )
        if not flap:
            kept.append(fault)
            continue
        if not flap.ports and len(fault.ports) == 2:
            flap.ports = fault.ports[:: 1 if fault.switches == flap.switches else -1]
        if fault.kind == "flapping" or fault.since >= flap.since - flap.interval:
            _absorb(flap, fault)
            flap.facts["times"] = max(flap.facts["times"], fault.facts.get("times", 0))
        else:
            kept.append(fault)
    return kept


class Witnesses:
    """For one question."""

    def __init__(self, engine: Engine, network: Network, filters: Filters) -> None:
        self._engine, self._network, span = engine, network, span_of(network, filters)
        self._agents = {agent.about.id: agent for agent in network.agents()}
        self._links = LinkFaults(engine, *span, {switch: agent.seen for switch, agent in self._agents.items()})
        self._drops = DropFaults(engine, network, *span)

    @property
    def is_cut(self) -> bool:
        return self._links.is_cut or self._drops.is_cut

    def _join_links_of_a_switch(self, faults: list[Fault]) -> list[Fault]:
        by_switch, gone = defaultdict(list), list[Fault]()
        for fault in faults:
            if fault.kind in ("loss", "black_hole") and fault.sent:
                by_switch[fault.kind, fault.switches[0]].append(fault)
        for (_, switch), own in by_switch.items():
            latest, rate = max(own, key=lambda one: one.until), median(one.lost / one.sent for one in own)
            own = [
                one for one in own if _at_once(one, latest) and 1 / _SAME_RATE < one.lost / one.sent / rate < _SAME_RATE
            ]
            links = (
                len(self._network.pairing.links.outgoing.get(self._agents[switch], ())) if switch in self._agents else 0
            )
            if links and len(own) >= max(_LEAST_LINKS, _LINKS_SHARE * links):
                faults = [
                    *faults,
                    whole := replace(own[0], switches=(switch,), ports=(), remarks=["All its links do so."]),
                ]
                for other in own[1:]:
                    _absorb(whole, other)
                gone += own
        return [fault for fault in faults if not any(fault is one for one in gone)]

    def _add_hurt(self, fault: Fault) -> None:
        """Those that a decoder has seen lose packets go in front of those that merely crossed the link."""
        conditions = *in_range(fault.since, fault.until + fault.interval), *on_path("path", (), fault.switches)
        source = f"FROM {table(self._engine, 'traffic')} PREWHERE lost > 0 {where(*conditions)}"
        rows = self._engine.query(f"SELECT hurt {source} ORDER BY lost DESC LIMIT 10")
        named = [flow for row in rows for flow in json.loads(row["hurt"] or "[]")]
        crossing, fault.hurt = fault.hurt, []
        fault.add_hurt(
            [{key: flow[key] for key in ("src", "dst", "sport", "dport")} | {"proto": "tcp"} for flow in named]
        )
        fault.add_hurt(crossing if fault.kind == "black_hole" or not named else [])

    def faults(self) -> list[Fault]:
        if not self._agents:
            return []
        counted = sorted(self._links.find(), key=lambda fault: (fault.has_ended, -fault.lost))
        for fault in [fault for fault in counted if fault.lost][:_LOOKED_UP]:
            self._add_hurt(fault)
        for fault in counted:
            if fault.lost and (agent := self._agents.get(fault.switches[0])) and agent.about.drops_unknown:
                fault.remarks.append(
                    "The sender cannot tell its own drops, so check its queue too, with `tc -s qdisc`."
                )
        dropping = _join_loops(self._drops.find())
        queues = [fault for fault in dropping if fault.kind == "queue"]
        counted = [
            fault
            for fault in counted
            if fault.kind != "slow"
            or not any(_at_once(fault, one) and one.switches == fault.switches for one in queues)
        ]
        return self._join_links_of_a_switch(counted) + dropping

    def _sees_into(self, switch: int, finding: "Finding") -> bool:
        agent = self._agents.get(switch)
        return bool(
            agent
            and not agent.about.drops_unknown
            and _covers((agent.first_seen, agent.seen + 3 * finding.last_interval), finding)
        )

    def _links_of(self, switch: int) -> list[tuple[int, ...]]:
        neighbours = self._network.wiring().neighbours.get(switch, ())
        return [link for other in neighbours for link in ((switch, other), (other, switch))]

    def overrule(self, findings: Sequence["Finding"], faults: Sequence[Fault]) -> Iterator["Finding"]:
        """Those that stand, without the places that were watched and found healthy."""
        from recipe_collector.blame.counts import Kind, Place

        places = {place for finding in findings for place in finding.places if not place.kind.is_hosts}
        links = {
            one
            for place in places
            for one in ([place.switches] if place.kind == Kind.LINK else self._links_of(*place.switches))
        }
        counted = self._links.spans_counted(sorted(links)[:2000]) if links and self._agents else {}

        def what_is_left(place: Place, finding: "Finding") -> list[Place]:
            if place.kind.is_hosts:
                return [place]
            own = [place.switches] if place.kind == Kind.LINK else self._links_of(*place.switches)
            if not any(link in counted and _covers(counted[link], finding) for link in own):
                return [place]
            return [Place(Kind.SWITCH, (switch,)) for switch in place.switches if not self._sees_into(switch, finding)]

        for finding in findings:
            if not finding.is_in_network:
                yield finding
            elif not any(_explains(fault, finding) for fault in faults):
                left = list(dict.fromkeys(one for place in finding.places for one in what_is_left(place, finding)))
                if left:
                    yield replace(finding, places=sorted(left, key=lambda place: place.kind))


def _covers(span: tuple[int, int], finding: "Finding") -> bool:
    return min(span[1], finding.until) - max(span[0], finding.since) >= _COUNTED_SHARE * (finding.until - finding.since)


def _explains(fault: Fault, finding: "Finding") -> bool:
    """Whether it took packets at that time, at a place that the inference names or is part of."""
    if fault.kind == "slow" or not fault.overlaps(finding.since, finding.until):
        return False
    own = set(fault.switches)
    if len(own) == 2 and fault.kind not in ("flapping", "loop"):
        return any(
            place.switches in (fault.switches, fault.switches[:1], fault.switches[1:]) for place in finding.places
        )
    return any(own <= set(place.switches) or set(place.switches) <= own for place in finding.places)
