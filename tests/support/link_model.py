"""One link's losses in plain Python. `pairing/losses.py` does the same for many links at once, and is held to this.

A link's gap is the sender's total less the receiver's. It grows by one with each packet that goes missing, whether the
link has lost it, a switch's own queue has dropped it, or it is still on its way.

Invariants, which `check` asserts after every report:

1. A packet is judged once: `cut` never goes back within the ends' epochs, and never passes the sender's total.
2. Only what was told lost can be taken back: the verdicts of one epoch never add up to less than 0.
3. `overdue` packets are among the `doubtful` ones, and neither count is below 0.
4. A switch's own drops excuse no more packets than it has told of, or than have arrived after being taken for drops.
5. While either end may have missed packets, nothing is judged or told lost.

And of a simulated link, which the tests assert:

6. Once traffic has stopped and all has come to rest, the verdicts add up to what the link has lost.
7. A link that keeps packets in order and takes under half a second is never told to have lost more than it has.
"""

from dataclasses import dataclass, field
from statistics import median
from typing import NamedTuple

from recipe_events.reports import LANDMARKS, EndFlag

MARGIN = 500_000  # Microseconds, after which a packet is overdue.
NEVER = 2**62
FIRST_MATCHES, JITTERS, STRAYS = 3, 3, 2


class Mark(NamedTuple):
    """A packet at which an end has read its clock and its total. The digest is 0 if it cannot be told from others."""

    digest: int = 0
    clock: int = 0
    total: int = 0


class Match(NamedTuple):
    total: int  # The sender's.
    gap: int
    lag: int


@dataclass
class Report:
    """Of one end."""

    time: int = 0
    length: int = 0
    clock: int = 0
    knows_offset: bool = False
    epoch: int = 0
    was_quiet: bool = False
    total: int = 0
    packets: int = 0
    idle: int = 0
    queued: int = 0
    own_drops: int = 0
    own_total: int = 0
    marks: tuple = ()

    @classmethod
    def of(cls, end):
        plain = "time", "length", "clock", "knows_offset", "epoch", "total", "idle", "queued", "own_drops", "own_total"
        report = cls(**{name: end[name].item() for name in plain})
        report.was_quiet, report.packets = bool(end["flags"] & EndFlag.WAS_QUIET), int(end["by_size"].sum())
        report.marks = tuple(
            Mark(digest, report.clock - age, report.total - later) if age and report.epoch else Mark()
            for digest, age, later in zip(*(end[name].tolist() for name in ("digests", "ages", "later")), strict=True)
        )
        return report


class Verdict(NamedTuple):
    judged: int
    lost: int  # Below 0 if packets that were told lost have arrived.
    rises: int
    before_loss: int
    after_loss: int
    lag: int | None
    queue_wait: int


@dataclass
class OwnDrops:
    """They are told at once, and found missing later. Until then they are a credit."""

    credit: int = 0
    recent: list = field(default_factory=lambda: [0] * 4)  # By report.
    until: int = 0  # The sender's total by the last of them.
    unspent: int = 0  # For invariant 4.

    def add(self, drops):
        self.credit, self.recent[-1], self.unspent = self.credit + drops, self.recent[-1] + drops, self.unspent + drops

    def age(self):
        self.recent = [*self.recent[1:], 0]

    def excuse(self, missing, early, undecided):
        """Returns how many of the missing packets were drops. Old ones count only for packets whose fate is open."""
        self.credit = min(self.credit + early, max(sum(self.recent), undecided))
        excused = min(self.credit, missing)
        self.credit, self.unspent = self.credit - excused, self.unspent + early - excused
        return excused


class Link:
    def __init__(self):
        self.sent, self.got = Report(), Report()
        self.sent_marks, self.got_marks = [], []
        self.lag, self.level, self.settled, self.cut, self.jitter, self.is_rough = 0, 0, 0, 0, 0.0, False
        self.drops = OwnDrops()
        self._start_anew()

    def _start_anew(self):
        """Either end's totals no longer follow from its earlier ones."""
        self.has_base = self.has_lag = False
        self.latest = None  # The gaps at the last two landmarks.
        self.last_match = self.exact_until = self.drops.until = self.doubtful = self.overdue = 0
        self.left = self.own_wait = self.told = 0
        self.awaited, self.has_come, self.is_held = [], False, False

    def _take(self, last, marks, report, kept_reports):
        """Returns what that switch has dropped itself since its last report that came."""
        is_anew = report.epoch != last.epoch or report.total < last.total
        if is_anew:
            self._start_anew()
            marks.clear()
        marks[:] = [*marks, *report.marks][-kept_reports * LANDMARKS :]
        return report.own_drops if is_anew or not report.epoch else (report.own_total - last.own_total) % 2**32

    def take_arrivals(self, got):
        self.drops.add(self._take(self.got, self.got_marks, got, kept_reports=2))
        self.got = got

    # Landmarks.

    def _twin(self, mark):
        twins = [other for other in self.got_marks if other.digest == mark.digest]
        return twins[0] if mark.digest and len(twins) == 1 else None

    def _matches(self):
        digests = [mark.digest for mark in self.sent_marks]
        return [
            Match(mark.total, mark.total - twin.total, twin.clock - mark.clock)
            for mark in self.sent_marks
            if mark.total > self.last_match and digests.count(mark.digest) == 1 and (twin := self._twin(mark))
        ]

    def _sent_at_least(self, clock):
        if self.sent.clock - self.sent.idle <= clock:
            return self.sent.total
        return max([0, *(mark.total for mark in self.sent_marks if 0 < mark.clock <= clock)])

    def _sent_at_most(self, clock):
        if self.sent.clock < clock:
            return NEVER
        return min([self.sent.total, *(mark.total for mark in self.sent_marks if mark.clock >= max(clock, 1))])

    # The base, from which the gap's changes count.

    def _set_base(self, gap, cut, is_rough=False):
        if not self.has_base:
            self.has_base, self.settled, self.level, self.cut, self.is_rough = True, gap, gap, cut, is_rough

    def _find_base(self, matches, knows_lag):
        """Returns the matches. After a start, or a bound, the first three count as their highest."""
        sent, got = self.sent, self.got
        got_start, got_before, sent_before = (
            got.clock - got.length - self.lag,
            got.total - got.packets,
            sent.total - sent.packets,
        )
        if knows_lag and sent.was_quiet and got.was_quiet and abs(sent.clock - sent.length - got_start) < MARGIN // 2:
            self._set_base(sent_before - got_before, sent_before)
        if matches and self.latest is None:
            first = matches[:FIRST_MATCHES]
            highest = max(match.gap for match in first)
            self.latest = highest, highest
            self.last_match = min(match.total for match in first if match.gap == highest)
            self._set_base(highest, max(match.total for match in first))
            matches = [match._replace(gap=highest) for match in first] + matches[FIRST_MATCHES:]
        if knows_lag and (most := self._sent_at_most(got_start + MARGIN)) < NEVER:
            self._set_base(most - got_before, most, is_rough=True)
        return matches

    # The level.

    def _advance(self, level, cut, rises):
        has_risen = level > max(self.level, self.settled)
        self.level, self.cut = level, max(cut, self.cut)
        if has_risen:
            self._rises, self._calm_from = self._rises + rises, self.cut
        if not self._rises:
            self._calm_until = self.cut

    def _follow_landmarks(self, matches):
        """By the median of each three in a row, which is the gap at the middle one."""
        self.jitter *= 0.9
        for place, match in enumerate(matches):
            level = median([*self.latest, match.gap])
            if place:
                self.jitter = max(self.jitter, self.level - level)
            self._advance(level, self.last_match, rises=1)
            self.exact_until, self.latest = self.last_match, (self.latest[1], match.gap)
            self.last_match = max(self.last_match, match.total)

    def _follow_bound(self, due, least_lag):
        """So many were sent long enough ago. Returns whether that is all, and how many have become overdue."""
        sent, got = self.sent, self.got
        has_no_later_packet = sent.clock >= got.clock - least_lag - got.idle + MARGIN // 2
        is_exact, bound = got.idle >= MARGIN and due == sent.total and has_no_later_packet, due - got.total
        if not is_exact and bound <= self.level:
            self._advance(self.level, due, rises=0)
            return False, 0
        newly_overdue = max(bound - self.level, 0)
        periods = sum(mark.clock > 0 and self.cut < mark.total <= due for mark in self.sent_marks)
        self._advance(bound, due, rises=1 if is_exact else periods)
        self.latest, self.last_match = None, max(due, self.last_match)
        if is_exact:
            self.exact_until = due
        return is_exact, newly_overdue

    # Deep queues.

    def _left_own_queue(self):
        """The sender's total that is surely no longer in its own queue."""
        sent, was_deep = self.sent, self.own_wait > 0
        left, rate = max(sent.total - sent.queued, 0), sent.packets / max(sent.length, 1)
        is_deep = sent.queued > STRAYS and (
            sent.queued > rate * MARGIN or left < self._sent_at_least(sent.clock - MARGIN)
        )
        most_due = min(self.left, left) if is_deep or was_deep else NEVER
        wait = min(sent.queued / max(rate, 1e-12), self.own_wait + sent.length)
        self.left, self.own_wait = left, int(max(wait, MARGIN)) if is_deep else 0
        return most_due

    def _lag_in_far_queue(self, trickles):
        """None unless an overdue landmark has arrived in its place, which shows that nothing before it is lost."""
        if not trickles:
            self.awaited, self.is_held = [], False
            return None
        got, sure_gap = self.got, self.settled - self.overdue
        twins = {mark: twin for mark in self.awaited if (twin := self._twin(mark))}
        lags = {
            mark: twin.clock - mark.clock
            for mark, twin in twins.items()
            if mark.total - twin.total <= sure_gap + STRAYS
        }
        if any(lag > self.lag + MARGIN for lag in lags.values()):
            self.level, self.is_held = min(self.level, sure_gap), True
        self.has_come |= bool(lags)
        arrived = got.total + sure_gap
        self.awaited = [mark for mark in self.awaited if mark not in twins and mark.total + STRAYS >= arrived]
        if len(lags) < len(twins) or not (self.awaited or self.has_come):  # One came too soon, or none came at all.
            self.is_held = False
        if not self.awaited:
            self.awaited = [mark for mark in self.sent_marks if mark.digest and mark.total > arrived][:LANDMARKS]
            self.has_come = False
        if not self.is_held:
            return None
        return max([self.lag, *lags.values(), *(got.clock - mark.clock for mark in self.awaited)])

    # The verdict.

    def _settle(self, matches, is_exact, is_sure):
        """Returns the packets that have gone missing, those found again, and further ones that have arrived."""
        growth = self.level - self.settled
        missing = growth if growth > (0 if is_exact else JITTERS * self.jitter) else 0
        found = min(max(-growth, 0), self.doubtful)
        self.settled += missing - found
        if not is_sure:
            return missing, found, 0
        ceiling = self.level if is_exact else max([self.level, *(match.gap for match in matches)])
        surplus, was_rough = max(self.settled - ceiling, 0), self.is_rough
        self.settled, self.is_rough = self.settled - surplus, False
        return missing, found, 0 if was_rough else surplus

    def judge(self, sent, extra_delay):
        dropped, got = self._take(self.sent, self.sent_marks, sent, kept_reports=3), self.got
        self.sent, is_valid = sent, bool(sent.epoch and got.epoch)
        if got.time <= sent.time + sent.length:  # Otherwise the receiver's reports are missing, and no drop can show.
            self.drops.age()
        self.drops.add(dropped)
        if any(self.drops.recent[-2:]):
            self.drops.until = sent.total
        had_base, cut_before, exact_before = self.has_base, self.cut, self.exact_until

        matches, lag_before = self._matches() if is_valid else [], self.lag if self.has_lag else NEVER
        if matches:
            self.lag, self.has_lag = matches[-1].lag, True
        elif not self.has_lag:
            self.lag = (got.clock - got.time) - (sent.clock - sent.time)
        knows_lag = is_valid and (self.has_lag or (sent.knows_offset and got.knows_offset))
        lag = sorted(match.lag for match in matches[-5:])[1] if len(matches) >= 3 else None

        matches = self._find_base(matches, knows_lag)
        start = self._calm_until = self._calm_from = self.cut
        self._rises, is_exact, newly_overdue = 0, False, 0
        self._follow_landmarks(matches)
        due = min(self._sent_at_least(got.clock - self.lag - MARGIN - extra_delay), self._left_own_queue())
        if (queue_lag := self._lag_in_far_queue(is_valid and not matches and got.idle < MARGIN)) is not None:
            lag, due = queue_lag, 0
        if knows_lag and self.has_base and (not matches or got.idle >= MARGIN) and due > 0:
            is_exact, newly_overdue = self._follow_bound(due, min(lag_before, self.lag))

        counts, is_flowing = is_valid and self.has_base, len(matches) >= (1 if self.is_rough else FIRST_MATCHES)
        is_sure, judged = is_exact or is_flowing, self.cut - start if counts else 0
        missing, found, early = self._settle(matches, is_exact, is_sure) if counts else (0, 0, 0)
        if early > 0.01 * judged + JITTERS * FIRST_MATCHES:  # Packets bypass the sender's count.
            judged = 0

        undecided = sent.total - got.total - self.settled + missing + self.overdue
        lost = missing - self.drops.excuse(
            missing, early, undecided if counts and exact_before < self.drops.until else 0
        )
        if is_sure:  # Overdue packets that come out of a stalled queue hide as many of its drops.
            hidden = min(self.drops.credit, max(self.overdue - found, 0))
            self.drops.credit, found = self.drops.credit - hidden, found + hidden
        self.overdue = (0 if is_flowing else max(self.overdue - found, 0)) + min(newly_overdue, lost)
        self.doubtful = max((self.doubtful - found if lost or not is_sure else 0) + lost, self.overdue)
        self.told += lost - found

        calm = (
            (self._calm_until - start, self.cut - self._calm_from)
            if lost and self._calm_from > self._calm_until
            else (0, 0)
        )
        verdict = Verdict(judged, lost - found, max(self._rises, 1) if lost else 0, *calm, lag, self.own_wait)
        self.check(verdict, is_valid, cut_before if had_base else None)
        return verdict

    def check(self, verdict, is_valid, cut_before):
        assert cut_before is None or cut_before <= self.cut <= self.sent.total
        assert self.told >= 0
        assert 0 <= self.overdue <= self.doubtful
        assert self.drops.unspent >= 0
        assert is_valid or verdict.judged == verdict.lost == 0
