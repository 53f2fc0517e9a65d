"""Links that flows keep leaving and coming back to, from the decoders' `changed` events.

A flapping link moves flows on and off many others too. So the link that explains most changes is tried first, and it
must be the cause of its moves, and have stood empty while the flows were away.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from recipe_collector.blame.faults import Fault, episodes
from recipe_collector.blame.link_faults import LEAST_FLAPS
from recipe_collector.questions.asking import Questions
from recipe_collector.questions.conditions import in_range, of_kinds, on_days, on_path, where
from recipe_collector.questions.filters import Filters
from recipe_collector.questions.moves import MOMENT, TICK, Change, Link, read_changes
from recipe_collector.questions.witnessed import counts_between
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.schema import table
from recipe_events.reports import MOST_SECONDS

_MOST_TRIES = 12
_DEFAULT_SPAN = 3600 * 10**6
_STRAY_SHARE = 0.2  # Of the usual move. Fewer flows than that are no move, and fewer new ones no sign of use.
_SURE_PART = 0.6  # Of the time between two moves: a change is confirmed some packets after it happened.
_ENOUGH_FLOWS = 5  # If so many new flows should have come and did not, the link stood empty.
_LEAVING_SHARE = 0.5  # Otherwise, so many of its flows must leave each time.
_ALIKE_SHARE = 0.95
_NEARLY_ALL = 0.8
_REROUTING = 2 * 10**6  # From a lost carrier until the flows' new paths are confirmed.
_LONGEST_REPORT = MOST_SECONDS * 10**6  # A lost carrier is stored under the end of its report.
_MOST_DOWNS = 50_000


class _Move(NamedTuple):
    first: int
    last: int
    flows: int  # Below 0 if they left.


class _Down(NamedTuple):
    """A link has lost its carrier at some time between these two."""

    ends: frozenset[int]
    since: int
    until: int


def _runs(moves: Sequence[_Move]) -> list[_Move]:
    found: list[_Move] = []
    for move in moves:
        if found and (found[-1].flows > 0) == (move.flows > 0):
            found[-1] = _Move(found[-1].first, move.last, found[-1].flows + move.flows)
        else:
            found.append(move)
    return found


def _flaps(by_time: Counter[int]) -> Sequence[_Move]:
    """Its latest moves off and on, if there are enough."""
    moves = _runs([_Move(time, time, flows) for time, flows in sorted(by_time.items()) if flows])
    sizes = sorted(abs(move.flows) for move in moves)
    usual = sizes[-min(LEAST_FLAPS, len(sizes))] if sizes else 0
    moves = _runs([move for move in moves if abs(move.flows) >= _STRAY_SHARE * usual])
    found = (
        some for some in episodes(moves, lambda move: move[:2]) if sum(move.flows < 0 for move in some) >= LEAST_FLAPS
    )
    return [(), *found][-1]


def _sharing(link: Link, move: _Move, changes: Sequence[Change]) -> dict[frozenset[int], bool]:
    """The other links that lost or got nearly all the flows of this move, each with whether it had more."""
    own, total = Counter[frozenset[int]](), Counter[frozenset[int]]()
    for change in (change for change in changes if move.first <= change.time <= move.last):
        touched = dict.fromkeys(map(frozenset, change.left | change.joined), change.flows)
        total.update(touched)
        own.update(touched if frozenset(link) in touched else ())
    flows = own.pop(frozenset(link), 0)
    return {other: _NEARLY_ALL * total[other] > flows for other, shared in own.items() if shared >= _NEARLY_ALL * flows}


def _main_part(move: _Move, by_time: Counter[int]) -> _Move:
    """The single reroute that has most of its flows. A move can be several, each with a cause of its own."""
    parts: list[_Move] = []
    for time, flows in sorted(by_time.items()):
        if move.first <= time <= move.last and flows * move.flows > 0:
            earlier = parts.pop() if parts and time - parts[-1].last <= _REROUTING else _Move(time, time, 0)
            parts.append(_Move(earlier.first, time, earlier.flows + flows))
    return max(parts, key=lambda part: abs(part.flows))


def _own_leaves(
    link: Link, moves: Sequence[_Move], by_time: Counter[int], changes: Sequence[Change], downs: Sequence[_Down]
) -> int:
    """Without those that another link has caused: it had more of the flows, or its carrier went."""
    count, is_detour = 0, False
    for move in moves:
        follows_a_down = is_outweighed = False
        for part in {move, _main_part(move, by_time)}:
            others = _sharing(link, part, changes)
            is_outweighed |= any(others.values())
            follows_a_down |= any(
                down.ends in others and down.since <= part.last + TICK and part.first <= down.until + _REROUTING
                for down in downs
            )
        count += move.flows < 0 and not (follows_a_down or is_detour or is_outweighed)
        is_detour = follows_a_down and move.flows > 0  # Those flows leave again once that link is back.
    return count


class Flapping:
    def __init__(self, engine: Engine, since: int | None, until: int) -> None:
        self._engine, self._events = engine, table(engine, "events")
        last = engine.query(f"SELECT time FROM {self._events} WHERE time <= {until:d} ORDER BY time DESC LIMIT 1")
        self._until = int(last[0]["time"]) if last else 0
        self._since = max(self._until - _DEFAULT_SPAN, 0) if since is None else since

    def _of(self, *kinds: str) -> str:
        return f"FROM {self._events} {where(of_kinds(*kinds), *in_range(self._since, self._until))}"

    def _paths(self, *more: str) -> str:
        return f"FROM {table(self._engine, 'paths')} {where(*on_days(self._since, self._until), *more)}"

    def _downs(self, changes: Sequence[Change]) -> list[_Down]:
        """Those that can have caused any of them."""
        times = [change.time for change in changes]
        during = counts_between(max(min(times) - _REROUTING, 0), max(times) + _LONGEST_REPORT, "1")
        source = f"FROM {table(self._engine, 'link_counts')} {where(*during, 'downs > 0')}"
        columns = decode_blocks(self._engine.native(f"SELECT near, far, time, length {source} LIMIT {_MOST_DOWNS}"))
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [_Down(frozenset((near, far)), time - length, time) for near, far, time, length in rows]

    def _stands_empty(self, link: Link, moves: Sequence[_Move]) -> bool:
        on_link = f"GLOBAL IN (SELECT path_id {self._paths(*on_path('path', (), link))})"
        select = f"SELECT {MOMENT}, count() {self._of('confirmed')}"
        times, counts = decode_blocks(
            self._engine.native(f"{select} AND path_id {on_link} GROUP BY moment")
        ) or np.zeros((2, 0))
        new_flows, spans = Counter[bool](), Counter[bool]()  # By whether the flows were away.
        for move, following in pairwise(moves):
            span = round(_SURE_PART * (following.first - move.first))
            new_flows[move.flows < 0] += int(counts[(times > move.first) & (times <= move.first + span)].sum())
            spans[move.flows < 0] += span
        expected = new_flows[False] * spans[True] / max(spans[False], 1)
        if max(expected, new_flows[True]) >= _ENOUGH_FLOWS:
            return new_flows[True] < _STRAY_SHARE * expected
        moved = self._engine.query(f"SELECT uniqExact(flow) AS flows {self._of('changed')} AND previous_id {on_link}")
        during = where(*in_range(moves[0].first, moves[-1].last), *on_path("path", (), link))
        by_interval = f"SELECT sum(flows) AS some FROM {table(self._engine, 'traffic')} FINAL {during} GROUP BY time"
        carried = self._engine.query(f"SELECT max(some) AS flows FROM ({by_interval})")
        its_flows = max((int(row["flows"]) for row in (*moved, *carried)), default=0)
        return median(-move.flows for move in moves if move.flows < 0) >= _LEAVING_SHARE * its_flows

    def _fault(self, link: Link, moves: Sequence[_Move], alike: list[Link]) -> Fault:
        leaves = [move for move in moves if move.flows < 0]
        period = (leaves[-1].first - leaves[0].first) // (len(leaves) - 1)
        start_seen, has_ended = moves[0].first - period > self._since, self._until - moves[-1].last > 2 * period
        fault = Fault(
            "flapping", "paths", link, (), moves[0].first, moves[-1].last + TICK, period, start_seen, has_ended
        )
        fault.flows, fault.facts, fault.alike = max(-move.flows for move in leaves), {"times": len(leaves)}, alike
        moved = (
            Questions(self._engine).changes(Filters(fault.since, fault.until, link=(link[0], link[1]), limit=20)).rows
        )
        fault.add_hurt([{key: event[key] for key in ("src", "dst", "proto", "sport", "dport")} for event in moved])
        return fault

    def find(self, troubled: Collection[Link]) -> Iterator[Fault]:
        """`troubled` are links that the counts have found fault with, which go first among equals."""
        changes, tried = read_changes(self._engine, self._since, self._until), set[frozenset[int]]()
        downs = self._downs(changes) if changes else []
        while changes and len(tried) < _MOST_TRIES:
            by_link: dict[Link, Counter[int]] = defaultdict(Counter)
            for change in changes:
                for link in change.left:
                    by_link[link][change.time] -= change.flows
                for link in change.joined:
                    by_link[link][change.time] += change.flows
            flaps = {
                link: moves
                for link, by_time in by_link.items()
                if frozenset(link) not in tried and (moves := _flaps(by_time))
            }
            weight = {link: sum(map(abs, by_time.values())) for link, by_time in by_link.items()}
            both_ways = {link: weight[link] + weight.get(link[::-1], 0) for link in flaps}
            equals = [link for link in flaps if both_ways[link] >= _ALIKE_SHARE * max(both_ways.values())]
            if not equals:
                return
            # The way round a flapping link sees the same moves, but flows come to it first.
            rank = {link: (link in troubled or link[::-1] in troubled, flaps[link][0].flows < 0) for link in equals}
            best = max(equals, key=lambda link: (rank[link], weight[link], link))
            tried.add(frozenset(best))
            own_leaves = _own_leaves(best, flaps[best], by_link[best], changes, downs)
            if own_leaves >= LEAST_FLAPS and self._stands_empty(best, flaps[best]):
                others = {
                    frozenset(link): link for link in equals if rank[link] == rank[best] and set(link) != set(best)
                }
                yield self._fault(best, flaps[best], sorted(others.values()))
                changes = [one for one in changes if (one.left | one.joined).isdisjoint((best, best[::-1]))]
