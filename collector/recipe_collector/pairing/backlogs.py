"""Packets that wait in a deep queue are overdue, but not lost. Each function takes many links, a row for each.

A sender tells of its own queue. One further on shows when a landmark comes out of it long after it went in.
"""

from typing import NamedTuple

import numpy as np

from recipe_collector.pairing.landmarks import Matches, sent_at_least, twins_of
from recipe_collector.pairing.records import MARGIN, MARK, NEVER, Ends, Flags, Ints, Records, packets_of, whole
from recipe_events.reports import LANDMARKS

STATE = np.dtype(
    [
        ("left", "i8"),  # The sender's total less its queue, at its last report.
        ("own_wait", "i8"),  # How long the head of that queue had waited, or 0 if it was not deep.
        ("awaited", MARK, (LANDMARKS,)),  # The first landmarks that have not arrived.
        ("has_come", "?"),  # One of them has, since they were chosen.
        ("holds", "?"),  # Packets are taken to wait on the way.
    ]
)
_STRAYS = 2  # Packets by which a landmark may be out of order.


class OwnQueue(NamedTuple):
    most_due: Ints  # The sender's total that has surely left it.
    wait: Ints  # 0 unless it is deep.


class FarQueue(NamedTuple):
    is_revealed: Flags  # A landmark has just come out of it.
    holds: Flags
    lag: Ints  # At least, where it holds.


def start_anew(state: Records, which: Flags) -> None:
    state[which] = 0


def of_sender(state: Records, marks: Records, sent: Records) -> OwnQueue:
    left = np.maximum(sent["total"] - sent["queued"], 0)
    rate = packets_of(sent) / np.maximum(sent["length"], 1)
    is_deep = (sent["queued"] > _STRAYS) & (sent["queued"] > rate * MARGIN)
    is_deep |= (sent["queued"] > _STRAYS) & (left < sent_at_least(marks, sent, sent["clock"] - MARGIN))
    most_due = np.where(is_deep | (state["own_wait"] > 0), np.minimum(state["left"], left), NEVER)
    wait = np.minimum(sent["queued"] / np.maximum(rate, 1e-12), state["own_wait"] + sent["length"])
    state["left"], state["own_wait"] = left, np.maximum(wait, MARGIN) * is_deep
    return OwnQueue(most_due, state["own_wait"].copy())


def _await_first(state: Records, marks: Records, which: Flags, arrived: Ints) -> None:
    """For links that await none."""
    sent = marks["sent"][which]
    is_pending = (sent["digest"] != 0) & (sent["total"] > arrived[which, None])
    first = np.argsort(~is_pending, axis=1, kind="stable")[:, :LANDMARKS]
    awaited = np.take_along_axis(whole(sent), first, axis=1).view(MARK)
    awaited[~np.take_along_axis(is_pending, first, axis=1)] = 0
    state["awaited"][which] = awaited


def on_the_way(state: Records, marks: Records, ends: Ends, matches: Matches, sure_gap: Ints) -> FarQueue:
    """`sure_gap` leaves out the packets that are merely overdue."""
    got, awaited = ends.got, state["awaited"]
    # After a silence, a packet that is sent again would pass for its earlier self.
    trickles = ends.is_valid & (matches.number == 0) & (got["idle"] < MARGIN)
    awaited[~trickles], state["holds"][~trickles] = 0, False
    if not trickles.any():
        return FarQueue(trickles, trickles, marks["lag"])

    has_twin, twins = twins_of(awaited, marks["got"])
    lags = twins["clock"] - awaited["clock"]
    has_come = has_twin & (awaited["total"] - twins["total"] <= sure_gap[:, None] + _STRAYS)
    is_revealed = (has_come & (lags > marks["lag"][:, None] + MARGIN)).any(axis=1)
    state["has_come"] |= has_come.any(axis=1)

    arrived = got["total"] + sure_gap
    awaited[has_twin | (awaited["total"] + _STRAYS < arrived[:, None])] = 0
    awaits_none = trickles & ~awaited["digest"].any(axis=1)
    # It loses packets too if a landmark comes too soon, or none comes at all.
    loses = (has_twin & ~has_come).any(axis=1) | (awaits_none & ~state["has_come"])
    state["holds"] = (state["holds"] | is_revealed) & ~loses
    state["has_come"] &= ~awaits_none
    _await_first(state, marks, awaits_none, arrived)
    waits = np.where(awaited["digest"] != 0, got["clock"][:, None] - awaited["clock"], -NEVER)
    lag = np.maximum(np.maximum(np.where(has_come, lags, -NEVER), waits).max(axis=1), marks["lag"])
    return FarQueue(is_revealed, state["holds"].copy(), lag)
