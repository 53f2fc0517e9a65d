"""What needs no root."""

from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recipe_codes import load_topology
from recipe_testbed.picture import compose, to_dot, to_svg
from recipe_testbed.plan import Plan
from recipe_testbed.routing import plan_routes
from recipe_topology.model import Node, make_topology
from recipe_topology.routes import ShortestPaths, with_hosts
from tests.support.commands import REPOSITORY, invoke_json, refusal, run


@pytest.mark.parametrize(
    ("topology", "switches", "links"),
    [
        ("chain:5", 5, 4),
        ("fat-tree:4", 20, 32),
        ("leaf-spine:3x2", 5, 6),
        ("examples/diamond.yaml", 4, 4),
        ("examples/partial.yaml", 3, 4),
    ],
)
def test_a_dry_run_counts_without_root(monkeypatch, topology, switches, links):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    monkeypatch.chdir(REPOSITORY / "netns_testbed")
    plan = invoke_json("testbed", "up", topology, "--dry-run")
    assert (plan["switches"], plan["links"]) == (switches, links)


def test_what_cannot_be_built_is_refused(code_file):
    assert "between 'h1' and 'h2', and the code covers 8" in refusal(
        "testbed", "up", "chain:9", "--code", code_file("rs", 8)
    )
    assert "use --carrier option" in refusal("testbed", "up", "chain:127")
    assert "a testbed holds 2500" in refusal("testbed", "up", "fat-tree:48")
    assert "no node 's9'" in refusal("testbed", "up", "chain:3", "--router", "s9")
    assert "cannot name a testbed" in refusal("testbed", "up", "chain:3", "--name", "../x", status=2)
    assert "no testbed named absent" in refusal("testbed", "trace", "--name", "absent")


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=24))
def test_compressed_routes_lead_along_exactly_the_shortest_paths(pairs):
    names = [f"s{number}" for number in range(12)]
    topology = with_hosts(make_topology("random", list(map(Node, names)), [(names[a], names[b]) for a, b in pairs]))
    plan, paths = Plan("test", topology), ShortestPaths(topology)
    routes = plan_routes(plan)
    for host in topology.hosts:
        for address in (plan.address(host.name, 4), plan.address(host.name, 6)):
            for name in names:
                matches = sorted((prefix for prefix in routes[name] if address in prefix), key=lambda p: p.prefixlen)
                assert list(routes[name][matches[-1]] if matches else ()) == paths.next_hops(name, host.name)


def test_names_stay_text_in_pictures():
    names = ['a "b" </text>', "東京 \\N &amp;", "$(x); -- }"]
    nodes = [Node(name, id=number) for number, name in enumerate(names, 1)]
    topology = make_topology("odd", nodes, [(names[0], names[1]), (names[1], names[2])])
    scene = compose(topology, [{"src": "<h1>", "dst": "h2", "path": [1, 2, 3]}], [])
    drawn = run("dot", "-Tsvg", input=to_dot(scene)).stdout
    for svg in (to_svg(scene), drawn):
        texts = {element.text.replace("\xa0", " ") for element in ElementTree.fromstring(svg).iterfind(".//{*}text")}
        assert set(names) <= texts


def test_a_picture_keeps_the_coordinates():
    places = compose(load_topology(REPOSITORY / "netns_testbed/examples/diamond.yaml"), [], []).places
    assert places["west"][0] < places["north"][0] == places["south"][0] < places["east"][0]
    assert places["north"][1] < places["west"][1] < places["south"][1]
