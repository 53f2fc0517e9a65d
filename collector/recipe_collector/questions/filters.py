"""What a question is limited to. Every filter becomes numbers here, so no user's text reaches SQL."""

import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from ipaddress import ip_network

from recipe_collector import limits
from recipe_collector.intake.columns import address_bytes
from recipe_collector.questions.names import Names
from recipe_common.errors import UsageError
from recipe_events.fields import Field, Form
from recipe_events.flows import FILTER_FIELDS

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_MOST_SWITCHES = 16

Span = tuple[bytes, bytes]  # The first address and the last.


@dataclass(frozen=True)
class Filters:
    """Times are in microseconds."""

    since: int | None = None
    until: int | None = None
    through: Sequence[int] = ()
    link: tuple[int, int] | None = None
    src: Span | None = None
    dst: Span | None = None
    prefix: Span | None = None
    port: int | None = None
    equal: Mapping[str, int] = field(default_factory=dict)  # By column.
    provisional: bool = False
    limit: int = 100


def _time(text: str) -> int:
    if ago := re.fullmatch(r"([0-9]{1,6}(?:\.[0-9]{1,6})?) ?([smhdw])", text.strip()):
        return max(round((time.time() - float(ago[1]) * _UNITS[ago[2]]) * 1e6), 0)
    try:
        moment = datetime.fromisoformat(text.strip())
        return max(round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6), 0)
    except (ValueError, OverflowError):
        raise UsageError(f"{text[:60]!r} is no time; write it like 15m, 1h, 7d or 2026-03-01T14:02 (UTC)") from None


def _span(text: str) -> Span:
    try:
        network = ip_network(text.strip(), strict=False)
        return address_bytes(str(network[0])), address_bytes(str(network[-1]))
    except ValueError:
        raise UsageError(f"{text[:60]!r} is no address or prefix; write it like 10.0.0.7 or 10.0.0.0/8") from None


def _stored_value(one: Field, text: str) -> int:
    choices, word = {"false": 0, "true": 1} if one.form == Form.FLAG else one.stored_choices, text.strip().lower()
    if word in choices:
        return choices[word]
    if not choices and re.fullmatch("[0-9]{1,19}", word) and int(word) <= one.most:
        return int(word)
    raise UsageError(f"unknown {one.json_name} {text[:60]!r}; choose from {', '.join(choices) or f'0 to {one.most}'}")


def parse_filters(
    names: Names,
    *,
    since: str | None = None,
    until: str | None = None,
    through: Sequence[str] = (),
    link: Sequence[str] = (),
    src: str | None = None,
    dst: str | None = None,
    prefix: str | None = None,
    port: int | None = None,
    provisional: bool = False,
    limit: int = Filters.limit,
    **equal: str | None,
) -> Filters:
    if not 1 <= limit <= limits.ROWS:
        raise UsageError(f"cannot give {limit} rows; choose from 1 to {limits.ROWS}, and go on with `until`")
    if len(link) not in (0, 2) or len(through) > _MOST_SWITCHES:
        raise UsageError(f"give a link as its two switches, in order, and at most {_MOST_SWITCHES} to pass through")
    if port is not None and not 0 <= port <= 0xFFFF:
        raise UsageError(f"there is no port {port}; choose from 0 to 65535")
    found = Filters(
        _time(since) if since else None,
        _time(until) if until else None,
        [names.id_of(switch) for switch in through],
        (names.id_of(link[0]), names.id_of(link[1])) if link else None,
        _span(src) if src else None,
        _span(dst) if dst else None,
        _span(prefix) if prefix else None,
        port,
        {name: _stored_value(FILTER_FIELDS[name], text) for name, text in equal.items() if text},
        provisional,
        limit,
    )
    if found.since is not None and found.until is not None and found.since > found.until:
        raise UsageError("`since` is later than `until`; swap them")
    return found
