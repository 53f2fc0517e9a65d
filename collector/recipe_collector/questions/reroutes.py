"""Changes of path in groups: the flows that left one link, or came to one, at about the same time."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from recipe_collector.findings.moves import MOST_CHANGES, TICK, Change, Link
from recipe_collector.questions.rows import RerouteRow
from recipe_collector.questions.times import time_text

_GAP = 10 * 10**6  # A flow shows its change with its next packets, so one reroute's changes straggle.
TOO_MANY = "there are too many changes to group them all, so these are the latest; narrow the time range"


class _Burst(NamedTuple):
    link: Link
    has_left: bool
    members: list[int]  # Places among the changes, in the order of time.


def _bursts(changes: Sequence[Change]) -> Iterator[_Burst]:
    """Each change is in one for each link that it leaves or joins."""
    by_link: dict[tuple[Link, bool], list[list[int]]] = defaultdict(list)
    for place, change in enumerate(changes):
        for key in [*((link, True) for link in change.left), *((link, False) for link in change.joined)]:
            runs = by_link[key]
            if not runs or change.time - changes[runs[-1][-1]].time > _GAP:
                runs.append([])
            runs[-1].append(place)
    return (_Burst(*key, members) for key, runs in by_link.items() for members in runs)


def _choose(changes: Sequence[Change]) -> Iterator[tuple[_Burst, bool]]:
    """Few bursts that hold every change: always the one that explains most of the rest. With whether it is a return.

    Where a switch has two ways, leaving one is joining the other. Then a return is likeliest, and next a failure.
    """
    bursts, first_left = list(_bursts(changes)), dict[Link, int]()
    for burst in (burst for burst in bursts if burst.has_left):
        first_left.setdefault(burst.link, burst.members[0])
    first_joined = {burst.link: burst.members[0] for burst in reversed(bursts) if not burst.has_left}
    unexplained = [change.flows for change in changes]

    def is_return(burst: _Burst) -> bool:
        left_at = first_left.get(burst.link, len(changes))
        return not burst.has_left and left_at < first_joined[burst.link]

    def entry(number: int) -> tuple[int, int, Link, int]:
        burst = bursts[number]
        rank = (
            0
            if is_return(burst)
            else 1
            if first_left.get(burst.link, len(changes)) < first_joined.get(burst.link, len(changes))
            else 2
        )
        return -sum(map(unexplained.__getitem__, burst.members)), rank, burst.link, number

    heap = sorted(map(entry, range(len(bursts))))
    while heap:
        stale = heapq.heappop(heap)
        if (fresh := entry(stale[-1]))[0] and fresh != stale:
            heapq.heappush(heap, fresh)
        elif fresh[0]:
            yield (burst := bursts[fresh[-1]]), is_return(burst)
            for place in burst.members:
                unexplained[place] = 0


def group_changes(latest_first: Sequence[Change]) -> tuple[list[RerouteRow], list[str]]:
    """The latest first, and any notes."""
    changes = latest_first[::-1]
    chosen = sorted(_choose(changes), key=lambda found: (-found[0].members[0], found[0].link))
    times = Counter((burst.link, burst.has_left) for burst, _ in chosen)
    rows = [
        RerouteRow(
            first=time_text(changes[burst.members[0]].time),
            last=time_text(changes[burst.members[-1]].time + TICK - 1),
            flows=sum(changes[place].flows for place in burst.members),
            move="left" if burst.has_left else "came back to" if is_return else "moved onto",
            link=list(burst.link),
            times=times[burst.link, burst.has_left],
        )
        for burst, is_return in chosen
    ]
    return rows, [TOO_MANY] * (len(changes) >= MOST_CHANGES)
