from pathlib import Path

import pytest
from hypothesis import given

from recipe_codes import RecipeError, load_topology
from recipe_topology.routes import ShortestPaths
from recipe_topology.yaml_format import format_topology
from tests.support.damage import SAVED_AS, damaged

YAML = (Path(__file__).parents[1] / "stored/topology-v1.yaml").read_text()
# With the Topology Zoo's oddities: repeated labels, parallel links, a self-loop and an island.
GML = """graph [
  label "Example"
  node [ id 0 label "Paris" Longitude 2.35 Latitude 48.86 ]
  node [ id 1 label "None" ]
  node [ id 2 label "None" ]
  node [ id 3 label "S&#227;o Paulo" ]
  edge [ source 0 target 1 ]
  edge [ source 1 target 0 ]
  edge [ source 1 target 1 ]
  edge [ source 1 target 2 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key attr.name="label" id="l"/><key attr.name="Longitude" id="x"/><key attr.name="Latitude" id="y"/>
<graph edgedefault="undirected">
<node id="0"><data key="l">Paris</data><data key="x">2.35</data><data key="y">48.86</data></node>
<node id="1"><data key="l">None</data></node><node id="2"><data key="l">None</data></node>
<node id="3"><data key="l">São Paulo</data></node>
<edge source="0" target="1"/><edge source="1" target="0"/><edge source="1" target="1"/><edge source="1" target="2"/>
</graph></graphml>
"""


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("topology") / "network"

    def load(data):
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return load_topology(path)

    return load


@pytest.mark.parametrize(
    ("name", "switches", "links", "longest"),
    [("chain:1", 1, 0, 1), ("chain:59", 59, 58, 59), ("fat-tree:4", 20, 32, 5), ("leaf-spine:4x2", 6, 8, 3)],
)
def test_generators(name, switches, links, longest):
    topology = load_topology(name)
    assert (len(topology.switches), len(topology.links) - len(topology.hosts)) == (switches, links)
    assert ShortestPaths(topology).farthest()[2] == longest


def test_a_version_1_file_opens_whole_and_survives_rewriting(loaded):
    topology = loaded(YAML)
    assert [(node.name, node.role, node.id) for node in topology.nodes] == [
        ("Zürich", "switch", 17),
        ("no", "switch", 167772177),
        ('a "b" <c>', "switch", None),
        ("transit", "router", None),
        ("client", "host", None),
    ]
    assert list(map(str, topology.nodes[0].prefixes)) == ["198.18.0.0/24", "2001:db8::/32"]
    assert (topology.nodes[0].position, len(topology.links)) == ((8.5, 47.4), 4)
    assert topology.next_switches["Zürich"] == {"no"}
    assert loaded(format_topology(topology)) == topology


@pytest.mark.parametrize("text", [GML, GRAPHML], ids=["gml", "graphml"])
def test_zoo_files(loaded, text):
    topology = loaded(text)
    assert list(topology.by_name) == ["Paris", "None#1", "None#2", "São Paulo"]
    assert topology.links == (("Paris", "None#1"), ("None#1", "None#2"))
    assert topology.nodes[0].position == (2.35, 48.86)


@pytest.mark.parametrize("how", SAVED_AS)
def test_files_as_people_save_them(loaded, how):
    for text in (YAML, GML, GRAPHML):
        assert loaded(SAVED_AS[how](text)) == loaded(text)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "empty"),
        ("switches: [a]\n", "version is missing"),
        ("version: 2\n", "line 1: .*upgrade"),
        ("version: 1\n", "no switch"),
        ("version: 1\nswitches: [a]\nlinks:\n  - [a, b]\n", "line 4: the link names 'b'"),
        ("version: 1\nswiches: [a]\n", "line 2: unknown key 'swiches'"),
        ("version: 1\nswitches:\n\ta: {}\n", "line 3: not valid YAML"),
        ("version: 1\nswitches: {a: {id: 1}, b: {id: 1}}\n", "'a' and 'b' both have ID 1"),
        ("version: 1\nswitches: {a: {prefixes: 10.0.0.1/8}}\n", "line 2: switch 'a': bad prefix"),
        (YAML.encode("latin-1"), "not UTF-8"),
        (YAML.encode("utf-16-le"), "UTF-8"),
        (GML.replace("target 2", "target 9"), "undefined target 9"),
        (GRAPHML.replace('target="2"', 'target="9"'), "node '9'"),
        (GRAPHML[:-30], "line 8"),
        (b"#" * (9 << 20), "limit of 8 MB"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_a_refusal_names_the_line_or_node(loaded, data, cause):
    with pytest.raises(RecipeError, match=cause):
        loaded(data)


@pytest.mark.parametrize(
    "name", ["chain:0", "chain:999999999", "fat-tree:3", "fat-tree:4000", "leaf-spine:4", "ring:5"]
)
def test_bad_generators_are_refused(name):
    with pytest.raises(RecipeError, match=";"):
        load_topology(name)


@given(damaged(YAML.encode()) | damaged(GML.encode()) | damaged(GRAPHML.encode()))
def test_damage_gives_a_sound_topology_or_a_message(loaded, data):
    try:
        topology = loaded(data)
    except RecipeError as error:
        assert "network" in str(error)
    else:
        assert all(end in topology.by_name for link in topology.links for end in link)
        assert loaded(format_topology(topology)) == topology
