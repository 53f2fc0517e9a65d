"""Senders whose clocks are wrong, and events that are only late."""

import random
import time

import pytest

from recipe_common.errors import RecipeError
from recipe_common.web_client import Service
from recipe_events.clock import SenderClock
from recipe_events.delivery import Delivery
from recipe_events.spool import Spool
from tests.support.collector import Collector, event, lines, stamp
from tests.support.commands import invoke, wait_for


@pytest.fixture(scope="module")
def collector(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("clocks")) as running:
        yield running


@pytest.fixture
def set_clock(monkeypatch):
    """For senders in this process. time.time() stays true."""
    true_ns = time.time_ns
    return lambda ahead: monkeypatch.setattr(time, "time_ns", lambda: true_ns() + ahead * 10**9)


def add(delivery, number, switch, age=0):
    delivery.add(lines([event(number, [switch], time=stamp(time.time_ns() / 1e9 - age))]))


def test_a_wrong_clock_is_corrected_shown_and_alerted_on_and_a_late_spool_is_not(collector, tmp_path, set_clock):
    wanted = {"fast": 3600, "slow": -86_400 * 400, "right": 0}
    for switch, (name, ahead) in enumerate(wanted.items(), 1):
        set_clock(ahead)
        said, spool = [], Spool(tmp_path / name, 1 << 20)
        with Delivery(Service(collector.url), spool, name, said.append) as delivery:
            add(delivery, 1, switch)
            add(delivery, 2, switch, age=7200)
            wait_for(lambda spool=spool: not spool.size)
        assert ["this clock is" in line for line in said] == [True] * bool(ahead)
        (recent,) = collector.ask("flows", through=switch, since="5m", until="now")
        assert (recent["sport"], recent.get("clock_offset", 0)) == (1, pytest.approx(ahead, abs=2))
        assert [one["sport"] for one in collector.ask("flows", through=switch, since="121m", until="119m")] == [2]
    wait_for(lambda: sum(row["clock_offset"] is not None for row in collector.ask("decoders")) == 3)
    assert {row["decoder"]: row["clock_offset"] for row in collector.ask("decoders")} == pytest.approx(wanted, abs=2)
    assert collector.metric("wrong_clocks") == 2
    assert "clock_offset" in invoke("collector", "decoders", "--url", collector.url).stdout


class LosesReceipts(Service):
    def exchange(self, path, body, headers):
        answer = super().exchange(path, body, headers)
        if body:
            raise RecipeError("lost")
        return answer


def test_events_keep_their_times_when_the_clock_is_set_and_they_are_sent_again(collector, tmp_path, set_clock):
    set_clock(-7200)
    delivery = Delivery(LosesReceipts(collector.url), Spool(tmp_path, 1 << 20), "set", print)
    add(delivery, 1, 9)  # Before it has met the collector.
    set_clock(600)
    add(delivery, 2, 9)
    with delivery:
        wait_for(lambda: collector.ask("flows", through=9))
        add(delivery, 3, 9)
        with pytest.raises(RecipeError):  # So that the second has been tried too.
            delivery._send_files([path for path in sorted(tmp_path.iterdir()) if "0002." in path.name])
    set_clock(0)
    with Delivery(Service(collector.url), spool := Spool(tmp_path, 1 << 20), "set", print):
        wait_for(lambda: not spool.size)
    found = collector.ask("flows", through=9)
    assert collector.ask("flows", through=9, since="2m", until=stamp(time.time() + 2)) == found
    assert sorted(one["sport"] for one in found) == [1, 2, 3]


def test_no_delay_on_the_way_makes_a_right_clock_wrong():
    rng, clock = random.Random(1), SenderClock()
    for _ in range(200):
        there, held, back = (rng.choice([0, 0.1, 40]) for _ in range(3))
        clock.measure(time.monotonic() - there - held - back, time.time() - held - back, time.time() - back)
        assert clock.label() == "+0"


def test_a_file_from_the_future_is_kept_as_it_is_with_a_warning(collector):
    sent = event(1, [20], time=stamp(time.time() + 3600))
    assert "dated in the future" in invoke("collector", "send", "-", "--url", collector.url, stdin=lines([sent])).stderr
    assert collector.ask("flows", through=20, until=sent["time"]) == [sent]
    for since in ([], ["--since", "1m"]):
        said = invoke("collector", "flows", "--through", 20, *since, "--url", collector.url).stderr
        assert "nothing matches" in said and f"dated in the future, up to {sent['time']}" in said


def test_a_thread_that_is_held_up_does_not_think_that_the_clock_was_set(monkeypatch):
    rng, elapsed = random.Random(1), [0]

    def reading(start):
        elapsed[0] += rng.choice([1, 1, 1, 9 * 10**9])
        return start + elapsed[0]

    monkeypatch.setattr(time, "clock_gettime_ns", lambda which: reading(0))
    monkeypatch.setattr(time, "time_ns", lambda: reading(10**18))
    clock = SenderClock()
    clock.offset = 0
    assert {clock.label() for _ in range(100)} == {"+0"}
