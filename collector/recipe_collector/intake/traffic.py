"""`traffic` events as the columns of the store."""

from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from recipe_collector.intake.columns import address_bytes, days_of, flatten, mix
from recipe_collector.intake.models import column_of, model_of
from recipe_events.fields import Form
from recipe_events.traffic import MOST_HURT, TRAFFIC_FIELDS

TrafficEvent = model_of("Traffic", (one for one in TRAFFIC_FIELDS.values() if one.form != Form.NAMES))
COLUMNS = [one for one in TRAFFIC_FIELDS.values() if one.is_column]
# With its path and time, these tell a copy of an event. Stores hold the result, so the list never changes.
_IDENTITY = (
    *("length", "flows", "packets", "bytes", "lost", "lossy_flows", "data_packets"),
    *("worst_flow", "sender", "receiver"),
)


@lru_cache(maxsize=1 << 16)
def address_hash(text: str | None) -> int:
    """0 for none. It is in the store, so it never changes."""
    if text is None:
        return 0
    high, low = np.frombuffer(address_bytes(text), np.uint64).reshape(2, 1)
    return int(mix(mix(high, np.ones(1)), low)[0]) | 1


def _worst_flow(event: Any) -> int:
    if not event.hurt:
        return 0
    worst = event.hurt[0]
    ends = 3 * address_hash(worst.src) + address_hash(worst.dst)
    return (2 * ends + (worst.sport << 17) + (worst.dport << 1)) % 2**64 | 1


def _check(event: Any) -> None:
    if not event.path or not all(event.path):
        raise ValueError("a `traffic` event needs a whole path")
    if not event.lost_unknown and None in (event.lost, event.lossy_flows):
        raise ValueError("a `traffic` event needs `lost` and `lossy_flows`, or else `lost_unknown`")
    for flow in event.hurt or ():
        address_bytes(flow.src), address_bytes(flow.dst)


def traffic_columns(events: list[Any], times: NDArray[np.uint64]) -> dict[str, Any]:
    for event in events:
        _check(event)
    paths = flatten([event.path for event in events])
    columns: dict[str, Any] = {one.json_name: column_of(one, events) for one in COLUMNS}
    derived = {
        "length": [round(event.seconds * 1e6) for event in events],
        "data_packets": [event.packets if event.data_packets is None else event.data_packets for event in events],
        "worst_flow": list(map(_worst_flow, events)),
        "sender": [address_hash(event.sender) for event in events],
        "receiver": [address_hash(event.receiver) for event in events],
    }
    columns |= {name: np.array(values, np.uint64) for name, values in derived.items()}
    ids = paths.ids
    for name in _IDENTITY:
        ids = mix(ids, columns[name])
    # A path on which no loss could show is no sign of health.
    columns["data_packets"][[bool(event.lost_unknown and not event.lost) for event in events]] = 0
    hurt = [msgspec.json.encode(event.hurt[:MOST_HURT]) if event.hurt else b"" for event in events]
    path = paths.ends.astype(np.uint64), paths.hops
    return columns | {"day": days_of(times), "time": times, "id": ids, "path_id": paths.ids, "path": path, "hurt": hurt}
