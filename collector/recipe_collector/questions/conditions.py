"""Filters as SQL."""

from collections.abc import Iterator, Sequence

from recipe_collector.intake.columns import IPV4_MAPPED, MICROSECONDS_IN_A_DAY
from recipe_collector.intake.lines import KINDS
from recipe_collector.questions.filters import Filters, Span

_LAST_DAY = 49_000
_IPV4: Span = IPV4_MAPPED + bytes(4), IPV4_MAPPED + b"\xff" * 4


def where(*conditions: str) -> str:
    return "WHERE " + " AND ".join(f"({condition})" for condition in conditions) if conditions else ""


def of_kinds(*kinds: str) -> str:
    return f"kind IN ({', '.join(str(KINDS[kind]) for kind in kinds)})"


def _between(column: str, span: Span) -> str:
    first, last = (f"toFixedString(unhex('{address.hex()}'), 16)" for address in span)
    return f"({column} >= {first} AND {column} <= {last})"


def _within(column: str, span: Span) -> str:
    """The store has IPv4 addresses inside ::/0, but they are of another family."""
    holds_ipv4 = span != _IPV4 and span[0] <= _IPV4[0] and span[1] >= _IPV4[1]
    return f"({_between(column, span)} AND NOT {_between(column, _IPV4)})" if holds_ipv4 else _between(column, span)


def on_days(since: int | None, until: int | None) -> Iterator[str]:
    for moment, sign in ((since, ">="), (until, "<=")):
        if moment is not None:
            yield f"day {sign} toDate(toUInt16({min(moment // MICROSECONDS_IN_A_DAY, _LAST_DAY):d}))"


def in_range(since: int | None, until: int | None) -> Iterator[str]:
    yield from on_days(since, until)
    for moment, sign in ((since, ">="), (until, "<=")):
        if moment is not None:
            yield f"time {sign} {moment:d}"


def on_path(column: str, through: Sequence[int], link: tuple[int, ...] | None) -> Iterator[str]:
    for switch in through:
        yield f"has({column}, toUInt64({switch:d}))"
    if link:
        pairs = f"arrayPopBack({column}), arrayPopFront({column})"
        yield f"arrayExists((a, b) -> a = {link[0]:d} AND b = {link[1]:d}, {pairs})"


def on_flows(filters: Filters) -> Iterator[str]:
    for ends, span in ((["src"], filters.src), (["dst"], filters.dst), (["src", "dst"], filters.prefix)):
        if span:
            yield " OR ".join(_within(end, span) for end in ends)
    if filters.port is not None:
        yield f"sport = {filters.port:d} OR dport = {filters.port:d}"
    for column, value in filters.equal.items():
        yield f"{column} = {value:d}"
