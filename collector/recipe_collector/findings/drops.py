"""The findings that a switch's own drops give. Times are in microseconds.

Drops also stop when their senders give up, so a finding ends only once its traffic has passed again.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct, field

from recipe_collector.findings.drop_rows import MOST_ROWS, Dropped, Site, read_drops
from recipe_collector.findings.finding import GAP, Finding, Losses, Phase
from recipe_collector.findings.look import LONGEST_SILENCE, Carried, Found, Look
from recipe_collector.store.conditions import counts_between, in_range, one_of, where

MOST_SWITCHES = 500  # In one window. This bounds the time, and the worst are looked at.
# A reroute drops packets for a moment. A fault does so for a second, in quarters, within two reports.
_LEAST_PACKETS, _LEAST_TICKS = 10, 4
_ENDED_AFTER = 1.5  # Intervals without a drop, for drops that came often enough to tell.
_MOST_SERVICES, _MOST_TARGETS = 32, 8
# A switch that has restarted no longer knows that it used to pass the traffic that it drops for these.
_REMEMBERED_REASONS = "reason IN ('filter', 'no_route', 'no_neighbour', 'other')"


class _Stretch(Struct):
    site: Site
    since: int
    start_seen: bool
    kernel_reason: str
    last_seen: int = 0
    interval: int = 0
    packets: int = 0
    total: Losses = Losses()
    lately: Losses = Losses()
    last_ticks: int = 0
    has_lasted: bool = False
    services: list[int] = field(default_factory=list)  # Some that it has hurt, the latest last.
    targets: list[str] = field(default_factory=list)
    tells_passing: bool = False
    has_passed: bool = False  # One of those has, since the last drop.
    carried: int = 0  # Packets on the switch's links since then.

    @property
    def is_believed(self) -> bool:
        return self.has_lasted and self.packets >= _LEAST_PACKETS

    def has_ended(self, quiet_until: int) -> bool:
        lost, span, quiet = max(self.total.lost, 1), self.last_seen - self.since, quiet_until - self.last_seen
        if quiet <= max(_ENDED_AFTER * self.interval, _LEAST_PACKETS * span / lost):
            return False
        if self.site.kind == "queue":
            return self.has_passed or self.carried >= _LEAST_PACKETS
        if self.tells_passing and self.services:
            return self.has_passed
        # Nothing says which traffic passes, so at least half as much must as used to be dropped.
        return self.carried >= max(_LEAST_PACKETS, lost * min(quiet, span) / max(span, 1) / 2)

    def add(self, rows: list[Dropped], packets: int, hurting: int) -> None:
        """Those of one report."""
        time, length, ticks = rows[0].time, rows[0].length, max(row.ticks for row in rows)
        follows_on = time - length - self.last_seen < length
        self.has_lasted |= ticks + self.last_ticks * follows_on >= _LEAST_TICKS
        self.last_seen, self.interval, self.last_ticks = time, max(length, self.interval), ticks
        self.lately = Losses(hurting, max(row.among for row in rows))
        self.packets, self.total = self.packets + packets, self.total + self.lately
        self.tells_passing, self.has_passed, self.carried = rows[0].tells_passing, False, 0
        for row in (row for row in rows if row.is_odd):
            self.services = list(dict.fromkeys([*self.services, *row.services][::-1]))[:_MOST_SERVICES][::-1]
            if self.site.kind == "loop":
                self.targets = sorted({*self.targets, *(flow.dst for flow in row.samples)})[:_MOST_TARGETS]

    def finding(self, quiet_until: int) -> Finding:
        dropper, kind, place = self.site
        return Finding(
            "drops",
            place,
            (Phase(kind, self.since, self.last_seen, self.total),),
            self.interval,
            self.start_seen,
            self.has_ended(quiet_until),
            self.lately,
            remarks=(f"Its kernel drops them as {self.kernel_reason}.",) if kind == "loss" else (),
            kernel_reason=self.kernel_reason,
            dropper=dropper,
            targets=tuple(self.targets),
        )


class _Moment(NamedTuple):
    """What is known of one site at one time."""

    drops: list[Dropped]
    passed: set[int]  # Services.
    carried: list[int]  # Packets.


_CARRIED = Carried(_Stretch)


def _carried_packets(look: Look, sites: set[Site]) -> Iterator[tuple[Site, int, int]]:
    """With the time of each count. For a queue they are those of its port."""
    counts, span = look.table("link_counts"), tuple(counts_between(look.start, look.last))
    queues = {(site.dropper, "".join(site.place.ports[:1])): site for site in sites if site.kind == "queue"}
    if queues:
        source = f"FROM {counts} FINAL {where(*span, one_of('near', (switch for switch, _ in queues)))}"
        for switch, port, time, packets in look.rows(f"SELECT near, near_port, time, packets {source}"):
            if queue := queues.get((switch, port.decode())):
                yield queue, time, packets
    by_switch = defaultdict(list)
    for site in (site for site in sites if site.kind != "queue"):
        by_switch[site.dropper].append(site)
    for end in ("near", "far") if by_switch else ():
        # The neighbours' reports of one interval end a moment apart, and each counts at its middle.
        source = f"FROM {counts} FINAL {where(*span, one_of(end, by_switch))} GROUP BY {end}, intDiv(time, 1000000)"
        for switch, middle, packets in look.rows(
            f"SELECT {end}, max(time - intDiv(least(length, time), 2)), sum(packets) {source}"
        ):
            yield from ((site, middle, packets) for site in by_switch[switch])


def _timelines(look: Look, odd: list[Dropped], carried: list[_Stretch]) -> dict[Site, dict[int, _Moment]]:
    moments: dict[Site, dict[int, _Moment]] = defaultdict(lambda: defaultdict(lambda: _Moment([], set(), [])))
    services: dict[tuple[int, int], set[Site]] = defaultdict(set)  # By switch and service.
    for row in odd:
        moments[row.site][row.time].drops.append(row)
    hurt = [(row.site, row.services) for row in odd] + [(one.site, one.services) for one in carried]
    for site, some in hurt:
        for service in some:
            services[site.dropper, service].add(site)
    sites = {site for site, _ in hurt}
    switches = one_of("switch", (site.dropper for site in sites))
    for row in read_drops(look, look.start, "is_odd = 0", _REMEMBERED_REASONS, switches):
        if row.site in sites:
            moments[row.site][row.time].drops.append(row)
    source = f"FROM {look.table('passed')} {where(*in_range(look.start, look.last), switches)}"
    for switch, service, time in look.rows(f"SELECT switch, service, time {source}"):
        for site in services.get((switch, service), ()):
            moments[site][time].passed.add(service)
    for site, time, packets in _carried_packets(look, sites):
        moments[site][time].carried.append(packets)
    return {site: moments[site] for site in sites}


def _go_on(stretch: _Stretch, moment: _Moment) -> None:
    """By drops that the switch did not take for odd, but that are of the same services."""
    known, rows, packets = set(stretch.services), [], 0
    for row in moment.drops:
        if hits := sum(service in known for service in row.services):
            rows.append(row)
            packets += row.packets * hits // len(row.services)
    if rows and not stretch.has_passed and known.isdisjoint(moment.passed):
        stretch.add(rows, packets, packets)


def _follow(
    look: Look, site: Site, stretch: _Stretch | None, moments: dict[int, _Moment]
) -> Iterator[_Stretch | Finding]:
    """Yields those that are closed, and last the one that is left."""
    switch, stored_until = look.network.by_id.get(site.dropper), look.stored_until(site.dropper)
    for time, moment in sorted(moments.items()):
        if odd := [row for row in moment.drops if row.is_odd]:
            start = max(time - odd[0].length, 0)
            if stretch and (stretch.has_ended(start) or (not stretch.is_believed and start - stretch.last_seen > GAP)):
                yield from [stretch.finding(start)] if stretch.is_believed else []
                stretch = None
            start_seen = bool(switch and switch.first_seen < start - odd[0].length)
            stretch = stretch or _Stretch(site, start, start_seen, odd[0].kernel_reason)
            stretch.add(odd, sum(row.packets for row in odd), sum(row.hurting for row in odd))
        elif stretch and stretch.is_believed:
            _go_on(stretch, moment)
        if stretch and time <= stored_until:
            stretch.has_passed |= not moment.passed.isdisjoint(stretch.services)
            stretch.carried += sum(moment.carried) if time > stretch.last_seen else 0
    yield from [stretch] if stretch else []


def _odd_drops(look: Look) -> tuple[list[Dropped], bool]:
    """And whether any were left out."""
    source = f"FROM {look.table('drops')} {where('is_odd = 1', *in_range(look.start, look.last))}"
    switches = look.rows(
        f"SELECT switch {source} GROUP BY switch ORDER BY sum(hurting) DESC, switch LIMIT {MOST_SWITCHES + 1}"
    )
    chosen = one_of("switch", (switch for (switch,) in switches[:MOST_SWITCHES]))
    rows = list(read_drops(look, look.start, "is_odd = 1", chosen)) if switches else []
    return rows, len(switches) > MOST_SWITCHES or len(rows) == MOST_ROWS


def find(look: Look, state: bytes) -> Found:
    carried, (odd, is_cut) = _CARRIED.read(state), _odd_drops(look)
    if not carried and not odd:
        return Found(is_cut=is_cut)
    before, closed, going, kept = {one.site: one for one in carried}, [], [], []
    for site, moments in sorted(_timelines(look, odd, carried).items()):
        switch = look.network.by_id.get(site.dropper)
        is_blind = is_cut or bool(switch and switch.about.drops_unknown)
        for one in _follow(look, site, before.get(site), moments):
            if isinstance(one, Finding):
                closed.append(one)
                continue
            finding = one.finding(one.last_seen if is_blind else look.stored_until(site.dropper))
            if look.last - one.last_seen > (LONGEST_SILENCE if one.is_believed and not finding.has_ended else 2 * GAP):
                closed += [finding] if one.is_believed else []
            else:
                kept.append(one)
                going += [finding] if one.is_believed else []
    return Found(closed, going, _CARRIED.write(kept), is_cut)
