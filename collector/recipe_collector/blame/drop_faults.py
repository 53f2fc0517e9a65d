"""The faults that a switch's own drops show."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from recipe_collector.blame.faults import GAP, LOOK_BACK, Fault, episodes
from recipe_collector.questions.conditions import in_range, where
from recipe_collector.questions.network import Network
from recipe_collector.questions.ways import Ways
from recipe_collector.questions.witnessed import flows_in
from recipe_collector.store.engines import Engine
from recipe_collector.store.schema import table

_KINDS = {"filter": "filter", "no_route": "no_route", "no_neighbour": "no_route", "queue": "queue", "loop": "loop"}
_KINDS |= {"too_big": "mtu"}
# A reroute drops packets for a moment. A fault does so for a second, in quarters, within two reports.
_LEAST_PACKETS, _LEAST_TICKS = 10, 4
_ENDED_AFTER = 1.5  # Intervals without a drop, for drops that came often enough to tell.
_MOST_ROWS, _STEPS = 50_000, 400
_MOST_FAULTS = 200
_PLACE = "switch, reason, kernel_reason, port, out_port, peer, peer_port"


class _Step(NamedTuple):
    end: int
    start: int
    packets: int
    hurting: int
    among: int
    ticks: int


class _Place(NamedTuple):
    kind: str
    switches: tuple[int, ...]
    ports: tuple[str, ...]


def _place_of(row: dict[str, str]) -> _Place:
    """A queue belongs to the link that it feeds, and a loop to the link by which its packets came last."""
    kind, switch, peer = _KINDS.get(row["reason"], "loss"), int(row["switch"]), int(row["peer"])
    if kind == "queue" and peer and row["out_port"]:
        return _Place(kind, (switch, peer), (row["out_port"], row["peer_port"]))
    if kind == "loop" and peer:
        return _Place(kind, (peer, switch), (row["peer_port"], row["port"]))
    port = row["out_port"] or row["port"] * (kind == "queue")
    return _Place(kind, (switch,), (port,) * (bool(port) and kind in ("queue", "no_route")))


def _merged(steps: list[_Step]) -> list[_Step]:
    """Those of one report."""
    by_end = defaultdict(list)
    for step in steps:
        by_end[step.end].append(step)
    columns = (list(zip(*some, strict=True)) for _, some in sorted(by_end.items()))
    return [
        _Step(end[0], min(start), sum(packets), sum(hurting), max(among), max(ticks))
        for end, start, packets, hurting, among, ticks in columns
    ]


def _is_believed(steps: Sequence[_Step]) -> bool:
    pairs = (
        one.ticks + other.ticks for one, other in pairwise(steps) if other.start - one.end < other.end - other.start
    )
    return (
        sum(step.packets for step in steps) >= _LEAST_PACKETS
        and max((*pairs, *(step.ticks for step in steps))) >= _LEAST_TICKS
    )


class DropFaults:
    def __init__(self, engine: Engine, network: Network, since: int, until: int) -> None:
        self._engine, self._table, self._network = engine, table(engine, "drops"), network
        self._since, self._until = since, until
        self._agents = {agent.about.id: agent for agent in network.agents()}
        self.is_cut = False

    def _source(self, since: int, until: int, *more: str) -> str:
        return f"FROM {self._table} FINAL {where('is_odd = 1', *in_range(since, until), *more)}"

    def _fault(self, place: _Place, switch: int, steps: Sequence[_Step]) -> Fault:
        agent, last = self._agents.get(switch), steps[-1]
        interval = round(agent.about.interval * 1e6) if agent and agent.about.interval else last.end - last.start
        lost, span = sum(step.hurting for step in steps), last.end - steps[0].start
        patience = max(_ENDED_AFTER * interval, _LEAST_PACKETS * span / max(lost, 1))
        has_ended = bool(agent and not agent.about.drops_unknown and min(agent.seen, self._until) > last.end + patience)
        start_seen = bool(agent and agent.first_seen < steps[0].start - interval)
        fault = Fault(place.kind, "drops", *place[1:], steps[0].start, last.end, interval, start_seen, has_ended)
        fault.lost, fault.sent, fault.lately = lost, sum(step.among for step in steps), (last.hurting, last.among)
        return fault

    def _read(self) -> Iterator[tuple[int, _Place, Fault]]:
        """Each with the switch that told of it."""
        width = max((self._until - self._since) // _STEPS, 1)
        rows = self._engine.query(
            f"SELECT {_PLACE}, max(time) AS last, min(time - length) AS first, sum(packets) AS dropped, "
            f"sum(hurting) AS hurt, sum(among) AS offered, max(ticks) AS busy {self._source(self._since, self._until)} "
            f"GROUP BY {_PLACE}, if(time + {2 * GAP} > {self._until}, time, toUInt64(intDiv(time, {width}))) "
            f"ORDER BY last DESC LIMIT {_MOST_ROWS}"
        )
        self.is_cut, steps = len(rows) == _MOST_ROWS, defaultdict(list)
        for row in rows:
            values = (int(row[name]) for name in ("last", "first", "dropped", "hurt", "offered", "busy"))
            steps[int(row["switch"]), _place_of(row)].append(_Step(*values))
        for (switch, place), some in steps.items():
            for episode in filter(_is_believed, episodes(_merged(some), lambda step: (step.start, step.end))):
                yield switch, place, self._fault(place, switch, episode)

    def _add_details(self, found: list[tuple[int, _Place, Fault]]) -> None:
        """Their flows and the kernel's reasons, and the start of those that were there when the range began."""
        chosen, ways = f"switch IN ({', '.join(str(switch) for switch, *_ in found)})", Ways(self._network)
        is_clipped = any(fault.since - GAP < self._since for *_, fault in found)
        rows = self._engine.query(
            f"SELECT {_PLACE}, min(time - length) AS first, max(time) AS last, argMax(flows, time) AS some "
            f"{self._source(max(self._since - LOOK_BACK * is_clipped, 0), self._until, chosen)} "
            f"GROUP BY {_PLACE}, intDiv(time, {GAP}) ORDER BY last DESC LIMIT {_MOST_ROWS}"
        )
        by_place = defaultdict(list)
        for row in rows:
            by_place[int(row["switch"]), _place_of(row)].append(row)
        for switch, place, fault in found:
            for row in by_place[switch, place]:
                first, last = int(row["first"]), int(row["last"])
                if first < self._since and last + GAP >= fault.since > first:
                    fault.since, agent = first, self._agents.get(switch)
                    fault.start_seen = bool(agent and agent.first_seen < first - fault.interval)
                if fault.overlaps(first, last) and fault.flows < _LEAST_PACKETS:
                    fault.add_hurt(flows_in(ways, row["some"], switch, int(row["peer"]) * (not row["out_port"])))
                    fault.facts.setdefault("kernel_reason", row["kernel_reason"])
            if fault.kind == "loss":
                fault.remarks.append(f"Its kernel drops them as {fault.facts.get('kernel_reason')}.")

    def find(self) -> list[Fault]:
        found = sorted(self._read(), key=lambda one: (one[2].has_ended, -one[2].lost))
        self.is_cut |= len(found) > _MOST_FAULTS
        if found := found[:_MOST_FAULTS]:
            self._add_details(found)
        return [fault for *_, fault in found]
