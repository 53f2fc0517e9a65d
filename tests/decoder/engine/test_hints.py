"""Known paths and the topology."""

from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pytest

from recipe_codes.decoding.rules import build_rules, carve, workspace_words
from recipe_codes.decoding.switch_graph import build_switch_graph, find_range
from recipe_codes.decoding.walk_lists import match_walks
from recipe_codes.decoding.walks import MAX_STEPS
from recipe_common.jit import entry_point
from recipe_topology.model import Node, make_topology
from tests.support import flows
from tests.support.codes import code_of
from tests.support.networks import addressed, ecmp_paths, fat_tree, flows_on, ids, stale


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def confirmations(events):
    return {flows.flow_number(event): event for event in events if event.event == "confirmed"}


def test_once_each_path_is_known_three_rs_packets_confirm_a_flow(rng):
    code, topology = code_of("rs", 8), fat_tree(8)
    tracker, paths = flows.new_tracker(code), ecmp_paths(topology, rng, 5000)
    flows.observe(tracker, flows_on(code, rng, np.unique(paths, axis=0), 10, first=5000))
    found = confirmations(flows.observe(tracker, flows_on(code, rng, paths, 3)))
    assert len(found) >= 0.99 * len(paths)
    assert all((event.evidence, event.path) == ("known-path", tuple(paths[n])) for n, event in found.items())


def test_paths_known_between_other_hosts_do_not_count(rng):
    code, path = code_of("rs", 8), np.array([[1, 2, 3, 4, 5]])
    events = flows.decode(code, flows_on(code, rng, path, 10), flows_on(code, rng, path, 3, first=1, sources=1))
    assert list(confirmations(events)) == [0]


def test_a_detour_is_found_and_named(rng):
    code, topology = code_of("rs", 8), fat_tree(4)
    names = ("edge1-1", "agg1-1", "edge1-2", "agg1-2", "core3", "agg4-2", "edge4-2")
    decoded, confirmed = flows.decode(code, flows.one_flow(code, rng, ids(topology, names), 3), topology=topology)
    assert decoded.names == confirmed.names == names
    assert (confirmed.evidence, confirmed.unknown_links, confirmed.unknown_switches) == ("topology", (), ())


def test_under_xor_a_lone_candidate_is_decoded_early_but_confirmed_late(rng):
    code, topology = code_of("qps", 8), fat_tree(4)
    events = flows.decode(
        code, flows_on(code, rng, ecmp_paths(topology, rng, 200), 150), topology=topology, known_paths=False
    )
    decoded, confirmed = (
        [event.packets for event in events if event.event == kind] for kind in ("decoded", "confirmed")
    )
    assert len(decoded) == len(confirmed) == 200
    assert np.mean(decoded) < 5 < 20 < min(confirmed)


@pytest.mark.parametrize("scheme", ["qps", "rs"])
def test_what_the_file_lacks_is_reported(rng, scheme):
    code, topology = code_of(scheme, 8), fat_tree(4)
    edge, agg, _, *rest = ids(topology, ("edge1-1", "agg1-1", "core1", "agg4-1", "edge4-2"))
    path = (edge, agg, 4242, *rest)
    (event,) = confirmations(flows.decode(code, flows.one_flow(code, rng, path, 200), topology=topology)).values()
    assert (event.path, event.names[2], event.evidence) == (path, None, "equations")
    assert (event.unknown_switches, event.unknown_links) == ((4242,), ((agg, 4242), (4242, rest[0])))


@pytest.mark.parametrize(("scheme", "length"), [("rs", 12), ("qps", 160)])
def test_a_stale_topology_never_confirms_a_wrong_path(rng, scheme, length, size):
    code, topology, tally = code_of(scheme, 8), fat_tree(8), Counter()
    for batch in range(size(10, 100)):
        paths, hint = ecmp_paths(topology, rng, 1000), stale(topology, rng)
        listed = {frozenset(ids(hint, link)) for link in hint.links}
        found = confirmations(
            flows.decode(code, flows_on(code, rng, paths, length), topology=hint, known_paths=batch % 2 == 0)
        )
        assert [found[flow].path for flow in range(len(paths))] == list(map(tuple, paths))
        for event in found.values():
            assert event.unknown_links == tuple(link for link in pairwise(event.path) if frozenset(link) not in listed)
            tally[event.evidence, bool(event.unknown_links)] += 1
    print(scheme, dict(tally))
    assert min(tally["topology", False], tally["equations", True]) > 50


@entry_point
def search_steps(graph, rules, words, quarters, hops):
    origin, goal = (
        find_range(graph, np.uint64(0), np.uint64(0xFFFF << 32 | flows.SRC)),
        find_range(graph, np.uint64(0), np.uint64(0xFFFF << 32 | flows.DST)),
    )
    work = carve(rules, words, quarters, 0, hops)
    work.seen[0], work.values[0], work.seen[1], work.values[1] = 1, 1, 2, 2
    return match_walks(graph, origin, goal, rules, work, 2, hops)[2]


@pytest.mark.full
def test_on_a_full_mesh_the_search_stops_at_its_bound_and_decoding_goes_on(rng):
    names = [f"s{number}" for number in range(200)]
    mesh = addressed(make_topology("mesh", list(map(Node, names)), combinations(names, 2)), "s0", "s7")
    code = code_of("rs", 8)
    rules = build_rules(code)
    words = np.zeros(int(workspace_words(rules, 8)), np.uint64)
    assert (
        MAX_STEPS
        <= search_steps(build_switch_graph(mesh, code), rules, words, words.view(np.uint16), 8)
        < MAX_STEPS + 1000
    )

    path = ids(mesh, ["s0", "s199", "s150", "s3", "s77", "s18", "s120", "s7"])
    for code in (code_of("rs", 8), code_of("qps", 8)):
        assert flows.decode(code, flows.one_flow(code, rng, path, 200), topology=mesh)[-1].path == path


@pytest.mark.parametrize("scheme", ["qps", "dense", "rs"])
def test_a_list_of_walks_gives_the_events_of_a_search(rng, scheme):
    """A new decoder searches for its first flows, and one that has seen many has listed their walks."""
    code, topology = code_of(scheme, 8), fat_tree(12)
    paths = ecmp_paths(topology, rng, 40)
    paths[::5, 2] = 4242
    probes = [flows_on(code, rng, path[None], 60, first=number) for number, path in enumerate(paths)]
    options = {"topology": topology, "known_paths": False, "max_flows": 1000, "max_memory_mb": 8}
    searched = [event for probe in probes for event in flows.decode(code, probe, **options)]

    tracker = flows.new_tracker(code, **options)
    flows.observe(tracker, flows_on(code, rng, ecmp_paths(topology, rng, 500), 5, first=100))
    entries = tracker._workers[0]._engine.hints.graph.lists.entries
    assert entries["count"][entries["key"] != 0].tolist() == [36]
    assert flows.observe(tracker, *probes) == searched
    assert {"topology", "equations"} == {event.evidence for event in searched}
