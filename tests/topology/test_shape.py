"""Tiers, groups and positions from a bare graph."""

import math
import random
from collections import Counter
from itertools import combinations
from statistics import median

import networkx as nx
import pytest

from recipe_topology import shape
from recipe_topology.loading import load_topology
from recipe_topology.yaml_format import format_topology, parse_topology


def switches_of(source):
    topology = load_topology(source)
    return nx.Graph(topology.links).subgraph(node.name for node in topology.switches).copy()


@pytest.mark.parametrize("missing", [0, 5])
def test_a_fat_trees_pods_and_planes_are_found_without_its_hosts(missing):
    graph = switches_of("fat-tree:8")
    graph.remove_edges_from(random.Random(0).sample(sorted(graph.edges), missing))
    tiers = shape.find_tiers(graph, (), ())
    assert {(name.rstrip("0123456789-"), tier) for name, tier in tiers.items()} == {
        ("edge", 0),
        ("agg", 1),
        ("core", 2),
    }
    groups = shape.find_groups(graph, tiers, str)
    assert sorted(Counter(groups.values()).values()) == [4] * 4 + [8] * 8
    assert groups["edge3-4"] == groups["agg3-2"] == "pod of agg3-1"


@pytest.mark.parametrize("side", [12, 40])
def test_neighbours_in_a_mesh_lie_near_one_another_and_no_switch_on_another(side):
    graph = nx.grid_2d_graph(side, side)
    graph.add_edge("an island", "of two")
    assert shape.find_tiers(graph, (), ()) is None
    places = shape.find_positions(graph, groups := shape.find_groups(graph, None, str))
    assert 4 < len(set(groups.values())) < len(graph) / 8
    distances = [math.dist(*pair) for pair in combinations(list(places.values())[:: side // 10], 2)]
    assert median(math.dist(places[one], places[other]) for one, other in graph.edges) < median(distances) / 4
    assert min(distances) > 0.01


def test_a_file_can_give_sites():
    topology = parse_topology("file", "version: 1\nswitches: {a: {site: Paris}, b: {}}\nlinks: [[a, b]]")
    assert [node.site for node in parse_topology("again", format_topology(topology)).nodes] == ["Paris", None]
