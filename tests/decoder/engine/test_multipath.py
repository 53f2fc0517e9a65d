"""--multipath: every path of a sprayed flow, and no other."""

import json
from collections import Counter

import numpy as np
import pytest

from recipe_decoder import Decoder
from recipe_decoder.outputs.jsonlines import json_lines
from recipe_decoder.outputs.overview import Overview
from recipe_decoder.outputs.text import text_lines
from recipe_decoder.outputs.top import render
from recipe_decoder.sources.observations import from_records
from tests.support import flows
from tests.support.codes import code_of
from tests.support.networks import ecmp_paths, fat_tree, stale

A, B, C, LONG = (11, 22, 33, 44, 55), (11, 23, 34, 45, 55), (11, 22, 99, 44, 55), (11, 22, 33, 77, 88, 44, 55)
EVERY_RS = pytest.mark.parametrize("wire", [1, 2])


@pytest.fixture
def rng():
    return np.random.default_rng(15)


def along(code, rng, paths, choices):
    """A packet on `paths[n]` for each n. Where that is None, the packet is noise."""
    rows = np.array([(*(path or A), *[0] * (8 - len(path or A))) for path in paths])
    packets = flows.records(code, rng, np.ones(len(choices)), rows[choices])
    is_noise = np.array([path is None for path in paths])[choices]
    packets["codeword"][is_noise] = rng.integers(1 << 16, size=is_noise.sum())
    return packets


def sprayed(code, rng, shares, count):
    return along(code, rng, list(shares), rng.choice(len(shares), count, p=list(shares.values())))


def decode(code, *batches, **options):
    return [event for event in flows.decode(code, *batches, multipath=True, **options) if event.event != "decoded"]


def reports(events):
    """Each as a dictionary of shares, with the remainder under None."""
    return [
        {one.path: one.share for one in event.paths} | ({None: event.remainder} if event.remainder > 0.02 else {})
        for event in events
        if event.event == "multipath"
    ]


def kinds(events):
    return [event.event for event in events]


@EVERY_RS
@pytest.mark.parametrize(
    "shares",
    [
        {A: 0.75, B: 0.25},
        {A: 0.5, C: 0.5},
        {A: 0.4, LONG: 0.4, B: 0.2},
        {A: 0.5, B: 0.2, None: 0.3},
        {A: 0.7, None: 0.3},
    ],
    ids=["3 to 1", "one hop", "two lengths", "and noise", "one and noise"],
)
def test_without_hints_it_finds_the_paths_and_their_shares(rng, wire, shares):
    code = code_of("rs", 8, wire=wire)
    for _ in range(20):
        events = decode(code, sprayed(code, rng, shares, 2000))
        assert set(kinds(events)) <= {"confirmed", "multipath"}
        assert len(reports(events)) <= 3
        assert reports(events)[-1] == pytest.approx(shares, abs=0.05)
        assert sum(one.share for one in events[-1].paths) + events[-1].remainder == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("hops", "packets"),
    [(3, 40), pytest.param(5, 60, marks=pytest.mark.full), pytest.param(8, 200, marks=pytest.mark.full)],
)
def test_a_two_way_spray_is_solved_outright(rng, hops, packets):
    code, solved = code_of("rs", 8), 0
    for _ in range(200):
        shares = dict.fromkeys(map(tuple, rng.integers(1, 65521, (2, hops)).tolist()), 0.5)
        found = reports(decode(code, sprayed(code, rng, shares, packets), max_flows=9, max_memory_mb=1))
        solved += bool(found) and found[-1].keys() - {None} == shares.keys()
    print(hops, packets, solved / 200)
    assert solved >= 190


def test_wide_ids_and_the_option_are_sorted_too(rng):
    code, paths = code_of("rs", 4, fragments=2, wire=2), [(0, 7, 1, 2, 0, 9), (0, 7, 3, 4, 0, 9)]
    packets = flows.records(code, rng, np.ones(500), [1])
    points = ((packets["hash"] >> 32) * 65521 >> 32).tolist()
    packets["codeword"] = [
        sum(a * x**k for k, a in enumerate(paths[n % 2][::-1])) % 65521 for n, x in enumerate(points)
    ]
    wanted = pytest.approx(dict.fromkeys(map(code.join_ids, paths), 0.5), abs=0.02)
    assert reports(decode(code, packets)) == [wanted]
    packets["hops"], packets["kind"] = 3, 1
    assert reports(decode(code, packets)) == [wanted]


@EVERY_RS
def test_64_paths_come_from_2000_packets(rng, wire):
    code, topology = code_of("rs", 8, wire=wire), fat_tree(16)
    paths = np.unique(ecmp_paths(topology, rng, 3000), axis=0)
    assert len(paths) == 64
    for _ in range(10):
        packets = flows.records(code, rng, np.ones(2000), paths[rng.integers(64, size=2000)])
        events = decode(code, packets, topology=topology)
        assert "incomplete" not in kinds(events)
        assert reports(events)[-1] == pytest.approx(dict.fromkeys(map(tuple, paths.tolist()), 1 / 64), abs=0.02)
    assert events[-1].paths[0].names[0] == "edge1-1"
    assert [event.cause for event in flows.decode(code, packets, topology=topology) if event.reason] == ["spraying"]


def test_known_paths_are_candidates_where_paths_are_too_long_to_solve(rng):
    code, paths = code_of("rs", 30), rng.integers(1, 65521, (3, 30))
    spray = flows.records(code, rng, np.full(300, 9), paths[rng.integers(3, size=300)])
    assert reports(decode(code, spray)) == []
    earlier = flows.records(code, rng, np.repeat(np.arange(3), 40), np.repeat(paths, 40, axis=0))
    assert reports(decode(code, earlier, spray))[-1].keys() == set(map(tuple, paths.tolist()))


def test_shares_follow_a_shift_a_new_leg_and_one_that_dies(rng):
    code, stages = (
        code_of("rs", 8),
        [{A: 0.5, B: 0.5}, {A: 0.85, B: 0.15}, {A: 0.4, B: 0.3, C: 0.3}, {A: 0.5, C: 0.5}, {C: 1}],
    )
    tracker = flows.new_tracker(code, multipath=True)
    for shares in stages:
        found = reports(flows.observe(tracker, sprayed(code, rng, shares, 4000)))
        assert 1 <= len(found) <= 3
        assert found[-1] == pytest.approx(shares, abs=0.1)
    assert [found.path for found in tracker.confirmed_flows(9)[1]] == [C]


@pytest.mark.parametrize(
    ("scheme", "burst"), [("rs", 5), ("rs", 40), ("rs", 300), ("rs", 330), ("dense", 150), ("qps", 300)]
)
def test_flowlets_give_one_report_and_no_storm_of_changes(rng, scheme, burst):
    code = code_of(scheme, 8)
    choices = np.repeat(np.arange(200) % 2, rng.integers(burst // 2, 3 * burst // 2 + 1, 200))
    packets = along(code, rng, [A, B], choices)
    assert burst < 40 or kinds(flows.decode(code, packets)).count("changed") > 10
    events = decode(code, packets)
    assert [kind for kind in kinds(events) if kind != "confirmed"] == ["multipath"]
    assert reports(events) == [pytest.approx({A: 0.5, B: 0.5}, abs=0.1)]


def test_a_rare_path_stays_listed_in_a_long_flow(rng):
    code, shares = code_of("rs", 8), {A: 0.6, B: 0.397, C: 0.003}
    found = reports(decode(code, sprayed(code, rng, shares, 200_000)))
    assert len(found) <= 3
    assert found[-1] == pytest.approx(shares, abs=0.03)


def test_long_flowlets_soon_stop_giving_changes(rng):
    code = code_of("rs", 8)
    events = decode(code, along(code, rng, [A, B], np.repeat(np.arange(60) % 2, 1500)))
    assert kinds(events) == ["confirmed", "changed", "multipath"]


@pytest.mark.parametrize("scheme", ["rs", "qps"])
@pytest.mark.parametrize("after", [200, 2000])
def test_a_reroute_is_still_one_change_and_a_stray_is_nothing(rng, scheme, after):
    code = code_of(scheme, 8)
    choices = [0] * 200 + [1] + [0] * 700 + [1, 0, 1, 1, 0] + [1] * after
    events = decode(code, along(code, rng, [A, B], choices))
    assert [(event.event, event.path, event.previous) for event in events] == [
        ("confirmed", A, None),
        ("changed", B, A),
    ]


def test_a_slow_flow_is_told_by_the_clock(rng):
    code = code_of("rs", 8)
    for choices, wanted in (([0] * 20 + [1] * 30, "changed"), ([0, 1] * 50, "multipath")):
        packets = along(code, rng, [A, B], choices)
        packets["time"] = np.arange(len(packets)) * 10**8
        assert kinds(flows.observe(flows.new_tracker(code, multipath=True), packets))[-1] == wanted


@pytest.mark.parametrize(
    ("scheme", "shares", "cause"), [("dense", {A: 0.5, B: 0.5}, "spraying"), ("rs", {None: 1}, None)]
)
def test_what_cannot_be_listed_is_still_incomplete(rng, scheme, shares, cause):
    code = code_of(scheme, 8)
    for count in (200, 5000):
        assert [(event.event, event.cause) for event in decode(code, sprayed(code, rng, shares, count))] == [
            ("incomplete", cause)
        ]


def test_a_flow_is_not_sampled_while_its_shares_are_counted(rng):
    code, calls = code_of("rs", 8), []
    tracker = flows.new_tracker(code, multipath=True)
    tracker.on_sampling = lambda key, sample, on_option: calls.append(sample)
    flows.observe(tracker, along(code, rng, [A, B], np.repeat(np.arange(20) % 2, 200)))
    assert calls == [True, False]
    flows.observe(tracker, along(code, rng, [A], [0] * 5000))
    assert calls == [True, False, True]


def test_the_event_in_json_text_top_and_the_api(rng):
    code = code_of("rs", 8)
    packets = along(code, rng, [A, B], [0, 0, 0, 1] * 101)
    tracker = flows.new_tracker(code, multipath=True)
    (first,), overview = tracker.observe(packets[:400]), Overview(tracker)
    (batch,) = tracker.observe(along(code, rng, [A, B], [0, 0, 0, 1] * 10))
    (both,) = flows.new_tracker(code, multipath=True).observe(np.tile(packets, 2))
    assert kinds(first.events) == ["decoded"]
    assert json_lines(both).decode().splitlines() == [json.dumps(event.as_dict()) for event in both.events]
    assert json.loads(json_lines(batch)) | {"packets": 0} == {
        **{"event": "multipath", "time": "1970-01-01T00:00:00.000000Z", "src": "198.18.0.0", "dst": "198.19.0.0"},
        **{"proto": "tcp", "sport": 1, "dport": 0, "packets": 0, "carrier": "ipid", "remainder": 0},
        "paths": [{"path": list(A), "share": 0.75}, {"path": list(B), "share": 0.25}],
    }
    assert "paths 75.0% 11 > 22 > 33 > 44 > 55, 25.0% 11 > 23" in text_lines(batch).decode()
    overview(batch)

    def screen():
        snapshot = overview.snapshot(["eth0"], tracker.totals() | {"sampled_out": 0, "ring_lost": 0}, {})
        return "\n".join(line.plain for line in render(json.loads(json.dumps(snapshot)), 80, 24).renderables)

    assert "75% ########    11 > 22 > 33 > 44 > 55" in screen()
    list(tracker.expire())
    assert "SPRAYED" not in screen()
    for multipath in (False, True):
        decoder = Decoder(code, multipath=multipath)
        assert ("multipath" in kinds(decoder.observe(from_records(packets)) + decoder.finish())) == multipath


def test_sprayed_flows_stay_within_a_small_memory(rng):
    code, paths = code_of("rs", 8), rng.integers(1, 65521, (400, 3, 4))
    numbers = rng.integers(400, size=200_000)
    packets = flows.records(code, rng, numbers, paths[numbers, rng.integers(3, size=len(numbers))], sources=numbers)
    packets["codeword"][::3] = rng.integers(1 << 16, size=len(packets[::3]))
    tracker = flows.new_tracker(code, multipath=True, max_memory_mb=1)
    events = flows.observe(tracker, packets) + [event for found in tracker.expire() for event in found.events]
    listed = [(flows.flow_number(event), list(one.path)) for event in events for one in event.paths or ()]
    assert len(listed) > 100
    assert all(path in paths[flow].tolist() for flow, path in listed)
    assert (tracker.totals()["evictions"] > 0, tracker.totals()["memory_bytes"]) == (True, 0)


@pytest.mark.parametrize(
    ("scheme", "wire", "length"), [("rs", 1, 80), pytest.param("rs", 2, 80, marks=pytest.mark.full), ("dense", 1, 400)]
)
def test_no_path_is_listed_that_the_flow_never_took(rng, scheme, wire, length, size):
    code, topology, tally, count = code_of(scheme, 8, wire=wire), fat_tree(8), Counter(), 1000
    for batch in range(size(4, 100)):
        paths = ecmp_paths(topology, rng, 4 * count).reshape(count, 4, -1)
        flow = np.repeat(np.arange(count), length)
        burst = rng.choice([1, 1, 10, length // 4], count)[flow]
        draws = rng.random((count, length))[flow, np.tile(np.arange(length), count) // burst]
        taken = (draws ** rng.choice([1, 4], count)[flow] * rng.integers(1, 5, count)[flow]).astype(int)
        packets = flows.records(code, rng, flow, paths[flow, taken], sources=flow % 50)
        noise = rng.random(len(flow)) < rng.choice([0, 0, 0.1, 0.5, 1], count)[flow]
        packets["codeword"][noise] = rng.integers(1 << 16, size=noise.sum())
        used = np.zeros((count, 4), bool)
        used[flow[~noise], taken[~noise]] = True
        kept = np.repeat(np.arange(len(flow)), rng.choice(3, len(flow), p=[0.05, 0.9, 0.05]))
        packets = packets[kept[np.argsort(kept + 4 * rng.random(len(kept)))]]
        hint = [topology, stale(topology, rng), stale(topology, rng), None][batch % 4]
        for event in decode(code, packets, topology=hint, known_paths=batch % 3 > 0, max_flows=2000):
            number = flows.flow_number(event)
            for one in event.paths or [event] * (event.event != "incomplete"):
                tally[event.event, list(one.path) in paths[number, used[number]].tolist()] += 1
    print(scheme, wire, dict(tally))
    assert not any(count for (_, is_true), count in tally.items() if not is_true)
    assert tally["multipath", True] > (1000 if scheme == "rs" else 20)


@EVERY_RS
@pytest.mark.parametrize(("one_in", "reasons"), [(1000, []), (10, ["path_too_long"])])
def test_a_sprayed_flow_is_too_long_only_if_more_marks_say_so_than_chance_would(rng, wire, one_in, reasons):
    code = code_of("rs", 8, wire=wire)
    packets = sprayed(code, rng, {A: 0.6, B: 0.4}, 50_000)
    packets["hops"][rng.integers(one_in, size=len(packets)) == 0] = code.max_hops + 1
    events = decode(code, packets)
    assert [event.reason for event in events if event.event == "incomplete"] == reasons
    assert reports(events)[-1] == pytest.approx({A: 0.6, B: 0.4}, abs=0.05)
