"""Flows with a single codeword."""

from collections import Counter

import numpy as np
import pytest

from recipe_codes.decoding.candidates import MOST_CANDIDATES
from recipe_decoder.engine import budget
from recipe_ebpf import wire
from recipe_topology.model import Node, make_topology
from tests.support import flows
from tests.support.codes import code_of
from tests.support.networks import addressed, ecmp_paths, fat_tree, flows_on, ids, stale

PATH = np.array([[11, 22, 33]])


@pytest.fixture
def rng():
    return np.random.default_rng(15)


@pytest.fixture(scope="module")
def large_tree():
    return fat_tree(48)


def as_udp(packets):
    packets["flow"][:, 4] ^= np.uint64((wire.TCP ^ wire.UDP) << 32)
    return packets


def outcomes(code, packets, paths, **options):
    """The shares of the flows that got the right path, a wrong one, and none."""
    tally = Counter(dict.fromkeys(("right", "wrong", "none"), 0))
    for event in flows.decode(code, packets, limit_floods=False, **options):
        assert event.event in ("decoded", "incomplete")
        is_right = event.path == tuple(paths[flows.flow_number(event)])
        tally["none" if event.event == "incomplete" else "right" if is_right else "wrong"] += 1
    assert tally.total() == len(paths)
    return {name: count / len(paths) for name, count in tally.items()}


@pytest.mark.parametrize("wire_version", [1, 2])
@pytest.mark.full
def test_on_a_48_port_fat_tree_one_packet_gives_the_path(rng, large_tree, size, wire_version):
    code, paths = code_of("rs", 8, wire=wire_version), ecmp_paths(large_tree, rng, size(40_000, 200_000))
    packets = flows_on(code, rng, paths, 1)
    packets["time"] = np.arange(len(packets)) * 10**6
    found = {"true": outcomes(code, packets, paths, topology=large_tree)}
    found["stale"] = outcomes(code, packets, paths, topology=stale(large_tree, rng))
    packets["codeword"] = rng.integers(1 << 16, size=len(packets))
    found["unmarked"] = outcomes(code, packets, paths, topology=large_tree)
    print(wire_version, found)
    assert found["true"]["right"] >= 0.99
    assert found["true"]["wrong"] < 0.001
    assert found["stale"]["right"] > 0.6
    assert found["stale"]["wrong"] < 0.005
    assert found["unmarked"]["wrong"] < MOST_CANDIDATES / 65521


def test_a_known_path_serves_even_if_it_is_confirmed_later_and_copies_count_as_one(rng):
    code = code_of("rs", 8)
    lone, copies = flows_on(code, rng, PATH, 1, first=1), np.repeat(flows_on(code, rng, PATH, 1, first=2), 3)
    stranger = flows_on(code, rng, PATH, 1, first=3, sources=1)
    events = flows.decode(code, lone, copies, stranger, flows_on(code, rng, PATH, 9))
    assert {flows.flow_number(event): (event.event, event.evidence) for event in events} == {
        0: ("confirmed", "equations"),
        1: ("decoded", "known-path"),
        2: ("decoded", "known-path"),
        3: ("incomplete", None),
    }


def test_hosts_of_the_same_prefixes_share_known_paths_that_the_file_lacks(rng):
    code, topology = code_of("rs", 8), fat_tree(4)
    batches = flows_on(code, rng, PATH, 9), flows_on(code, rng, PATH, 1, first=1, sources=7, targets=9)
    last = flows.decode(code, *batches, topology=topology)[-1]
    assert (flows.flow_number(last), last.event, last.evidence, last.path) == (1, "decoded", "known-path", (11, 22, 33))


@pytest.mark.parametrize(("middle", "is_decoded"), [(32, True), (33, False)])
def test_with_too_many_candidates_it_says_nothing(rng, middle, is_decoded):
    left, right = ([f"{side}{n}" for n in range(count)] for side, count in (("l", 32), ("r", middle)))
    links = [
        *(("a", one) for one in left),
        *((one, other) for one in left for other in right),
        *((one, "z") for one in right),
    ]
    network = addressed(make_topology("wide", list(map(Node, ["a", "z", *left, *right])), links), "a", "z")
    code, paths = code_of("rs", 8), np.array([ids(network, ["a", "l3", "r5", "z"])] * 200)
    assert (outcomes(code, flows_on(code, rng, paths, 1), paths, topology=network)["right"] > 0.9) == is_decoded


def test_under_xor_a_known_path_needs_a_packet_that_checks_every_hop(rng):
    code, other = code_of("dense", 8), np.array([[11, 99, 33]])
    for path, least, most in ((PATH, 0.1, 0.4), (other, 0, 0)):
        batches = flows_on(code, rng, PATH, 99, first=999), flows_on(code, rng, np.repeat(path, 500, axis=0), 1)
        events = [event for event in flows.decode(code, *batches) if event.packets == 1 and event.event == "decoded"]
        assert least <= len(events) / 500 <= most


def test_a_keep_alive_on_its_old_path_is_silent_and_on_another_is_decoded(rng):
    code, other = code_of("rs", 8), np.array([[11, 99, 33]])
    batches = [flows_on(code, rng, *flow) for flow in ((PATH, 9), (other, 9, 1), (PATH, 1), (other, 1), (other, 1))]
    for minutes, batch in enumerate(batches):
        batch["time"] = minutes * 60 * 10**9
    late = [(event.event, event.path) for event in flows.decode(code, *batches) if event.time_ns > 60 * 10**9]
    assert late == [("decoded", (11, 99, 33))]


@pytest.mark.parametrize("is_spoofed", [pytest.param(False, marks=pytest.mark.full), True])
def test_a_syn_flood_spares_real_flows_the_output_and_the_processor(rng, large_tree, is_spoofed, size):
    code, count = code_of("rs", 8), size(300_000, 1_000_000)
    paths, numbers = ecmp_paths(large_tree, rng, 600), np.arange(count) + 1000
    numbers[::100] = np.arange(len(numbers[::100])) % 100  # A hundred real flows.
    numbers[1::3000] = 500 + np.arange(len(numbers[1::3000]))  # And some DNS queries.
    sources = np.where((numbers >= 1000) & is_spoofed, rng.integers(1 << 20, 1 << 24, count), 0)
    packets = flows.records(code, rng, numbers, paths[numbers % 600], sources=sources)
    packets[1::3000] = as_udp(packets[1::3000].copy())
    packets["time"] = np.arange(count) * 10**4
    tracker = flows.new_tracker(code, large_tree, max_flows=20_000)
    events = flows.observe(tracker, packets) + [event for found in tracker.expire() for event in found.events]
    print(f"{count} packets: {len(events)} events, {tracker.totals()}")
    assert Counter(flows.flow_number(event) for event in events if event.event == "confirmed") == Counter(range(100))
    assert sum(event.proto == "udp" and event.event == "decoded" for event in events) > 0.95 * count / 3000
    assert len(events) < 19_000
    assert tracker.totals()["withheld"] > 0.9 * count
    assert tracker._workers[0]._engine.counts["search_debt"] < budget.AMPLE
