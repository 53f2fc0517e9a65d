"""A queue that holds several reports' worth of packets, between agents that report unevenly."""

from collections import deque

import numpy as np
import pytest

from recipe_collector.pairing import delays, losses
from recipe_collector.pairing.records import DELAYS, END
from tests.support.reports import Side, Switch

SECONDS, BYTES_A_SECOND, CABLE_DELAY = 24, 37_500, 1e-4


def through_queue(times, sizes, room, pause):
    """When each packet leaves, or NaN if it found no room."""
    leaves, held, free = np.full(len(times), np.nan), deque(), 0
    for place, (time, size) in enumerate(zip(times, sizes, strict=True)):
        while held and leaves[held[0]] <= time:
            held.popleft()
        if sizes[list(held)].sum() + size <= room:
            free = max(free, time) + size / BYTES_A_SECOND
            leaves[place] = free = pause[1] if pause[0] < free < pause[1] else free
            held.append(place)
    return leaves


def reports_of(side, is_sent, moments, drops_read_at):
    ends = np.zeros(len(moments) - 1, END)
    for end, start, stop in zip(ends, moments, moments[1:], strict=False):
        record = Switch("s", 1).record((1, 2), is_sent, side, start, stop, born=-20)
        for name in record.dtype.names:
            end[name] = record[name]
    ends["own_total"] = totals = np.maximum.accumulate(np.searchsorted(side.overflows, drops_read_at[1:]))
    ends["own_drops"], ends["length"] = np.diff(totals, prepend=0), np.diff(moments) * 1e6
    ends["time"], ends["clock"], ends["knows_offset"] = moments[1:] * 1e6, (moments[1:] + 100) * 1e6, True
    return ends


def counted_loss(sent, got):
    link, delay, waiting, lost = np.zeros(1, losses.STATE), np.zeros(1, DELAYS), deque(np.split(got, len(got))), 0
    for end in np.split(sent, len(sent))[:-2]:  # The receiver may not have reported on the last ones.
        while link["got"]["time"] < end["time"] - end["length"] / 4:
            losses.take_arrivals(link, waiting.popleft())
        verdict = losses.judge(link, end, delay["extra"])
        if verdict["is_timed"]:
            delays.measure(delay, np.array([0]), np.array([-1]), verdict["lag"], end["time"], end["length"])
        lost += int(verdict["lost"][0])
    return lost


@pytest.mark.parametrize("is_uneven", [False, True])
@pytest.mark.parametrize("room", [6_000, 30_000, 90_000])
def test_none_of_its_drops_is_counted_as_the_cables(room, is_uneven, size):
    for seed in range(size(12, 250)):
        rng = np.random.default_rng(seed)
        times = np.concatenate([np.arange(1, 3, 0.05), np.arange(5, 8, 0.005) + rng.random()])
        sizes, digests = rng.choice([140, 1440], len(times)), rng.integers(1, 2**63, len(times))
        pause = rng.uniform(5, 9) + np.array([0, rng.uniform(0, 2) * is_uneven])
        is_kept = ~np.isnan(leaves := through_queue(times, sizes, room, pause))
        near = Side(times, digests, sizes, times[~is_kept])
        far = Side(leaves[is_kept] + CABLE_DELAY, digests[is_kept], sizes[is_kept])
        ends = []
        for side in (near, far):
            moments = np.arange(SECONDS) + rng.uniform(0, 0.9 if is_uneven else 0.01, SECONDS)
            if is_uneven:  # A step of the clock gives reports in quick succession.
                moments = np.sort([*moments, *(moments[rng.integers(8, 10)] + [0.04, 0.08])])
            read_at = moments + rng.uniform(0, 0.6 * is_uneven, len(moments))
            ends.append(reports_of(side, side is near, moments, read_at))
        assert len(near.overflows) > 100
        assert counted_loss(*ends) == 0, seed


@pytest.mark.parametrize("has_landmarks", [True, False])
def test_old_drops_that_were_for_another_neighbour_hide_no_later_loss(has_landmarks):
    rng, moments = np.random.default_rng(0), np.arange(SECONDS, dtype=float)
    times = np.arange(2.5, 18, 0.005)
    digests = rng.integers(1, 2**63, len(times)) if has_landmarks else np.ones(len(times), np.int64)
    sizes, is_kept = np.full(len(times), 140), (times < 13) | (rng.random(len(times)) > 0.2)
    near = Side(times, digests, sizes, overflows=np.linspace(4, 7, 1000))
    far = Side(times[is_kept] + CABLE_DELAY, digests[is_kept], sizes[is_kept])
    sent, got = (reports_of(side, side is near, moments, moments) for side in (near, far))
    # Without landmarks, a packet that is on the cable at each report cannot be told from one that was dropped.
    in_flight = 0 if has_landmarks else 1
    assert 0 <= (~is_kept).sum() - counted_loss(sent, got) <= in_flight
