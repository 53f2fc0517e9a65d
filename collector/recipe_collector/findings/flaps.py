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
from msgspec.structs import replace

from recipe_collector.findings.finding import GAP, Finding, Phase, place_at
from recipe_collector.findings.look import LONGEST_SILENCE, Carried, Found, Look
from recipe_collector.findings.moves import MOMENT, TICK, Change, Link, read_changes
from recipe_collector.findings.stretches import LEAST_FLAPS
from recipe_collector.store.conditions import counts_between, in_range, of_kinds, on_days, on_path, where
from recipe_collector.store.editions import WINDOW
from recipe_collector.store.native import decode_blocks
from recipe_events.reports import MOST_SECONDS

LOOKS_BACK = 3  # Windows. They hold three flaps, however slow.
_MOST_TRIES = 12
_CARRIED = Carried(Finding)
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


def _flaps(by_time: Counter[int]) -> list[list[_Move]]:
    """Its moves off and on, in each episode that has enough."""
    moves = _runs([_Move(time, time, flows) for time, flows in sorted(by_time.items()) if flows])
    sizes = sorted(abs(move.flows) for move in moves)
    usual = sizes[-min(LEAST_FLAPS, len(sizes))] if sizes else 0
    moves = _runs([move for move in moves if abs(move.flows) >= _STRAY_SHARE * usual])
    episodes: list[list[_Move]] = []
    for move in moves:
        if not episodes or move.first - episodes[-1][-1].last > GAP:
            episodes.append([])
        episodes[-1].append(move)
    return [some for some in episodes if sum(move.flows < 0 for move in some) >= LEAST_FLAPS]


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


class _Search:
    def __init__(self, look: Look) -> None:
        self._look, self._engine, self._events = look, look.engine, look.table("events")
        self._since, self._until = max(look.start - LOOKS_BACK * WINDOW, 0), look.last

    def _of(self, *kinds: str) -> str:
        return f"FROM {self._events} {where(of_kinds(*kinds), *in_range(self._since, self._until))}"

    def _paths(self, *more: str) -> str:
        return f"FROM {self._look.table('paths')} {where(*on_days(self._since, self._until), *more)}"

    def _downs(self, changes: Sequence[Change]) -> list[_Down]:
        """Those that can have caused any of them."""
        times = [change.time for change in changes]
        during = counts_between(max(min(times) - _REROUTING, 0), max(times) + _LONGEST_REPORT, "1")
        source = f"FROM {self._look.table('link_counts')} {where(*during, 'downs > 0')}"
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
        by_interval = f"SELECT sum(flows) AS some FROM {self._look.table('traffic')} FINAL {during} GROUP BY time"
        carried = self._engine.query(f"SELECT max(some) AS flows FROM ({by_interval})")
        its_flows = max((int(row["flows"]) for row in (*moved, *carried)), default=0)
        return median(-move.flows for move in moves if move.flows < 0) >= _LEAVING_SHARE * its_flows

    def find(self, troubled: Collection[Link]) -> Iterator[tuple[Link, list[_Move], list[Link]]]:
        """Each episode, with the links that look alike. `troubled` links go first among equals."""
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
            rank = {link: (link in troubled or link[::-1] in troubled, flaps[link][-1][0].flows < 0) for link in equals}
            best = max(equals, key=lambda link: (rank[link], weight[link], link))
            tried.add(frozenset(best))
            others = {frozenset(link): link for link in equals if rank[link] == rank[best] and set(link) != set(best)}
            episodes = [
                moves
                for moves in flaps[best]
                if _own_leaves(best, moves, by_link[best], changes, downs) >= LEAST_FLAPS
                and self._stands_empty(best, moves)
            ]
            yield from ((best, moves, sorted(others.values())) for moves in episodes)
            if episodes:
                changes = [one for one in changes if (one.left | one.joined).isdisjoint((best, best[::-1]))]


def _finding(look: Look, link: Link, moves: list[_Move], alike: list[Link], before: Finding | None) -> Finding | None:
    """Without the moves that `before` has."""
    leaves = [move for move in moves if move.flows < 0]
    period = (leaves[-1].first - leaves[0].first) // (len(leaves) - 1)
    if not (moves := [move for move in moves if not before or move.first >= before.last_seen]):
        return None
    calm = in_range(max(moves[0].first - GAP - period, 0), max(moves[0].first - period, 0))
    earlier = f"SELECT time FROM {look.table('events')} {where(*calm)}"
    return Finding(
        "paths",
        before.place if before else place_at(link, look.network.wiring.ports_between(*link)),
        (Phase("flapping", moves[0].first, moves[-1].last + TICK),),
        period,
        start_seen=bool(look.rows(f"{earlier} LIMIT 1")),
        has_ended=False,
        alike=tuple(map(place_at, alike)),
        flows=max(-move.flows for move in leaves),
        lossy_flows=max(-move.flows for move in leaves),
        times=sum(move.flows < 0 for move in moves),
    )


def _with_its_end(look: Look, finding: Finding) -> Finding:
    """It has ended if the decoders go on telling of flows, and two flaps have failed to come."""
    later = where(*in_range(max(finding.last_seen + 2 * finding.interval, look.start), look.last))
    has_ended = finding.has_ended or bool(look.rows(f"SELECT time FROM {look.table('events')} {later} LIMIT 1"))
    return replace(finding, has_ended=has_ended)


def find(look: Look, state: bytes) -> Found:
    latest, closed = {frozenset(one.place.switches): one for one in _CARRIED.read(state)}, []
    for link, moves, alike in _Search(look).find({finding.place.switches for finding in look.known}):
        before = latest.get(frozenset(link))
        if finding := _finding(look, link, moves, alike, before):
            if before and finding.since - before.last_seen <= GAP:
                finding = before.followed_by(finding)
            elif before:
                closed.append(replace(before, has_ended=True))
            latest[frozenset(link)] = finding
    findings = sorted((_with_its_end(look, one) for one in latest.values()), key=lambda one: one.place)
    # One that has ended stays for as long as its moves are read, so that it is not found again.
    kept = [
        one
        for one in findings
        if look.last - one.last_seen <= (LOOKS_BACK * WINDOW if one.has_ended else LONGEST_SILENCE)
    ]
    return Found(closed + [one for one in findings if one not in kept], kept, _CARRIED.write(kept))
