"""What each link lost, from the totals at its two ends. Each function takes many links, a row for each.

The sender's total less the receiver's grows by one with each loss. It is known exactly at a landmark that both ends
have, and while the link is quiet. Otherwise there is a lower bound: what was sent a while ago, less all that has come.
"""

import numpy as np

from recipe_collector.pairing.records import MARK, VERDICT, Flags, Ints, Records, marks_of, packets_of, whole
from recipe_events.reports import LANDMARKS, SIZE_STEP, EndFlag

_MARGIN = 500_000  # A packet that has not come after this, and the link's known delay, counts as lost until it does.
_TOGETHER = _MARGIN // 2  # Two intervals that begin within this have a quiet moment in common, if both follow one.
_FIRST_MATCHES = 3  # The highest of so many starts a count, so that a reordered landmark cannot start it too low.
_JITTERS, _JITTER_FADING = 3, 0.9  # Growth is loss once it is three times the largest fall of some ten reports.
_SURPLUS = 0.01  # If so much more comes than was sent, packets bypass the sender's count, and would hide losses.
_TIMED_MATCHES, _LEAST_TIMED = 5, 3  # The second least of five delays ignores a busy moment, and a false match.
_DARK_SHARE, _DARK_RUN = 0.005, 50  # Nothing arrives if under that share does, or none of so many in a row.
LEAST_OF_A_SIZE, _PASSING_SHARE = 3, 0.75  # Sizes pass if that share arrives, and do not if as many are lost.
_NEVER = 2**62


def _start_anew(links: Records, which: Flags) -> None:
    flags, totals = ("has_base", "has_latest", "has_lag"), ("last_match", "exact_until", "drops_until")
    for name in (*flags, *totals, "doubtful", "overdue"):
        links[name][which] = 0


def _push(marks: Records, new: Records, is_anew: Flags) -> None:
    marks[is_anew] = 0
    ring = whole(marks)
    ring[:, :-LANDMARKS], ring[:, -LANDMARKS:] = ring[:, LANDMARKS:].copy(), whole(marks_of(new))


def _new_own_drops(end: Records, last_total: Records, is_anew: Flags) -> Ints:
    """Since the last report that came, which need not be the last that was made."""
    is_first = is_anew | (end["epoch"] == 0)
    return np.where(is_first, end["own_drops"], end["own_total"] - last_total).astype(np.int64)


def take_arrivals(links: Records, got: Records) -> None:
    is_anew = (got["epoch"] != links["got"]["epoch"]) | (got["total"] < links["got"]["total"])
    _start_anew(links, is_anew)
    _push(links["got_marks"], got, is_anew)
    own_drops = _new_own_drops(got, links["got"]["own_total"], is_anew)
    links["credit"] += own_drops
    links["own_drops"][:, -1] += own_drops
    for name in links["got"].dtype.names or ():
        links["got"][name] = got[name]


def _sent_by(links: Records, sent: Records, clock: Ints) -> Ints:
    """At least so many had been sent by then."""
    marks = links["sent_marks"]
    known = np.where((marks["clock"] > 0) & (marks["clock"] <= clock[:, None]), marks["total"], 0).max(axis=1)
    return np.where(sent["clock"] - sent["idle"] <= clock, sent["total"], known)


def _sent_at_most(links: Records, sent: Records, clock: Ints) -> Ints:
    """_NEVER if that moment has not been reported."""
    marks = links["sent_marks"]
    known = np.where(marks["clock"] >= np.maximum(clock, 1)[:, None], marks["total"], _NEVER).min(axis=1)
    return np.where(sent["clock"] >= clock, np.minimum(known, sent["total"]), _NEVER)


class _Judgement:
    def __init__(self, links: Records, sent: Records) -> None:
        self.links, self.sent, self.got = links, sent, links["got"]
        self.verdict = np.zeros(len(links), VERDICT)
        is_anew = (sent["epoch"] != links["sent_epoch"]) | (sent["total"] < links["sent_total"])
        _start_anew(links, is_anew)
        _push(links["sent_marks"], sent, is_anew)
        self.own_drops = _new_own_drops(sent, links["sent_own_total"], is_anew)
        links["sent_epoch"], links["sent_total"] = sent["epoch"], sent["total"]
        links["sent_own_total"] = sent["own_total"]
        self.was_exact_until = links["exact_until"].copy()
        self.is_valid = (sent["epoch"] != 0) & (self.got["epoch"] != 0)
        self.verdict["is_new"] = ~links["has_lag"]
        self.is_exact, self.newly_overdue = np.zeros(len(links), bool), np.zeros(len(links), np.int64)
        self._match()

    def _match(self) -> None:
        links, sent_marks = self.links, self.links["sent_marks"]
        is_same = sent_marks["digest"][:, :, None] == links["got_marks"]["digest"][:, None, :]
        is_fresh = (sent_marks["digest"] != 0) & (sent_marks["total"] > links["last_match"][:, None])
        # A packet that is sent again just as it was, such as a keep-alive, could be taken for its earlier self.
        is_unique = (sent_marks["digest"][:, :, None] == sent_marks["digest"][:, None, :]).sum(
            axis=2, dtype=np.uint8
        ) == 1
        self.is_match = (is_same.sum(axis=2, dtype=np.uint8) == 1) & is_unique & is_fresh & self.is_valid[:, None]
        twins = np.take_along_axis(whole(links["got_marks"]), is_same.argmax(axis=2), axis=1).view(MARK)
        self.differences, lags = sent_marks["total"] - twins["total"], twins["clock"] - sent_marks["clock"]
        self.place, self.matches = self.is_match.cumsum(axis=1), self.is_match.sum(axis=1)  # Places count from 1.
        from_last = np.where(self.is_match, self.matches[:, None] - self.place, _NEVER)
        self.verdict["lag"] = np.partition(np.where(from_last < _TIMED_MATCHES, lags, _NEVER), 1)[:, 1]
        self.verdict["is_timed"] = self.matches >= _LEAST_TIMED
        # Until a landmark has matched, the agents' own idea of the collector's clock has to do.
        by_wall = self.got["clock"] - self.got["time"] - (self.sent["clock"] - self.sent["time"])
        last = np.where(from_last == 0, lags, 0).sum(axis=1)
        earlier = np.where(links["has_lag"], links["lag"], _NEVER)
        links["lag"] = np.select([self.matches > 0, links["has_lag"]], [last, links["lag"]], by_wall)
        self.least_lag = np.minimum(earlier, links["lag"])  # The last landmark may have waited longer than the rest.
        links["has_lag"] |= self.matches > 0
        self.knows_lag = self.is_valid & (links["has_lag"] | (self.got["knows_offset"] & self.sent["knows_offset"]))

    def _set_base(self, which: Flags, difference: Ints, cut: Ints, is_rough: bool) -> None:
        links, which = self.links, which & self.is_valid & ~self.links["has_base"]
        links["settled"][which] = links["level"][which] = difference[which]
        links["cut"][which], links["is_rough"][which], links["has_base"][which] = cut[which], is_rough, True

    def find_base(self) -> None:
        links, sent, got = self.links, self.sent, self.got
        sent_before, got_before = sent["total"] - packets_of(sent), got["total"] - packets_of(got)
        got_start = got["clock"] - got["length"] - links["lag"]  # By the sender's clock.
        were_quiet = (sent["flags"] & got["flags"] & EndFlag.WAS_QUIET) != 0
        are_together = self.knows_lag & (np.abs(sent["clock"] - sent["length"] - got_start) < _TOGETHER)
        self._set_base(were_quiet & are_together, sent_before - got_before, sent_before, is_rough=False)

        is_first = self.is_match & (self.place <= _FIRST_MATCHES) & ~links["has_latest"][:, None]
        seeds = is_first.any(axis=1)
        seed = np.where(is_first, self.differences, -_NEVER).max(axis=1)
        seed_total = np.where(is_first, links["sent_marks"]["total"], 0).max(axis=1)
        is_highest = is_first & (self.differences == seed[:, None])
        first_total = np.where(is_highest, links["sent_marks"]["total"], _NEVER).min(axis=1)
        self.differences = np.where(is_first, seed[:, None], self.differences)
        links["latest"][seeds], links["last_match"][seeds] = seed[seeds, None], first_total[seeds]
        links["has_latest"] |= seeds
        self._set_base(seeds, seed, seed_total, is_rough=False)

        most = _sent_at_most(links, sent, got_start + _MARGIN)
        self._set_base(self.knows_lag & (most < _NEVER), most - got_before, most, is_rough=True)
        self.start, self.calm_until, self.calm_from = (links["cut"].copy() for _ in range(3))

    def _advance(self, which: Flags, level: Ints, cut: Ints, rises: Ints | int) -> None:
        """The difference was `level` when the sender's total was `cut`."""
        links, verdict = self.links, self.verdict
        has_risen = which & (level > np.maximum(links["level"], links["settled"]))
        links["cut"] = np.where(which, np.maximum(cut, links["cut"]), links["cut"])
        links["level"] = np.where(which, level, links["level"])
        verdict["rises"] += has_risen * rises
        self.calm_until = np.where(verdict["rises"] == 0, links["cut"], self.calm_until)
        self.calm_from = np.where(has_risen, links["cut"], self.calm_from)

    def follow_landmarks(self) -> None:
        """By the median of each three in a row. A landmark that overtook others, or fell behind, then does no harm."""
        links = self.links
        links["jitter"] *= _JITTER_FADING
        for column in np.flatnonzero(self.is_match.any(axis=0)).tolist():
            on, (older, newer), now = self.is_match[:, column], links["latest"].T, self.differences[:, column]
            median = np.maximum(np.minimum(older, newer), np.minimum(np.maximum(older, newer), now))
            fall = (links["level"] - median) * (on & (self.place[:, column] > 1))
            links["jitter"] = np.maximum(links["jitter"], fall)
            self._advance(on, median, links["last_match"], 1)
            links["exact_until"] = np.where(on, links["last_match"], links["exact_until"])
            links["latest"][on] = np.column_stack([newer, now])[on]
            links["last_match"] = np.maximum(links["last_match"], links["sent_marks"]["total"][:, column] * on)

    def follow_bound(self, extra_delay: Ints) -> None:
        """For a link without landmarks, or one on which nothing arrives any more."""
        links, sent, got = self.links, self.sent, self.got
        now, is_quiet = got["clock"] - links["lag"], got["idle"] >= _MARGIN  # By the sender's clock.
        due = _sent_by(links, sent, now - _MARGIN - extra_delay)
        applies = self.knows_lag & links["has_base"] & ((self.matches == 0) | is_quiet) & (due > 0)
        has_no_later_packet = sent["clock"] >= got["clock"] - self.least_lag - got["idle"] + _TOGETHER
        self.is_exact = applies & is_quiet & (due == sent["total"]) & has_no_later_packet
        links["exact_until"] = np.where(self.is_exact, due, links["exact_until"])
        bound, marks = due - got["total"], links["sent_marks"]
        is_news = self.is_exact | (applies & (bound > links["level"]))
        self.newly_overdue = np.maximum(bound - links["level"], 0) * is_news
        periods = (
            (marks["clock"] > 0) & (marks["total"] > links["cut"][:, None]) & (marks["total"] <= due[:, None])
        ).sum(1)
        self._advance(applies, np.where(is_news, bound, links["level"]), due, np.where(self.is_exact, 1, periods))
        links["has_latest"] &= ~is_news
        links["last_match"] = np.where(is_news, np.maximum(due, links["last_match"]), links["last_match"])
        self.verdict["is_dark"] = (
            applies & is_quiet & (due - _sent_at_most(links, sent, now - got["idle"]) >= _DARK_RUN)
        )

    def _age_own_drops(self) -> None:
        """A port's drops may have been meant for another neighbour, so they must not excuse this link for ever."""
        links, told = self.links, self.links["own_drops"]
        # Where the receiver's reports are missing, no drop can be found missing yet, so none grows too old.
        must_wait = self.got["time"] > self.sent["time"] + self.sent["length"]
        aged = np.column_stack([told[:, 1:], np.zeros_like(told[:, 0])])
        links["own_drops"] = np.where(must_wait[:, None], told, aged)
        links["own_drops"][:, -1] += self.own_drops
        # Drops are read after the totals, so the last of them may be among the next report's packets.
        has_dropped = links["own_drops"][:, -2:].any(axis=1)
        links["drops_until"] = np.where(has_dropped, self.sent["total"], links["drops_until"])

    def _most_credit(self, lost: Ints) -> Ints:
        links = self.links
        # Behind a deep queue, older drops may still be among the packets whose fate is open.
        is_open = self.is_valid & links["has_base"] & (self.was_exact_until < links["drops_until"])
        unaccounted = self.sent["total"] - self.got["total"] - links["settled"] + lost + links["overdue"]
        return np.maximum(links["own_drops"].sum(axis=1), unaccounted * is_open)

    def _excuse_own_drops(self, lost: Ints, found: Ints, late: Ints, is_sure: Flags) -> tuple[Ints, Ints]:
        """`lost` and `found`, without what the two switches dropped themselves. `late` ones were taken for drops."""
        links = self.links
        self._age_own_drops()
        credit = np.minimum(links["credit"] + self.own_drops + late, self._most_credit(lost))
        credit, lost = np.maximum(credit - lost, 0), np.maximum(lost - credit, 0)
        # Overdue packets that come out of a stalled queue hide as many of its drops, which leaves that much credit.
        hidden = np.minimum(credit, np.maximum(links["overdue"] - found, 0)) * is_sure
        links["credit"] = credit - hidden
        return lost, found + hidden

    def settle(self) -> None:
        links, verdict = self.links, self.verdict
        counts = self.is_valid & links["has_base"]
        growth, judged = (links["level"] - links["settled"]) * counts, (links["cut"] - self.start) * counts
        lost = np.where((growth > _JITTERS * links["jitter"] * ~self.is_exact), growth, 0)
        found = np.minimum(np.maximum(-growth, 0), links["doubtful"])
        links["settled"] += lost - found

        highest = np.where(self.is_match, self.differences, -_NEVER).max(axis=1)
        is_flowing = self.matches >= np.where(links["is_rough"], 1, _FIRST_MATCHES)
        is_sure = self.is_exact | is_flowing
        ceiling = np.where(self.is_exact, links["level"], np.maximum(highest, links["level"]))
        surplus = np.maximum(links["settled"] - ceiling, 0) * (is_sure & counts)
        is_bypassed = ~links["is_rough"] & (surplus > _SURPLUS * judged + _JITTERS * _FIRST_MATCHES)
        links["settled"] -= surplus
        lost, found = self._excuse_own_drops(lost, found, surplus * ~links["is_rough"], is_sure)
        links["is_rough"] &= ~is_sure

        links["overdue"] = np.maximum(links["overdue"] - found, 0) * ~is_flowing + np.minimum(self.newly_overdue, lost)
        doubtful = (links["doubtful"] - found) * ((lost > 0) | ~is_sure) + lost
        links["doubtful"] = np.maximum(doubtful, links["overdue"])
        verdict["lost"], verdict["judged"] = lost - found, judged * ~is_bypassed
        verdict["rises"] = np.maximum(verdict["rises"], 1) * (lost > 0)
        verdict["before_loss"] = (self.calm_until - self.start) * (lost > 0) * (self.calm_from > self.calm_until)
        verdict["after_loss"] = (links["cut"] - self.calm_from) * (lost > 0) * (self.calm_from > self.calm_until)

    def look_at_sizes(self) -> None:
        """The two intervals differ a little, which does not matter for all or nothing."""
        verdict, sent = self.verdict, self.sent["by_size"].astype(float)
        got = self.got["by_size"] * (self.sent["length"] / np.maximum(self.got["length"], 1))[:, None]
        sent_small, got_small = sent.cumsum(axis=1) - sent, got.cumsum(axis=1) - got  # Below each class.
        sent_large, got_large = sent.sum(1, keepdims=True) - sent_small, got.sum(1, keepdims=True) - got_small
        is_limit = (sent > 0) & (np.minimum(sent_small, sent_large) >= LEAST_OF_A_SIZE)
        is_limit &= (got_small >= _PASSING_SHARE * sent_small) & (got <= (1 - _PASSING_SHARE) * sent)
        is_limit &= got_large <= (1 - _PASSING_SHARE) * sent_large
        verdict["too_big"] = is_limit.argmax(axis=1) * SIZE_STEP * (verdict["lost"] > 0)
        verdict["sent_over"] = (sent_large[:, 1:] >= LEAST_OF_A_SIZE).sum(axis=1) * SIZE_STEP
        verdict["is_dark"] |= (sent_large[:, 0] >= LEAST_OF_A_SIZE) & (
            got_large[:, 0] <= _DARK_SHARE * sent_large[:, 0]
        )
        verdict["is_dark"] &= verdict["lost"] > 0


def judge(links: Records, sent: Records, extra_delay: Ints) -> Records:
    """A verdict on each sender's report. `take_arrivals` has had the receiver's report of that time."""
    judgement = _Judgement(links, sent)
    judgement.find_base()
    judgement.follow_landmarks()
    judgement.follow_bound(extra_delay)
    judgement.settle()
    judgement.look_at_sizes()
    return judgement.verdict
