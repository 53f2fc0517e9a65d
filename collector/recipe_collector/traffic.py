"""`traffic` events as the columns of the store."""

from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any

import msgspec
import numpy as np

from recipe_collector.columns import Path, Port, address_bytes, days_of, flatten, microseconds, mix

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_MOST_HURT = 5
_NUMBERS = [
    "length",
    "flows",
    "packets",
    "bytes",
    "lost",
    "lossy_flows",
    "data_packets",
    "worst_flow",
    "sender",
    "receiver",
]


class _Hurt(msgspec.Struct, gc=False):
    src: str
    dst: str
    sport: Port
    dport: Port
    packets: _Count
    lost: _Count


class TrafficEvent(msgspec.Struct, gc=False):
    time: Annotated[datetime, msgspec.Meta(tz=True)]
    seconds: Annotated[float, msgspec.Meta(ge=0, le=1e7)]
    path: Path
    flows: _Count
    packets: _Count
    lost: _Count | None = None
    lossy_flows: _Count | None = None
    lost_unknown: str | None = None
    bytes: _Count = 0
    data_packets: _Count | None = None
    sender: str | None = None
    receiver: str | None = None
    hurt: list[_Hurt] = []


@lru_cache(maxsize=1 << 16)
def address_hash(text: str | None) -> int:
    """0 for none. It is in the store, so it never changes."""
    if text is None:
        return 0
    high, low = np.frombuffer(address_bytes(text), np.uint64).reshape(2, 1)
    return int(mix(mix(high, np.ones(1)), low)[0]) | 1


def _worst_flow(event: TrafficEvent) -> int:
    hashes = [
        (3 * address_hash(one.src) + address_hash(one.dst)) * 2 + (one.sport << 17) + (one.dport << 1)
        for one in event.hurt
    ]
    return hashes[0] % 2**64 | 1 if hashes else 0


def _witnesses(event: TrafficEvent) -> int:
    """The packets whose loss would have shown. A path on which none could is no sign of health."""
    if event.lost_unknown and not event.lost:
        return 0
    return event.packets if event.data_packets is None else event.data_packets


def traffic_columns(events: list[TrafficEvent]) -> dict[str, Any]:
    if not all(event.path and all(event.path) for event in events):
        raise ValueError("a `traffic` event needs a whole path")
    if any(not event.lost_unknown and None in (event.lost, event.lossy_flows) for event in events):
        raise ValueError("a `traffic` event needs `lost` and `lossy_flows`, or else `lost_unknown`")
    paths, times = flatten([event.path for event in events]), microseconds([event.time for event in events])
    rows = [
        (
            *(round(event.seconds * 1e6), event.flows, event.packets, event.bytes),
            *(event.lost or 0, event.lossy_flows or 0, _witnesses(event)),
            *(_worst_flow(event), address_hash(event.sender), address_hash(event.receiver)),
        )
        for event in events
    ]
    columns: dict[str, Any] = dict(zip(_NUMBERS, np.array(rows, np.uint64).reshape(-1, len(_NUMBERS)).T, strict=True))
    ids = paths.ids
    for values in columns.values():
        ids = mix(ids, values)
    hurt = [msgspec.json.encode(event.hurt[:_MOST_HURT]) if event.hurt else b"" for event in events]
    path = paths.ends.astype(np.uint64), paths.hops
    return columns | {"day": days_of(times), "time": times, "id": ids, "path_id": paths.ids, "path": path, "hurt": hurt}
