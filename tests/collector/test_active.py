"""Flows that ran in a range, whenever they were confirmed."""

import pytest

from tests.support.collector import STORES, Collector, event, stamp, store_options

START = 1_772_000_000
ALIVE, DEAD = 7, 8  # Two runs of a decoder. The second dies at 400.
# By source port: each event's time, type, middle switch and run.
FLOWS = {
    1: [(0, "confirmed", 2, 0), *((at, "running", 2, ALIVE) for at in (2, 302, 602, 902))],
    2: [(0, "confirmed", 2, 0), (2, "running", 2, ALIVE), (200, "stopped", 2, ALIVE)],
    3: [(0, "confirmed", 2, 0), (2, "running", 2, DEAD), (302, "running", 2, DEAD)],
    4: [(100, "confirmed", 2, 0)],
    5: [(0, "confirmed", 2, 0), (2, "running", 2, ALIVE), (150, "stopped", 2, ALIVE), (151, "changed", 3, 0)],
    6: [(2, "running", 2, ALIVE), (2, "stopped", 2, ALIVE), (500, "running", 2, ALIVE)],  # Its end was dropped.
}


@pytest.fixture(scope="module", params=STORES)
def collector(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("active")
    with store_options(request.param, folder) as store, Collector(folder, *store) as running:
        for _ in range(2):
            running.send(
                event(port, [1, middle], kind, stamp(START + at), run=run)
                for port, events in FLOWS.items()
                for at, kind, middle, run in events
            )
            pulses = (ALIVE, 1000), (DEAD, 400), (DEAD, 398)
            running.send({"event": "pulse", "time": stamp(START + at), "run": run} for run, at in pulses)
        yield running


@pytest.mark.parametrize(
    ("since", "until", "ports"),
    [
        (0, 1000, [1, 2, 3, 4, 5, 6]),
        (50, 60, [1, 2, 3, 5]),
        (90, 160, [1, 2, 3, 4, 5]),
        (160, 170, [1, 2, 3]),
        (390, 395, [1, 3]),
        (401, 450, [1]),
        (700, 710, [1, 6]),
        (950, 960, [1]),
        (1001, 1100, []),
    ],
)
def test_a_flow_is_active_until_it_stops_or_its_decoder_dies(collector, since, until, ports):
    asked = {"active": True, "since": stamp(START + since), "until": stamp(START + until)}
    assert sorted(one["sport"] for one in collector.ask("flows", through=2, **asked)) == ports
    for question, key in (("paths", "path"), ("links", "link")):
        assert sum(row["flows"] for row in collector.ask(question, **asked) if row[key] == [1, 2]) == len(ports)
    assert [one["sport"] for one in collector.ask("flows", port=1, **asked)] == [1] * (1 in ports)


def test_without_it_the_answers_are_as_ever(collector):
    assert {one["event"] for one in collector.ask("flows")} == {"confirmed", "changed"}
    assert [row["flows"] for row in collector.ask("paths")] == [5, 1]
