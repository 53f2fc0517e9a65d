"""Bringing the two ends of each link together. They come in different reports, and either may be late."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recipe_collector import limits
from recipe_collector.intake.columns import days_of
from recipe_collector.intake.reports import END as GIVEN_END
from recipe_collector.intake.reports import digest_of, ends_of
from recipe_collector.pairing import delays, losses
from recipe_collector.pairing.agents import Agent, Agents
from recipe_collector.pairing.records import DELAYS, END, LOSSES, Ints, Records, join, packets_of, pick, whole, widened
from recipe_events.reports import EndFlag

HOUR = 3600 * 10**6
_SLACK = 0.25  # Of an interval: two reports that end within that are of one time.
_AT_ONCE = 8192  # Links. This bounds the memory.
_MOST_WAITING, _LONGEST_WAIT = 400_000, HOUR  # Of each side. The totals run on, so a report that goes loses no loss.
_IDLE = 24 * HOUR  # A link that is not reported for so long is forgotten.
_SUMS = np.dtype(
    [
        *((name, "i8") for name in ("opposite", "stored_until", "time", "packets", "lost", "delay")),
        ("is_judged", "?"),  # In the last interval with packets.
    ]
)


class Told(NamedTuple):
    agent: Agent
    report: Any
    time: int


class Stored(NamedTuple):
    """What the store knows of a link from before a restart."""

    time: int
    extra_delay: int
    round_trip: int


@dataclass(eq=False)
class Link:
    macs: tuple[int, int]
    near: Agent
    far: Agent
    number: int  # Its place in the arrays.
    id: int
    _ports: tuple[str, str] = ("", "")
    _editions: tuple[int, int] = (0, 0)

    @property
    def ports(self) -> tuple[str, str]:
        if self._editions != (editions := (self.near.edition, self.far.edition)):
            self._ports = self.near.port_towards(*self.macs), self.far.port_towards(*self.macs[::-1])
            self._editions = editions
        return self._ports


class _Listing(NamedTuple):
    """Which of an agent's ends belong to which link. Its reports mostly list the same ends."""

    made_for: object
    places: Ints
    links: list[Link]
    numbers: Ints
    arrivals: int


def _runs(waiting: Records, count: int) -> tuple[Ints, Ints]:
    """For each link, where its records start and end."""
    ends = np.bincount(waiting["link"], minlength=count).cumsum()
    return np.concatenate([[0], ends[:-1]]), ends


def _rest(waiting: Records, heads: Ints) -> Records:
    waiting = pick(waiting, np.arange(len(waiting)) >= heads[waiting["link"]])
    if not len(waiting):
        return waiting
    oldest = np.sort(waiting["time"])[-_MOST_WAITING] if len(waiting) > _MOST_WAITING else 0
    latest = np.zeros(len(heads), np.int64)
    np.maximum.at(latest, waiting["link"], waiting["time"])
    return pick(waiting, waiting["time"] >= np.maximum(oldest, latest[waiting["link"]] - _LONGEST_WAIT))


class Links:
    def __init__(self, agents: Agents, stored: Mapping[int, Stored]) -> None:
        self._agents, self._stored = agents, stored
        self._by_macs: dict[tuple[int, int], Link] = {}
        self._links: list[Link | None] = []
        self._free: list[int] = []
        self._listings: dict[Agent, _Listing] = {}
        self.incoming: dict[Agent, set[Link]] = defaultdict(set)
        self.outgoing: dict[Agent, set[Link]] = defaultdict(set)
        self._losses, self._delays, self.sums = (np.zeros(64, kind) for kind in (LOSSES, DELAYS, _SUMS))
        self._sent, self._got = np.zeros(0, END), np.zeros(0, END)

    def all(self) -> list[Link]:
        return [link for link in list(self._links) if link]

    def _remove(self, link: Link) -> None:
        del self._by_macs[link.macs]
        self._listings.clear()
        self.incoming[link.far].discard(link)
        self.outgoing[link.near].discard(link)
        if (opposite := self.sums["opposite"][link.number]) >= 0:
            self.sums["opposite"][opposite] = -1
        self._links[link.number] = None

    def _add(self, macs: tuple[int, int], near: Agent, far: Agent) -> Link:
        number = self._free.pop() if self._free else len(self._links)
        if number == len(self.sums):
            self._losses, self._delays, self.sums = (
                join(one, np.zeros(len(one) // 2, one.dtype)) for one in (self._losses, self._delays, self.sums)
            )
        link = self._by_macs[macs] = Link(macs, near, far, number, digest_of(near.about.id, far.about.id, *macs))
        self._losses[number] = self._delays[number] = self.sums[number] = 0
        stored, opposite = self._stored.get(link.id, Stored(0, 0, 0)), self._by_macs.get(macs[::-1])
        self.sums["stored_until"][number], self.sums["opposite"][number] = (
            stored.time,
            opposite.number if opposite else -1,
        )
        self.sums["time"][number], self.sums["delay"][number] = near.seen, -1
        self._delays["extra"][number], self._delays["round_trip"][number] = stored.extra_delay, stored.round_trip
        if opposite:
            self.sums["opposite"][opposite.number] = number
        self._links[number : number + 1] = [link]
        self.incoming[far].add(link)
        self.outgoing[near].add(link)
        return link

    def _find(self, macs: tuple[int, int]) -> Link | None:
        near, far = map(self._agents.owners.get, macs)
        if (link := self._by_macs.get(macs)) and link.near is near and link.far is far:
            return link
        if link:
            self._remove(link)
        if not near or not far or near is far:
            return None
        if len(self._by_macs) >= limits.LINKS:
            self._agents.ignored["links"] += 1
            return None
        return self._add(macs, near, far)

    def _listing(self, agent: Agent, ends: Records) -> _Listing:
        """The ends that belong to a link between two switches."""
        columns = ends["source"], ends["destination"], ends["flags"] & int(EndFlag.SENT)
        made_for = self._agents.owners_edition, *(column.tobytes() for column in columns)
        if (known := self._listings.get(agent)) and known.made_for == made_for and len(self._by_macs) < limits.LINKS:
            return known
        places, links, peers = [], [], set()
        for place, (source, destination, is_sent) in enumerate(zip(*(one.tolist() for one in columns), strict=True)):
            if (link := self._find((source, destination))) and (link.near if is_sent else link.far) is agent:
                places.append(place)
                links.append(link)
                peers.add((source, destination) if is_sent else (destination, source))
        self._agents.note_peers(agent, peers)
        numbers, arrivals = np.array([link.number for link in links], np.int64), len(self.incoming[agent] & set(links))
        self._listings[agent] = _Listing(made_for, np.array(places, np.int64), links, numbers, arrivals)
        return self._listings[agent]

    def _unheard(self, told: Told, heard: list[Link]) -> tuple[Records, Ints]:
        """A link by which nothing has ever come is in no report. Its total is 0, if its port can be trusted."""
        links = list(self.incoming[told.agent].difference(heard))
        ends = np.zeros(len(links), GIVEN_END)
        ends["flags"], ends["idle"] = EndFlag.WAS_QUIET, min(round(told.report.seconds * 1e6), 2**32 - 1)
        for place, link in enumerate(links):
            ports = [port for port in told.report.ports if port.mac == link.macs[1]]
            ends["epoch"][place] = min(
                (port.epoch * (not port.blind and not port.is_full) for port in ports), default=0
            )
        return ends, np.array([link.number for link in links], np.int64)

    def take(self, reports: Sequence[Told]) -> None:
        """Each agent's in the order in which it made them."""
        given, numbers, sizes = list[Records](), list[Ints](), list[int]()
        with self._agents.lock:
            all_ends = [ends_of(told.report) for told in reports]
            listings = [self._listing(told.agent, ends) for told, ends in zip(reports, all_ends, strict=True)]
            for told, ends, listing in zip(reports, all_ends, listings, strict=True):
                parts = [(pick(ends, listing.places), listing.numbers)]
                if len(self.incoming[told.agent]) > listing.arrivals:
                    parts.append(self._unheard(told, listing.links))
                given += (records for records, _ in parts)
                numbers += (links for _, links in parts)
                sizes.append(sum(len(links) for _, links in parts))
        if not sum(sizes):
            return
        ends = widened(join(*given))
        ends["link"] = np.concatenate(numbers)
        facts = [(t.time, t.report.seconds * 1e6, t.report.clock, t.report.clock_offset is not None) for t in reports]
        for name, values in zip(("time", "length", "clock", "knows_offset"), zip(*facts, strict=True), strict=True):
            ends[name] = np.repeat(values, sizes)
        is_sent = (ends["flags"] & EndFlag.SENT) != 0
        self._sent, self._got = join(self._sent, pick(ends, is_sent)), join(self._got, pick(ends, ~is_sent))

    def _rows(self, sent: Records, verdict: Records, is_slow: Any, is_paired: Any) -> dict[str, Any]:
        numbers, packets, delay = sent["link"], packets_of(sent), self._delays[sent["link"]]
        is_odd = (verdict["lost"] != 0) | is_slow | (sent["downs"] > 0)
        is_news = (is_odd | (packets > 0) | (verdict["judged"] > 0)) & (
            sent["time"] > self.sums["stored_until"][numbers]
        )
        is_news &= np.array([self._links[number] is not None for number in numbers.tolist()], bool)
        sums, round_trip = self.sums[numbers], delay["round_trip"] * is_paired
        sums["time"], sums["packets"] = sent["time"], sums["packets"] + packets * is_news
        sums["lost"] += np.maximum(verdict["lost"], 0) * is_news
        sums["delay"] = np.where(is_paired, round_trip // 2 + delay["extra"], -1)
        sums["is_judged"] = np.where(packets > 0, verdict["judged"] > 0, sums["is_judged"] | (verdict["judged"] > 0))
        self.sums[numbers] = sums
        columns = {
            "u1": {"is_odd": is_odd, "is_slow": is_slow, "downs": sent["downs"]}
            | {name: np.minimum(verdict[name], 255) for name in ("rises", "is_dark", "is_timed")},
            "u2": {name: verdict[name] for name in ("too_big", "sent_over")},
            "u4": {"hour": sent["time"] // HOUR},
            "i8": {"lost": verdict["lost"]},
            "u8": {name: sent[name] for name in ("time", "length", "bytes", "own_drops")}
            | {name: np.maximum(verdict[name], 0) for name in ("judged", "before_loss", "after_loss")}
            | {"packets": packets, "extra_delay": delay["extra"] * verdict["is_timed"], "round_trip": round_trip},
        }
        rows: dict[str, Any] = {
            name: values[is_news].astype(kind) for kind, some in columns.items() for name, values in some.items()
        }
        links = [link for number in numbers[is_news].tolist() if (link := self._links[number])]
        ids = np.array([(link.id, link.near.about.id, link.far.about.id) for link in links], np.uint64).reshape(-1, 3)
        rows |= dict(zip(("link", "near", "far"), ids.T.copy(), strict=True))
        ports = [link.ports for link in links]
        rows |= {name: [both[end].encode() for both in ports] for end, name in enumerate(("near_port", "far_port"))}
        rows["flows"] = [b""] * len(links)
        for place, flows in zip(np.flatnonzero(rows["is_odd"]), sent["flows"][is_news & is_odd], strict=True):
            rows["flows"][place] = flows.tobytes().hex().encode()
        return rows | {"day": days_of(rows["time"])}

    def _judge(self, sent: Records) -> dict[str, Any]:
        numbers, verdicts = sent["link"], []
        for some in (sent[start : start + _AT_ONCE] for start in range(0, len(sent), _AT_ONCE)):
            state = pick(self._losses, some["link"])
            verdicts.append(losses.judge(state, some, self._delays["extra"][some["link"]]))
            whole(self._losses)[some["link"]] = whole(state)
        verdict, opposite = np.concatenate(verdicts), self.sums["opposite"][numbers]
        delays.forget_clocks(self._delays, numbers[verdict["is_new"]], opposite[verdict["is_new"]])
        timed, (is_slow, is_paired) = verdict["is_timed"], np.zeros((2, len(sent)), bool)
        measured = numbers, opposite, verdict["lag"], sent["time"], sent["length"]
        is_slow[timed], is_paired[timed] = delays.measure(self._delays, *(one[timed] for one in measured))
        return self._rows(sent, verdict, is_slow, is_paired)

    def _take_arrivals(self, got: Records) -> None:
        for some in (got[start : start + _AT_ONCE] for start in range(0, len(got), _AT_ONCE)):
            state = pick(self._losses, some["link"])
            losses.take_arrivals(state, some)
            whole(self._losses)[some["link"]] = whole(state)

    def pair(self) -> Iterator[dict[str, Any]]:
        """Rows for the store. A sender's report is judged once the receiver has reported on the same time."""
        sent, got = (pick(one, np.argsort(one["link"], kind="stable")) for one in (self._sent, self._got))
        (next_sent, sent_end), (next_got, got_end) = (_runs(one, len(self.sums)) for one in (sent, got))
        active = np.flatnonzero(next_sent < sent_end)
        while len(active):
            time, slack = sent["time"][next_sent[active]], sent["length"][next_sent[active]] * _SLACK
            has_got = next_got[active] < got_end[active]
            following = got["time"][np.minimum(next_got[active], len(got) - 1)] if len(got) else time
            takes = has_got & ((self._losses["got"]["time"][active] < time - slack) | (following <= time + slack))
            self._take_arrivals(pick(got, next_got[active[takes]]))
            next_got[active[takes]] += 1
            is_ready = self._losses["got"]["time"][active] >= time - slack
            if is_ready.any():
                yield self._judge(pick(sent, next_sent[active[is_ready]]))
            next_sent[active[is_ready]] += 1
            active = active[(takes | is_ready) & (next_sent[active] < sent_end[active])]
        self._sent, self._got = _rest(sent, next_sent), _rest(got, next_got)

    def forget_idle(self, now: int) -> None:
        with self._agents.lock:
            for link in (link for link in self.all() if self.sums["time"][link.number] < now - _IDLE):
                self._remove(link)
            self._listings.clear()  # Some are of agents that have gone.
            for by_agent in (self.incoming, self.outgoing):
                for agent in [agent for agent, links in by_agent.items() if not links]:
                    del by_agent[agent]
        self._free = [number for number, link in enumerate(self._links) if not link]
        self._sent, self._got = (pick(one, ~np.isin(one["link"], self._free)) for one in (self._sent, self._got))
