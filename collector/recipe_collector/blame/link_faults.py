"""The faults that the counts at a link's two ends show."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from recipe_collector.blame.faults import GAP, LOOK_BACK, Fault, episodes
from recipe_collector.pairing.losses import LEAST_OF_A_SIZE
from recipe_collector.questions.answers import Row
from recipe_collector.questions.conditions import where
from recipe_collector.questions.witnessed import counts_between
from recipe_collector.store.engines import Engine
from recipe_collector.store.native import decode_blocks
from recipe_collector.store.schema import table
from recipe_events.reports import flow_of

LEAST_FLAPS = 3
MOST_LINKS = 300  # This bounds the time. The worst are looked at.
_FINE, _COARSE_STEPS = 1200 * 10**6, 200  # The last twenty minutes are read report by report, and the rest in steps.
_LEAST_LOST, _LEAST_RISES = 5, 3  # Fewer, or at one moment, go missing whenever a router is busy.
_BURST = 20  # So many at one moment count too, unless the link then went down. They also give a rate of their own.
_LEAST_SHARE = 2e-5
_IDLE_INTERVALS = 1.5  # An idle link has no rows. Once a second report has come, the first would have told of a down.
_SURE_DELAY = 20_000  # A busy router adds less than this for a moment, so less must last for two reports.
_CLEAR_LOSSES = 10  # A fault has ended once traffic that should have lost so many has lost none.
_LATELY_LOST = 100  # The rate now is of the last reports with so many, which gives it to a tenth.
_MOST_EARLIER_ROWS = 200_000
_FLOW_DIGITS = 74
_SUMS = {
    "end": "max(time)",
    "length": "sum(length)",
    **{name: f"sum({name})" for name in ("judged", "lost", "rises", "own_drops", "downs", "is_timed", "is_slow")},
    "before_loss": "argMin(before_loss, time)",
    "after_loss": "argMax(after_loss, time)",
    **{name: f"max({name})" for name in ("is_dark", "too_big", "sent_over", "extra_delay", "round_trip")},
}


class _Step(NamedTuple):
    end: int
    length: int
    judged: int
    lost: int
    rises: int
    own_drops: int
    downs: int
    is_timed: int
    is_slow: int
    before_loss: int
    after_loss: int
    is_dark: int
    too_big: int
    sent_over: int
    extra_delay: int
    round_trip: int

    @property
    def kind(self) -> str:
        return "black_hole" if self.is_dark else "mtu" if self.too_big else "loss"


def _lost_and_sent(stretch: Sequence[_Step]) -> tuple[int, int]:
    """Without the packets before the first loss and after the last, if there are enough to tell when those were."""
    lost, sent = sum(step.lost for step in stretch), sum(step.judged for step in stretch)
    for end, inner, calm in ((0, 1, stretch[0].before_loss), (-1, -2, stretch[-1].after_loss)):
        is_beside_a_hole = len(stretch) > 2 and stretch[inner].is_dark and stretch[inner].lost >= stretch[inner].judged
        sent -= max(stretch[end].judged - stretch[end].lost, 0) if is_beside_a_hole else calm * (lost >= _BURST)
    return lost, sent


def _lately(stretch: Sequence[_Step]) -> tuple[int, int]:
    lost = np.cumsum([step.lost for step in reversed(stretch)])
    count = int(np.argmax(lost >= _LATELY_LOST)) + 1 if lost[-1] >= _LATELY_LOST else len(stretch)
    return _lost_and_sent(stretch[-max(count, 2) :])


def _kind_of(stretch: Sequence[_Step]) -> str:
    """Its first and last report may have seen it for only a moment, so the last two speak."""
    return next(
        (step.kind for step in reversed([step for step in stretch if step.lost > 0][-2:]) if step.kind != "loss"),
        "loss",
    )


def _with_untested_holes(steps: Sequence[_Step]) -> Iterator[_Step]:
    """An MTU hole stalls the flows that show it. It keeps its size until large packets have tested the link again."""
    limit = 0
    for step in steps:
        limit = step.too_big or (0 if step.sent_over >= limit else limit)
        loses_small_ones = step.lost >= 2 * LEAST_OF_A_SIZE  # Far more than the large ones that were sent.
        yield step if loses_small_ones else step._replace(too_big=limit)


def _stretches(steps: Sequence[_Step]) -> Iterator[tuple[Sequence[_Step], bool]]:
    """The runs of reports with losses, each with whether health follows it."""
    first = last = lost = sent = calm = 0
    for place, step in enumerate(steps):
        if step.lost and (lost or step.lost > 0):
            first, last = first if lost else place, place
            lost, sent, calm = lost + step.lost, sent + calm + step.judged, 0
            lost, sent = (lost, sent) if lost > 0 else (0, 0)  # They have all arrived after all.
        elif lost and not step.too_big:
            calm += step.judged
            is_clear = lost >= _CLEAR_LOSSES and calm * lost >= _CLEAR_LOSSES * max(sent, lost)
            if is_clear or (step.end - steps[last].end > GAP and calm):
                yield steps[first : last + 1], True
                lost = sent = calm = 0
    if lost:
        yield steps[first : last + 1], False


class _Link:
    def __init__(self, found: Row, steps: list[_Step], heard_until: int) -> None:
        """Both its switches have reported until `heard_until`."""
        self.id, self.steps, self._heard_until = int(found["link"]), steps, heard_until
        self._place = (int(found["the_near"]), int(found["the_far"])), (found["the_near_port"], found["the_far_port"])

    def _fault(self, kind: str, first: _Step, last: _Step, has_ended: bool) -> Fault:
        start_seen = bool(first.before_loss) or any(step.judged for step in self.steps if step.end < first.end)
        interval = min(last.length, self.steps[-1].length)
        return Fault(kind, "counts", *self._place, first.end - first.length, last.end, interval, start_seen, has_ended)

    def _is_believed(self, steps: Sequence[_Step], lost: int) -> bool:
        if lost < max(_LEAST_LOST, _LEAST_SHARE * sum(step.judged for step in steps)):
            return False
        after = [step for step in self.steps if step.end >= steps[-1].end][:2]
        is_idle = self._heard_until > steps[-1].end + _IDLE_INTERVALS * steps[-1].length
        lives_on = (len(after) == 2 or is_idle) and not any(step.downs for step in after)
        return sum(step.rises for step in steps) >= _LEAST_RISES or (lost >= _BURST and lives_on)

    def losses(self) -> Iterator[Fault]:
        by_kind = defaultdict(list)
        for stretch, has_ended in _stretches(list(_with_untested_holes(self.steps))):
            by_kind[_kind_of(stretch)].append((stretch, has_ended))
        for kind, found in by_kind.items():
            for group in episodes(found, lambda one: (one[0][0].end, one[0][-1].end)):
                steps, (latest, has_ended) = [step for stretch, _ in group for step in stretch], group[-1]
                fault = self._fault(kind, steps[0], steps[-1], has_ended)
                fault.lost, fault.sent = map(sum, zip(*(_lost_and_sent(stretch) for stretch, _ in group), strict=True))
                fault.lately = _lately(latest)
                if kind == "mtu":
                    fault.facts["too_big"] = size = next(step.too_big for step in reversed(steps) if step.too_big)
                    fault.remarks.append(f"It loses packets of over {size} bytes.")
                if self._is_believed(steps, fault.lost):
                    yield fault

    def delays(self) -> Iterator[Fault]:
        """A queue that overflows is slow too, but that is one fault."""
        for steps in episodes([step for step in self.steps if step.is_slow and not step.own_drops], _span):
            has_ended = any(step.is_timed and not step.is_slow for step in self.steps if step.end > steps[-1].end)
            fault = self._fault("slow", steps[0], steps[-1], has_ended)
            extra = median(step.extra_delay for step in steps) if has_ended else steps[-1].extra_delay
            fault.sent, usual = sum(step.judged for step in steps), steps[-1].round_trip / 2e6 or None
            fault.lately, fault.facts = (0, steps[-1].judged), {"extra_delay": extra / 1e6, "usual_delay": usual}
            pairs = (pair for pair in pairwise(self.steps) if fault.overlaps(*_span(pair[0])))
            lasts = any(one.is_slow and other.is_slow for one, other in pairs)
            if lasts or any(step.is_slow > 1 or step.extra_delay >= _SURE_DELAY for step in steps):
                yield fault

    def flaps(self) -> Iterator[Fault]:
        for steps in episodes([step for step in self.steps if step.downs], _span):
            if (times := sum(step.downs for step in steps)) >= LEAST_FLAPS:
                fault = self._fault("flapping", steps[0], steps[-1], False)
                fault.interval = max(fault.interval, (fault.until - fault.since) // (times - 1))
                fault.has_ended, fault.facts = self.steps[-1].end - fault.until > 2 * fault.interval, {"times": times}
                yield fault


def _span(step: _Step) -> tuple[int, int]:
    return step.end - step.length, step.end


class LinkFaults:
    def __init__(self, engine: Engine, since: int, until: int, last_reports: Mapping[int, int]) -> None:
        """`last_reports` has the time of each switch's."""
        self._engine, self._table, self._since, self._until = engine, table(engine, "link_counts"), since, until
        self._last_reports = last_reports
        self.is_cut = False  # More links were odd than were looked at.

    def _read(self) -> Iterator[tuple[_Link, list[Row]]]:
        """Each with some of the flows that crossed it while it was odd."""
        ends = ", ".join(f"any({name}) AS the_{name}" for name in ("near", "far", "near_port", "far_port"))
        odd = self._engine.query(
            f"SELECT link, {ends}, groupArray(5)(flows) AS crossing FROM {self._table} "
            f"{where(*counts_between(self._since, self._until, '1'))} GROUP BY link "
            f"HAVING sum(lost) >= {_LEAST_LOST} OR sum(is_slow) > 0 OR sum(downs) >= {LEAST_FLAPS} "
            f"ORDER BY max(time) + {GAP} > {self._until} DESC, sum(lost) DESC LIMIT {MOST_LINKS + 1}"
        )
        self.is_cut, odd = len(odd) > MOST_LINKS, odd[:MOST_LINKS]
        if not odd:
            return
        width = max((self._until - self._since) // _COARSE_STEPS, 1)
        chosen = f"link IN ({', '.join(str(int(row['link'])) for row in odd)})"
        sums = ", ".join(f"toUInt64({_SUMS[name]})" for name in _Step._fields)
        links, *columns = decode_blocks(
            self._engine.native(
                f"SELECT link, {sums} FROM {self._table} FINAL "
                f"{where(*counts_between(self._since, self._until), chosen)} "
                f"GROUP BY link, if(time + {_FINE} > {self._until}, time, toUInt64(intDiv(time, {width})))"
            )
        ) or [np.zeros(0)]
        steps = defaultdict(list)
        for link, *values in zip(links.tolist(), *(one.view(np.int64).tolist() for one in columns), strict=True):
            steps[link].append(_Step(*values))
        for row in (row for row in odd if int(row["link"]) in steps):
            packed = (
                text[at : at + _FLOW_DIGITS] for text in row["crossing"] for at in range(0, len(text), _FLOW_DIGITS)
            )
            flows = [flow_of(bytes.fromhex(one)) for one in packed if one.strip("0")]
            last_reports = (self._last_reports.get(int(row[end]), 0) for end in ("the_near", "the_far"))
            yield _Link(row, sorted(steps[int(row["link"])]), min(self._until, *last_reports)), flows

    def _trace_back(self, faults: list[tuple[int, Fault]]) -> None:
        """To the start of those that were there when the range began."""
        earlier = counts_between(max(self._since - LOOK_BACK, 0), self._since, "1")
        chosen = f"link IN ({', '.join(str(link) for link, _ in faults)})"
        starts = defaultdict(list)
        for row in self._engine.query(
            f"SELECT link, min(time - length) AS first, max(time) AS last, argMin(before_loss, time) AS calm "
            f"FROM {self._table} {where(*earlier, chosen)} GROUP BY link, intDiv(time, {GAP}) "
            f"ORDER BY last DESC LIMIT {_MOST_EARLIER_ROWS}"
        ):
            starts[int(row["link"])].append((int(row["first"]), int(row["last"]), bool(int(row["calm"]))))
        for link, fault in faults:
            for first, last, was_calm in starts[link]:
                if last + GAP >= fault.since > first:
                    fault.since, fault.start_seen = first, was_calm

    def find(self) -> list[Fault]:
        found = []
        for link, flows in self._read():
            for fault in (*link.losses(), *link.delays(), *link.flaps()):
                fault.add_hurt(flows)
                found.append((link.id, fault))
        if clipped := [(link, fault) for link, fault in found if not fault.start_seen]:
            self._trace_back(clipped)
        return [fault for _, fault in found]

    def spans_counted(self, links: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], tuple[int, int]]:
        """For those that were counted: from when until when, each widened by three reports."""
        chosen = " OR ".join(f"(near = {near:d} AND far = {far:d})" for near, far in links)
        rows = self._engine.query(
            f"SELECT near, far, min(time - 4 * length) AS first, max(time + 3 * length) AS last FROM {self._table} "
            f"{where(*counts_between(self._since, self._until), 'judged > 0', chosen)} GROUP BY near, far"
        )
        return {(int(row["near"]), int(row["far"])): (int(row["first"]), int(row["last"])) for row in rows}
