"""The filters on flows as SQL."""

from collections.abc import Iterator

from recipe_collector.intake.columns import IPV4_MAPPED
from recipe_collector.questions.filters import Filters, Span

_IPV4: Span = IPV4_MAPPED + bytes(4), IPV4_MAPPED + b"\xff" * 4


def _between(column: str, span: Span) -> str:
    first, last = (f"toFixedString(unhex('{address.hex()}'), 16)" for address in span)
    return f"({column} >= {first} AND {column} <= {last})"


def _within(column: str, span: Span) -> str:
    """The store has IPv4 addresses inside ::/0, but they are of another family."""
    holds_ipv4 = span != _IPV4 and span[0] <= _IPV4[0] and span[1] >= _IPV4[1]
    return f"({_between(column, span)} AND NOT {_between(column, _IPV4)})" if holds_ipv4 else _between(column, span)


def on_flows(filters: Filters) -> Iterator[str]:
    for ends, span in ((["src"], filters.src), (["dst"], filters.dst), (["src", "dst"], filters.prefix)):
        if span:
            yield " OR ".join(_within(end, span) for end in ends)
    if filters.port is not None:
        yield f"sport = {filters.port:d} OR dport = {filters.port:d}"
    for column, value in filters.equal.items():
        yield f"{column} = {value:d}"
