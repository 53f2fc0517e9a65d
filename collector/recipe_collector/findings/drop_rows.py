"""The switches' drops as the store has them, and the place that each belongs to. Times are in microseconds."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import msgspec

from recipe_collector.findings.finding import Place, place_at
from recipe_collector.findings.look import Look
from recipe_collector.store.conditions import in_range, where
from recipe_events.reports import DroppedFlow, service_of

MOST_ROWS = 100_000
_KINDS = {
    "filter": "filter",
    "no_route": "no_route",
    "no_neighbour": "no_route",
    "queue": "queue",
    "loop": "loop",
    "too_big": "mtu",
}
_READERS: dict[type, Callable[[Any], Any]] = {int: int, bool: bool, str: bytes.decode}
_decode_flows = msgspec.json.Decoder(list[DroppedFlow]).decode


class Site(NamedTuple):
    """Drops at one site are one finding."""

    dropper: int
    kind: str
    place: Place


class Dropped(NamedTuple):
    time: int
    length: int
    switch: int
    reason: str
    kernel_reason: str
    port: str
    out_port: str
    peer: int
    peer_port: str
    is_odd: bool
    is_from_host: bool
    tells_passing: bool
    packets: int
    hurting: int
    among: int
    ticks: int
    flows: str

    @property
    def samples(self) -> list[DroppedFlow]:
        return _decode_flows(self.flows)

    @property
    def services(self) -> list[int]:
        return [service_of(one.src, one.dst, one.proto, one.sport, one.dport) for one in self.samples]

    @property
    def site(self) -> Site:
        """A queue belongs to the link that it feeds, and a loop to the link by which its packets came last."""
        kind = _KINDS.get(self.reason, "loss")
        if kind == "queue" and self.peer and self.out_port:
            return Site(self.switch, kind, place_at((self.switch, self.peer), (self.out_port, self.peer_port)))
        if kind == "loop" and self.peer:
            return Site(self.switch, kind, place_at((self.peer, self.switch), (self.peer_port, self.port)))
        port = (self.out_port or self.port) if kind == "queue" else self.out_port if kind == "no_route" else ""
        return Site(self.switch, kind, place_at((self.switch,), (port,) if port else ()))


def _with_peer(look: Look, row: Dropped) -> Dropped:
    """The neighbour may have reported only after these drops were stored."""
    wiring = look.network.wiring
    feeding = [(link.near, link.ports[0]) for link in wiring.incoming.get(row.switch, ()) if link.ports[1] == row.port]
    fed = [(link.far, link.ports[1]) for link in wiring.outgoing.get(row.switch, ()) if link.ports[0] == row.out_port]
    peers = fed if row.out_port else feeding
    peer, peer_port = peers[0] if len(peers) == 1 else (0, "")
    return row._replace(peer=peer, peer_port=peer_port, is_from_host=row.is_from_host and not feeding)


def read_drops(look: Look, since: int, *conditions: str) -> Iterator[Dropped]:
    """Until the window's end, in the order of time. A rule on a host's own port is its policy, and left out."""
    kinds = list(Dropped.__annotations__.values())
    for values in look.rows(
        f"SELECT {', '.join(Dropped._fields)} FROM {look.table('drops')} FINAL "
        f"{where(*in_range(since, look.last), *conditions)} ORDER BY time, id LIMIT {MOST_ROWS}"
    ):
        row = Dropped._make(_READERS[kind](value) for kind, value in zip(kinds, values, strict=True))
        if not (row := row if row.peer else _with_peer(look, row)).is_from_host:
            yield row
