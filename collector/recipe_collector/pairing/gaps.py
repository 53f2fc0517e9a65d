"""A link's gap: the sender's total less the receiver's. It grows by one with each packet that goes missing.

It is known exactly at a landmark that both ends have, and while the link is quiet. Otherwise there is a lower bound:
what was sent a while ago, less all that has come. Each function takes many links, a row for each.
"""

from typing import NamedTuple

import numpy as np

from recipe_collector.pairing.landmarks import Matches, sent_at_least, sent_at_most
from recipe_collector.pairing.records import MARGIN, NEVER, Ends, Flags, Ints, Records, packets_of
from recipe_events.reports import EndFlag

STATE = np.dtype(
    [
        ("has_base", "?"),  # Whether the next three are known.
        ("level", "i8"),  # The latest gap that is trusted.
        ("settled", "i8"),  # The gap, as far as its changes have been told.
        ("cut", "i8"),  # The sender's total, as far as it has been judged.
        ("is_rough", "?"),  # The base is only an upper bound.
        ("exact_until", "i8"),  # As `cut`, but not by a mere bound.
        ("latest", "i8", (2,)),  # The gaps at the last two landmarks.
        ("has_latest", "?"),
        ("last_match", "i8"),  # The sender's total at the last of them.
        ("jitter", "f8"),  # How far reordering has lately moved the gap.
    ]
)
_TOGETHER = MARGIN // 2  # Two intervals that begin within this have a quiet moment in common, if both follow one.
_FIRST_MATCHES = 3  # The highest of so many starts a count, so that a reordered landmark cannot start it too low.
_JITTERS, _JITTER_FADING = 3, 0.9  # Growth is loss once it is three times the largest fall of some ten reports.
_SURPLUS = 0.01  # If so much more comes than was sent, packets bypass the sender's count, and would hide losses.
_DARK_RUN = 50  # Nothing arrives if none of so many in a row does.


class Change(NamedTuple):
    """Of the gap, in one report."""

    judged: Ints  # The packets that this report has decided on.
    missing: Ints
    found: Ints  # Of those that were told lost before.
    early: Ints  # Further ones that have arrived, which had been taken for the switches' own drops.
    is_sure: Flags  # It rests on more than a bound.
    is_flowing: Flags  # It rests on landmarks.


def start_anew(state: Records, which: Flags) -> None:
    for name in ("has_base", "has_latest", "last_match", "exact_until"):
        state[name][which] = 0


class Reading:
    """One report's effect on the gap. Making one finds the base and follows the landmarks.

    Then call `lower_level` and `follow_bound`, and last `settle`.
    """

    def __init__(self, state: Records, marks: Records, ends: Ends, matches: Matches) -> None:
        self._state, self._marks, self._ends, self._matches = state, marks, ends, matches
        self._base_on_quiet()
        self._gaps = self._base_on_landmarks()
        self._base_on_bound()
        self._start = state["cut"].copy()
        self._calm_until, self._calm_from = self._start, self._start
        self.rises, self.newly_overdue = np.zeros((2, len(state)), np.int64)
        self._is_exact, self.is_dark = np.zeros((2, len(state)), bool)
        self._follow_landmarks()

    def _set_base(self, which: Flags, gap: Ints, cut: Ints, is_rough: bool = False) -> None:
        state, which = self._state, which & self._ends.is_valid & ~self._state["has_base"]
        state["settled"][which] = state["level"][which] = gap[which]
        state["cut"][which], state["is_rough"][which], state["has_base"][which] = cut[which], is_rough, True

    def _receivers_start(self) -> tuple[Ints, Ints]:
        """Its interval's start by the sender's clock, and its total then."""
        got = self._ends.got
        return got["clock"] - got["length"] - self._marks["lag"], got["total"] - packets_of(got)

    def _base_on_quiet(self) -> None:
        sent, (got_start, got_before) = self._ends.sent, self._receivers_start()
        sent_before = sent["total"] - packets_of(sent)
        were_quiet = (sent["flags"] & self._ends.got["flags"] & EndFlag.WAS_QUIET) != 0
        are_together = self._matches.knows_lag & (np.abs(sent["clock"] - sent["length"] - got_start) < _TOGETHER)
        self._set_base(were_quiet & are_together, sent_before - got_before, sent_before)

    def _base_on_landmarks(self) -> Ints:
        """Also after a bound has moved the level. Returns the matches' gaps, with the first few at their highest."""
        state, matches, totals = self._state, self._matches, self._marks["sent"]["total"]
        is_first = matches.is_match & (matches.place <= _FIRST_MATCHES) & ~state["has_latest"][:, None]
        starts, highest = is_first.any(axis=1), np.where(is_first, matches.gaps, -NEVER).max(axis=1)
        at_highest = np.where(is_first & (matches.gaps == highest[:, None]), totals, NEVER).min(axis=1)
        state["latest"][starts], state["last_match"][starts] = highest[starts, None], at_highest[starts]
        state["has_latest"] |= starts
        self._set_base(starts, highest, np.where(is_first, totals, 0).max(axis=1))
        return np.where(is_first, highest[:, None], matches.gaps)

    def _base_on_bound(self) -> None:
        got_start, got_before = self._receivers_start()
        most = sent_at_most(self._marks, self._ends.sent, got_start + MARGIN)
        self._set_base(self._matches.knows_lag & (most < NEVER), most - got_before, most, is_rough=True)

    def _advance(self, which: Flags, level: Ints, cut: Ints, rises: Ints | int) -> None:
        """The gap was `level` when the sender's total was `cut`."""
        state = self._state
        has_risen = which & (level > np.maximum(state["level"], state["settled"]))
        state["cut"] = np.where(which, np.maximum(cut, state["cut"]), state["cut"])
        state["level"] = np.where(which, level, state["level"])
        self.rises += has_risen * rises
        self._calm_until = np.where(self.rises == 0, state["cut"], self._calm_until)
        self._calm_from = np.where(has_risen, state["cut"], self._calm_from)

    def _follow_landmarks(self) -> None:
        """By the median of each three in a row. A landmark that overtook others, or fell behind, then does no harm."""
        state, matches = self._state, self._matches
        state["jitter"] *= _JITTER_FADING
        for column in np.flatnonzero(matches.is_match.any(axis=0)).tolist():
            on, (older, newer), now = matches.is_match[:, column], state["latest"].T, self._gaps[:, column]
            median = np.maximum(np.minimum(older, newer), np.minimum(np.maximum(older, newer), now))
            fall = (state["level"] - median) * (on & (matches.place[:, column] > 1))
            state["jitter"] = np.maximum(state["jitter"], fall)
            self._advance(on, median, state["last_match"], 1)
            state["exact_until"] = np.where(on, state["last_match"], state["exact_until"])
            state["latest"][on] = np.column_stack([newer, now])[on]
            state["last_match"] = np.maximum(state["last_match"], self._marks["sent"]["total"][:, column] * on)

    def lower_level(self, most: Ints) -> None:
        self._state["level"] = np.minimum(self._state["level"], most)

    def follow_bound(self, extra_delay: Ints, most_due: Ints) -> None:
        """For a link without landmarks, or one on which nothing arrives any more.

        Packets beyond the sender's total of `most_due` are known to wait in a queue.
        """
        state, marks, matches, sent, got = self._state, self._marks, self._matches, self._ends.sent, self._ends.got
        now, is_quiet = got["clock"] - marks["lag"], got["idle"] >= MARGIN  # By the sender's clock.
        due = np.minimum(sent_at_least(marks, sent, now - MARGIN - extra_delay), most_due)
        applies = matches.knows_lag & state["has_base"] & ((matches.number == 0) | is_quiet) & (due > 0)
        has_no_later_packet = sent["clock"] >= got["clock"] - matches.least_lag - got["idle"] + _TOGETHER
        self._is_exact = applies & is_quiet & (due == sent["total"]) & has_no_later_packet
        state["exact_until"] = np.where(self._is_exact, due, state["exact_until"])
        bound, totals = due - got["total"], marks["sent"]["total"]
        is_news = self._is_exact | (applies & (bound > state["level"]))
        self.newly_overdue = np.maximum(bound - state["level"], 0) * is_news
        periods = ((marks["sent"]["clock"] > 0) & (totals > state["cut"][:, None]) & (totals <= due[:, None])).sum(1)
        self._advance(applies, np.where(is_news, bound, state["level"]), due, np.where(self._is_exact, 1, periods))
        state["has_latest"] &= ~is_news
        state["last_match"] = np.where(is_news, np.maximum(due, state["last_match"]), state["last_match"])
        self.is_dark = applies & is_quiet & (due - sent_at_most(marks, sent, now - got["idle"]) >= _DARK_RUN)

    def settle(self, doubtful: Ints) -> Change:
        """`doubtful` packets were told lost, and may yet arrive."""
        state, matches = self._state, self._matches
        counts = self._ends.is_valid & state["has_base"]
        growth, judged = (state["level"] - state["settled"]) * counts, (state["cut"] - self._start) * counts
        missing = np.where(growth > _JITTERS * state["jitter"] * ~self._is_exact, growth, 0)
        found = np.minimum(np.maximum(-growth, 0), doubtful)
        state["settled"] += missing - found

        is_flowing = matches.number >= np.where(state["is_rough"], 1, _FIRST_MATCHES)
        is_sure, highest = self._is_exact | is_flowing, np.where(matches.is_match, self._gaps, -NEVER).max(axis=1)
        ceiling = np.where(self._is_exact, state["level"], np.maximum(highest, state["level"]))
        surplus = np.maximum(state["settled"] - ceiling, 0) * (is_sure & counts)
        state["settled"] -= surplus
        early = surplus * ~state["is_rough"]
        state["is_rough"] &= ~is_sure
        is_bypassed = early > _SURPLUS * judged + _JITTERS * _FIRST_MATCHES
        return Change(judged * ~is_bypassed, missing, found, early, is_sure, is_flowing)

    def calm_ends(self) -> tuple[Ints, Ints]:
        """How many of the judged packets came before the gap first rose, and after it last did."""
        has_span = self._calm_from > self._calm_until
        return (self._calm_until - self._start) * has_span, (self._state["cut"] - self._calm_from) * has_span
