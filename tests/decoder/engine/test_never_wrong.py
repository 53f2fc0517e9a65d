"""Whatever happens to a flow, a confirmed path is one that it took."""

from collections import Counter

import numpy as np
import pytest

from recipe_ebpf.wire import KIND_URGENT
from tests.support import flows
from tests.support.codes import code_of

MAX_HOPS = 8
BATCH = 2500
FLOWS_PER_PAIR = 25
FATES = STEADY, REROUTED, RESIZED, SPRAYED, PARTLY_MARKED, UNMARKED = range(6)


def paths_between_hosts(rng, count):
    """Four paths for each flow. Flows between the same hosts choose among the same two switches at each hop."""
    pairs = np.arange(count) // FLOWS_PER_PAIR
    switches = rng.integers(1, 65521, (pairs[-1] + 1, MAX_HOPS, 2))[pairs]
    hops = rng.integers(1, MAX_HOPS + 1, pairs[-1] + 1)[pairs]
    choices = rng.integers(2, size=(count, MAX_HOPS, 1)) ^ (rng.random((count, MAX_HOPS, 4)) < 0.25)
    return np.take_along_axis(switches, choices, axis=2).transpose(0, 2, 1), hops, pairs


def sharing_marks(code, rng, packets, flow, paths):
    """As in the urgent pointer: runs of packets have one hash, whichever paths they take."""
    starts_run = (rng.random(len(flow)) < rng.choice([0.1, 0.3, 1], BATCH)[flow]) | (np.diff(flow, prepend=-1) > 0)
    packets["hash"] = packets["hash"][np.maximum.accumulate(np.arange(len(flow)) * starts_run)]
    packets["codeword"], packets["kind"] = flows.encode(code, paths, packets["hash"]), KIND_URGENT


def troubled_flows(code, rng, length, by_degree):
    """Packets with loss, duplicates and reordering; each flow's fate; and the paths that it took."""
    paths, hops, pairs = paths_between_hosts(rng, BATCH)
    fates = rng.integers(len(FATES), size=BATCH)
    lengths = np.repeat(hops[:, None], 4, axis=1)
    lengths[fates == RESIZED, 1:] = rng.integers(1, MAX_HOPS + 1, ((fates == RESIZED).sum(), 3))
    paths = paths * (np.arange(MAX_HOPS) < lengths[:, :, None])

    flow, number = np.divmod(np.arange(BATCH * length), length)
    moments = (length * rng.random((BATCH, 2)) ** 3).astype(int)  # Mostly early, while decoding.
    moves = (number[:, None] > moments[flow]).sum(axis=1)
    strays = rng.random(len(flow)) < rng.choice([0.02, 0.2, 0.75], BATCH)[flow]
    fate = fates[flow]
    taken = np.select(
        [fate == SPRAYED, np.isin(fate, (REROUTED, RESIZED))], [strays * rng.integers(1, 4, len(flow)), moves]
    )
    packets = flows.records(code, rng, flow, paths[flow, taken], pairs[flow], by_degree=by_degree)
    noise = (fate == UNMARKED) | (fate == PARTLY_MARKED) & strays
    packets["codeword"][noise] = rng.integers(1 << 16, size=noise.sum())
    if code.wire == 3:
        sharing_marks(code, rng, packets, flow, paths[flow, taken])
        packets["codeword"][noise] = flows.absorb(packets["hash"][noise], 1) >> np.uint64(48)

    used = np.zeros((BATCH, 4), bool)
    used[flow[~noise], taken[~noise]] = True
    took = [{tuple(path[path > 0].tolist()) for path in own[mask]} for own, mask in zip(paths, used, strict=True)]
    kept = np.repeat(np.arange(len(flow)), rng.choice(3, len(flow), p=[0.1, 0.8, 0.1]))
    starts = length * FLOWS_PER_PAIR / 4 * rng.random(BATCH) + length * pairs
    return packets[kept[np.argsort(starts[flow[kept]] + number[kept] + 4 * rng.random(len(kept)))]], fates, took


@pytest.mark.parametrize(
    ("scheme", "protocol", "length", "wire"),
    [
        ("rs", "t", 40, 1),
        ("qps", "t", 200, 1),
        ("dense", "t", 80, 1),
        ("ss", "d", 200, 1),
        ("rs", "t", 60, 2),
        ("dense", "t", 80, 2),
        ("rs", "t", 400, 3),
        pytest.param("dense", "t", 900, 3, marks=pytest.mark.full),
    ],
)
def test_no_confirmed_path_is_one_that_the_flow_never_took(scheme, protocol, length, wire, size):
    code, rng, tally = code_of(scheme, MAX_HOPS, wire=wire), np.random.default_rng(6), Counter()
    for batch in range(size(2500 if wire == 3 else 10_000, 100_000) // BATCH):
        packets, fates, took = troubled_flows(code, rng, length, protocol == "d")
        confirmed = set()
        for event in flows.decode(code, packets, known_paths=batch % 2 == 0):
            flow = flows.flow_number(event)
            tally[event.event, "true" if event.path in took[flow] else "other"] += 1
            if event.event == "confirmed":
                confirmed.add(flow)
        assert confirmed >= set(np.flatnonzero(fates == STEADY).tolist())
    print(scheme, protocol, wire, dict(tally))
    assert tally["confirmed", "other"] == tally["changed", "other"] == 0
    # The trouble is real: it brings changes, and fools the first solution unless that has passed a test already.
    assert tally["changed", "true"] > 100
    assert tally["decoded", "other"] > 100 or not code.counts_hops


@pytest.mark.parametrize("hops", [1, 2, 5, 59])
def test_rs_confirms_within_two_more_distinct_packets_than_hops(hops):
    code, rng = code_of("rs", 59), np.random.default_rng(hops)
    numbers = np.repeat(np.arange(1000), hops + 2)
    packets = flows.records(code, rng, numbers, rng.integers(1, 65521, (1000, hops))[numbers])
    points = ((packets["hash"] >> 32) * 65521 >> 32).reshape(1000, -1)
    distinct = {flow for flow in range(1000) if len(set(points[flow])) == hops + 2}
    events = flows.decode(code, packets, known_paths=False)
    assert {flows.flow_number(event) for event in events if event.event == "confirmed"} == distinct
    assert len(distinct) > 950


def test_a_burst_that_shares_one_spoiled_mark_is_no_lasting_trouble():
    code, rng = code_of("rs", 8, wire=3), np.random.default_rng(0)
    packets = np.repeat(flows.one_flow(code, rng, (1, 2, 3), 30), 100)
    packets["kind"] = KIND_URGENT
    packets["hops"][1000:1100] = code.max_hops + 1
    assert [event.event for event in flows.decode(code, packets)] == ["decoded", "confirmed"]
