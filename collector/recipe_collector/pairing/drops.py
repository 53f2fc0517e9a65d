"""The drops of a report as rows of the store, with those marked that may be a fault. Most drops are meant."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np

from recipe_collector.intake.columns import days_of
from recipe_collector.intake.reports import digest_of
from recipe_collector.pairing.links import Links, Told

_LEAST_QUEUE_SHARE = 0.001  # TCP fills any queue now and then.
_LEARNING = 0.2  # So the usual drops are those of some five reports.
_NUMBERS = ("is_odd", "time", "id", "length", "switch", "peer", "packets", "hurting", "among", "ticks")
_TEXTS = ("reason", "kernel_reason", "kernel_function", "port", "out_port", "peer_port", "flows")


def _peers(links: Links, told: Told, drops: Any) -> list[tuple[int, str]]:
    """The switches beyond the port by which they were to leave, or else came. Each with its own port."""
    if drops.out_port:
        return [
            (one.far.about.id, one.ports[1]) for one in links.outgoing[told.agent] if one.ports[0] == drops.out_port
        ]
    return [(one.near.about.id, one.ports[0]) for one in links.incoming[told.agent] if one.ports[1] == drops.port]


def _may_hurt(links: Links, told: Told, drops: Any) -> bool:
    """A rule at a flow's first switch is its owner's policy."""
    if drops.reason != "filter":
        return drops.reason != "ttl_expired"
    return not drops.is_first_hop and any(one.ports[1] == drops.port for one in links.incoming[told.agent])


def _is_odd(drops: Any) -> bool:
    if drops.reason == "queue":
        return bool(drops.packets >= _LEAST_QUEUE_SHARE * drops.among)
    return bool(drops.is_unusual or drops.reason == "loop")


def _rows(links: Links, told: Told) -> Iterator[dict[str, Any]]:
    report, usual = told.report, told.agent.usual_drops
    may_hurt = [_may_hurt(links, told, drops) for drops in report.drops]
    is_odd = [may and _is_odd(drops) for may, drops in zip(may_hurt, report.drops, strict=True)]
    # A switch remembers only some of the traffic that it has passed. The rest shows as a rise in the other drops.
    others, odd_reasons = Counter[str](), {drops.reason for drops, odd in zip(report.drops, is_odd, strict=True) if odd}
    for drops, may, odd in zip(report.drops, may_hurt, is_odd, strict=True):
        others[drops.reason] += drops.packets * (
            may and not odd and drops.reason in ("filter", "no_route", "no_neighbour")
        )
    for reason in (usual.keys() | (+others).keys()) - odd_reasons:
        usual[reason] = usual.get(reason, 0) + _LEARNING * (others[reason] - usual.get(reason, 0))
    for place, (drops, odd) in enumerate(zip(report.drops, is_odd, strict=True)):
        rise = max(round(others.pop(drops.reason, 0) - usual.get(drops.reason, 0)), 0) if odd else 0
        peers = _peers(links, told, drops)
        peer, peer_port = peers[0] if len(peers) == 1 else (0, "")
        yield msgspec.structs.asdict(drops) | {
            "is_odd": odd,
            "time": told.time,
            "id": digest_of(told.agent.key, report.run, report.number, place),
            "length": round(report.seconds * 1e6),
            "switch": report.id,
            "kernel_function": drops.function,
            "peer": peer,
            "peer_port": peer_port,
            "hurting": (drops.packets + rise) * odd,
            "flows": msgspec.json.encode(drops.flows).decode(),
        }


def drop_columns(links: Links, reports: Sequence[Told]) -> dict[str, Any]:
    rows = [row for told in reports if told.report.drops for row in _rows(links, told)]
    columns: dict[str, Any] = {name: np.array([row[name] for row in rows], np.uint64) for name in _NUMBERS}
    columns |= {name: [row[name].encode() for row in rows] for name in _TEXTS}
    return columns | {"is_odd": columns["is_odd"].astype(np.uint8), "day": days_of(columns["time"])}
