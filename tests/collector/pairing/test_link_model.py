"""The fast code for many links against the plain model of one, and the model against simulated packets."""

from collections import deque
from typing import NamedTuple

import numpy as np
import pytest

from recipe_collector.pairing import losses
from recipe_collector.pairing.records import END, join, pick, whole
from tests.support import link_model
from tests.support.reports import INTERVAL, Side, Switch, carry, during, throttled

REPORTS, BUSY = 24, (15, 125)


class Story(NamedTuple):
    sent: np.ndarray
    got: np.ndarray
    lost: int
    side: Side  # The sender's.
    arrived: Side


def ends_of(switch, rng=None):
    """As pairing holds them. With `rng`, some reports come from a port that may have missed packets."""
    ((macs, is_sent, side),) = switch.ends
    found = np.zeros(REPORTS, END)
    for number, end in enumerate(found):
        stop = switch.phase + number * INTERVAL
        born = max((moment for moment in switch.restarts if moment < stop), default=-2 * INTERVAL)
        record = switch.record(macs, is_sent, side, start := max(stop - INTERVAL, born), stop, born)
        for name in record.dtype.names:
            end[name] = record[name]
        end["time"], end["length"], end["clock"] = (
            (stop + 1000) * 1e6,
            (stop - start) * 1e6,
            (stop - born) * 1e6 + switch.id,
        )
        end["queued"], end["knows_offset"] = side.queued_at(stop), True
    if rng:
        found["epoch"] *= rng.random(REPORTS) > 0.03
        found["knows_offset"] = rng.random() > 0.1
    return found[[number not in switch.lost_reports for number in range(REPORTS)]]


def tell(rng, near, far, is_rough=False, **link):
    lost = carry(rng, near, far, **link)
    return Story(
        *(ends_of(one, rng if is_rough else None) for one in (near, far)), lost, near.ends[0][2], far.ends[0][2]
    )


def some_time(rng, value):
    start = rng.uniform(20, 90)
    return during(start, start + rng.choice([0.3, 8, 40, 999]), value)


def any_story(rng):
    def switch(number):
        upsets = {"restarts": tuple(rng.uniform(0, 200, rng.choice(3, p=[0.8, 0.1, 0.1])))}
        upsets["lost_reports"] = set(rng.integers(REPORTS, size=rng.choice([0, 0, 5])).tolist())
        return Switch("s", number, phase=rng.choice([0, 0, 4, 6.5]), own_total=rng.choice([0, 2**32 - 20]), **upsets)

    delays = [None, some_time(rng, 3), lambda times, sizes: rng.exponential(0.01, len(times))]
    delays += [throttled(rng.uniform(20, 90), rng.choice([1, 10, 80]))] * 2
    link = {
        "seconds": [BUSY, (-15, 250)][rng.integers(2)],
        "rate": rng.choice([0.5, 20, 200]),
        "loss": some_time(rng, rng.choice([0, 0, 0.01, 0.3, 0.98, 1])),
        "overflow": some_time(rng, rng.choice([0, 0, 0.05, 1])),
        "delay": delays[rng.integers(len(delays))],
        "digests": rng.choice([None, None, None, 7]),
        "is_own_queue": rng.random() < 0.4,
    }
    return tell(rng, switch(1), switch(2), is_rough=True, **link)


def turns(story):
    """Each of the sender's reports, with those of the receiver that come before its verdict."""
    waiting, latest = deque(np.split(story.got, len(story.got))), 0
    for sent in np.split(story.sent, len(story.sent)):
        arrivals, due = [], sent["time"][0] - sent["length"][0] / 4
        while waiting and (latest < due or waiting[0]["time"][0] <= due + sent["length"][0] / 2):
            arrivals.append(waiting.popleft())
            latest = arrivals[-1]["time"][0]
        if latest >= due:
            yield arrivals, sent


def by_model(story, extra_delay=0):
    link, verdicts = link_model.Link(), []
    for arrivals, sent in turns(story):
        for got in arrivals:
            link.take_arrivals(link_model.Report.of(got[0]))
        verdicts.append(link.judge(link_model.Report.of(sent[0]), extra_delay))
    return verdicts


def by_fast_code(stories, extra_delays):
    """All links at once, so that no link's case may leak into another's."""
    state, verdicts = np.zeros(len(stories), losses.STATE), [[] for _ in stories]
    schedules = [list(turns(story)) for story in stories]
    for turn in range(REPORTS):
        active = [number for number, schedule in enumerate(schedules) if turn < len(schedule)]
        for place in range(REPORTS):
            if takers := [number for number in active if place < len(schedules[number][turn][0])]:
                losses.take_arrivals(
                    some := pick(state, takers), join(*(schedules[one][turn][0][place] for one in takers))
                )
                whole(state)[takers] = whole(some)
        if active:
            sent = join(*(schedules[number][turn][1] for number in active))
            for number, row in zip(
                active, losses.judge(some := pick(state, active), sent, extra_delays[active]), strict=True
            ):
                found = link_model.Verdict(*(row[name].item() for name in link_model.Verdict._fields))
                verdicts[number].append(found if row["is_timed"] else found._replace(lag=None))
            whole(state)[active] = whole(some)
    return verdicts


def test_the_fast_code_gives_the_models_verdicts(size):
    stories = [any_story(np.random.default_rng(seed)) for seed in range(size(250, 5000))]
    extra_delays = np.random.default_rng(0).choice([0, 0, 3 * 10**6], len(stories))
    found = by_fast_code(stories, extra_delays)
    for seed, story in enumerate(stories):
        assert found[seed] == by_model(story, int(extra_delays[seed])), seed
    every = [verdict for verdicts in found for verdict in verdicts]
    assert (
        min(
            sum(one.lost > 0 for one in every),
            sum(one.lost < 0 for one in every),
            sum(one.queue_wait > 0 for one in every),
        )
        > 10
    )


@pytest.mark.parametrize("phases", [(0, 0), (4, 0), (0, 6.5)])
def test_the_verdicts_add_up_to_the_loss_and_never_to_more(phases, size):
    for seed in range(size(30, 500)):
        rng = np.random.default_rng(seed)
        near, far = (Switch("s", number, phase=phase) for number, phase in enumerate(phases, 1))
        loss = some_time(rng, rng.choice([0, 0.01, 0.3, 1]))
        story = tell(
            rng,
            near,
            far,
            seconds=(45, 125),
            rate=rng.choice([5, 200]),
            loss=lambda t, s, loss=loss: loss(t, s) * (t > 60),
        )
        told = np.cumsum([verdict.lost for verdict in by_model(story)])
        missing = ~np.isin(story.side.digests, story.arrived.digests)
        lost_by_then = [missing[: sent["total"][0]].sum() for _, sent in turns(story)]
        assert told[-1] == story.lost and (told <= lost_by_then).all(), seed


@pytest.mark.parametrize("is_own_queue", [True, False])
@pytest.mark.parametrize("passing", [10, 60])
def test_a_queue_that_grows_for_minutes_loses_nothing(is_own_queue, passing):
    for seed in range(5):
        link = {"seconds": (-15, 250), "delay": throttled(40, passing), "is_own_queue": is_own_queue}
        verdicts = by_model(tell(np.random.default_rng(seed), Switch("s", 1), Switch("s", 2), **link))
        told = np.cumsum([verdict.lost for verdict in verdicts])
        # One further on shows only once a landmark has come out of it.
        assert not told[0 if is_own_queue else 12 :].any(), seed
        assert (verdicts[-1].queue_wait if is_own_queue else verdicts[-1].lag) > 100 * 10**6


def test_a_deep_queue_on_the_way_hides_no_later_loss():
    link = {"seconds": (-15, 250), "delay": throttled(40, 100), "loss": during(90, 999, 0.3)}
    story = tell(np.random.default_rng(0), Switch("s", 1), Switch("s", 2), **link)
    assert sum(verdict.lost for verdict in by_model(story)) > story.lost / 2
