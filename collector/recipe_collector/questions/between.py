"""The ways between two addresses, in both directions and hop by hop."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Literal

from recipe_collector.questions.asking import Questions
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.rows import CountRow, HopRow, Page, PathRow
from recipe_collector.questions.witnessed import Witnessed
from recipe_common.errors import UsageError

_MOST_WAYS = 16
_OF_A_HOP = "ports", "packets", "compared", "lost", "loss", "delay", "extra_delay"
_UNSEEN = {
    "there": "no flow from the first address to the second was seen; run a decoder at the second, or widen the range",
    "back": "no flow from the second address to the first was seen; run a decoder at the first, or widen the range",
}


def between(questions: Questions, witnessed: Witnessed, filters: Filters) -> Page[HopRow]:
    """A row for each link of each path, parallel ones too. A path of one switch is its own `link`."""
    if not filters.src or not filters.dst:
        raise UsageError("give two addresses or prefixes, as `src` and `dst`")
    there = replace(filters, active=True, limit=_MOST_WAYS)
    ways: dict[Literal["there", "back"], Sequence[PathRow]] = {
        "there": questions.paths(there).rows,
        "back": questions.paths(replace(there, src=there.dst, dst=there.src)).rows,
    }
    links = {link for paths in ways.values() for way in paths for link in pairwise(way.path)}
    on_them = " OR ".join(f"(near = {near:d} AND far = {far:d})" for near, far in sorted(links))
    counts: dict[tuple[int, ...], list[CountRow | None]] = defaultdict(list)
    for row in witnessed.counts_at(replace(filters, limit=8 * len(links)), [on_them]) if links else ():
        counts[tuple(row.link)].append(row)

    rows = [
        HopRow(
            direction=direction,
            way=number,
            flows=way.flows,
            hop=hop,
            link=list(link),
            **{name: getattr(counted, name) for name in _OF_A_HOP if counted},
        )
        for direction, paths in ways.items()
        for number, way in enumerate(paths, 1)
        for hop, link in enumerate(list(pairwise(way.path)) or [tuple(way.path)], 1)
        for counted in counts.get(link, [None])
    ]
    notes = [_UNSEEN[direction] for direction, paths in ways.items() if not paths]
    notes += [f"these are the {_MOST_WAYS} busiest ways; give a port"] * any(
        len(one) == _MOST_WAYS for one in ways.values()
    )
    notes += ["a link's loss and delay are known only where both its ends have agents that report"] * bool(
        links - counts.keys()
    )
    return Page(rows, None, notes)
