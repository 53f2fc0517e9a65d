"""Pieces of SQL that several stages use. Times are in microseconds."""

from collections.abc import Iterable, Iterator, Sequence

from recipe_collector.intake.columns import MICROSECONDS_IN_A_DAY
from recipe_collector.intake.lines import KINDS

HOUR = 3600 * 10**6
_LAST_DAY = 49_000


def where(*conditions: str) -> str:
    return "WHERE " + " AND ".join(f"({condition})" for condition in conditions) if conditions else ""


def of_kinds(*kinds: str) -> str:
    return f"kind IN ({', '.join(str(KINDS[kind]) for kind in kinds)})"


def one_of(column: str, numbers: Iterable[int]) -> str:
    return f"{column} IN ({', '.join(f'{number:d}' for number in sorted(set(numbers))) or 0})"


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


def counts_between(since: int, until: int, odd: str = "0, 1") -> Iterator[str]:
    """For `link_counts`, so that its index serves."""
    yield from (f"is_odd IN ({odd})", f"hour BETWEEN {since // HOUR:d} AND {until // HOUR:d}", *in_range(since, until))
