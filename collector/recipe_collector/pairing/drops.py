"""What a report says of drops and of passing services, as rows of the store. Drops that may be a fault are marked."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from recipe_collector.intake.columns import days_of
from recipe_collector.intake.reports import digest_of
from recipe_collector.pairing.links import Arrival, Links
from recipe_events.reports import Drops

_LEAST_QUEUE_SHARE = 0.001  # TCP fills any queue now and then.
_LEARNING = 0.2  # So the usual drops are those of some five reports.


class DropRow(NamedTuple):
    is_odd: bool
    time: int
    id: int
    length: int
    switch: int
    reason: str
    kernel_reason: str
    kernel_function: str
    port: str
    out_port: str
    peer: int  # The switch beyond the port, if there is just one.
    peer_port: str
    is_from_host: bool  # No counted link is known to feed `port`, so a rule there is its owner's policy.
    tells_passing: bool
    packets: int
    hurting: int
    among: int
    ticks: int
    flows: str


def _peers(links: Links, arrival: Arrival, drops: Drops) -> list[tuple[int, str]]:
    """The switches beyond the port by which they were to leave, or else came. Each with its own port."""
    if drops.out_port:
        outgoing = links.outgoing[arrival.agent]
        return [(one.far.about.id, one.ports[1]) for one in outgoing if one.ports[0] == drops.out_port]
    return [(one.near.about.id, one.ports[0]) for one in links.incoming[arrival.agent] if one.ports[1] == drops.port]


def _may_hurt(drops: Drops) -> bool:
    """A rule at a flow's first switch is its owner's policy."""
    return not drops.is_first_hop if drops.reason == "filter" else drops.reason != "ttl_expired"


def _is_odd(drops: Drops) -> bool:
    if drops.reason == "queue":
        return drops.packets >= _LEAST_QUEUE_SHARE * drops.among
    return _may_hurt(drops) and (drops.is_unusual or drops.reason == "loop")


def _rises(arrival: Arrival) -> dict[str, int]:
    """A switch remembers only some of the traffic that it has passed. The rest shows as a rise in the other drops."""
    others, usual, odd_reasons = Counter[str](), arrival.agent.usual_drops, set()
    for drops in arrival.report.drops:
        if _is_odd(drops):
            odd_reasons.add(drops.reason)
        elif _may_hurt(drops) and drops.reason in ("filter", "no_route", "no_neighbour"):
            others[drops.reason] += drops.packets
    for reason in (usual.keys() | others.keys()) - odd_reasons:
        usual[reason] = usual.get(reason, 0) + _LEARNING * (others[reason] - usual.get(reason, 0))
    return {reason: max(round(others[reason] - usual.get(reason, 0)), 0) for reason in odd_reasons}


def drop_rows(links: Links, arrival: Arrival) -> Iterator[DropRow]:
    report, rises = arrival.report, _rises(arrival) if arrival.report.drops and not arrival.is_late else {}
    for place, drops in enumerate(report.drops):
        peers, is_odd = _peers(links, arrival, drops), _is_odd(drops)
        peer, peer_port = peers[0] if len(peers) == 1 else (0, "")
        yield DropRow(
            is_odd=is_odd,
            time=arrival.time,
            id=digest_of(arrival.agent.key, report.run, report.number, place),
            length=round(report.seconds * 1e6),
            switch=report.id,
            reason=drops.reason,
            kernel_reason=drops.kernel_reason,
            kernel_function=drops.function,
            port=drops.port,
            out_port=drops.out_port,
            peer=peer,
            peer_port=peer_port,
            is_from_host=drops.reason == "filter"
            and not any(link.ports[1] == drops.port for link in links.incoming[arrival.agent]),
            tells_passing=report.passed is not None,
            packets=drops.packets,
            hurting=drops.packets + rises.pop(drops.reason, 0) if is_odd else 0,
            among=drops.among,
            ticks=drops.ticks,
            flows=msgspec.json.encode(drops.flows).decode(),
        )


def drop_columns(rows: Sequence[DropRow]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for place, (name, kind) in enumerate(DropRow.__annotations__.items()):
        values: list[Any] = [row[place] for row in rows]
        if kind is str:
            columns[name] = [text.encode() for text in values]
        else:
            columns[name] = np.array(values, np.uint8 if kind is bool else np.uint64)
    return columns | {"day": days_of(columns["time"])}


def passed_columns(arrivals: Sequence[Arrival]) -> dict[str, Any]:
    rows = [(service, one.report.id, one.time) for one in arrivals for service in one.report.passed or ()]
    service, switch, time = np.array(rows, np.uint64).reshape(-1, 3).T.copy()
    return {"service": service, "switch": switch, "time": time, "day": days_of(time)}
