"""The project's own topology format."""

import math
from typing import Any

import yaml

from recipe_common.errors import UsageError
from recipe_common.prefixes import parse_prefix
from recipe_common.yamltree import Tree, read_yaml
from recipe_topology.model import HOST, MAX_NAME, ROUTER, SWITCH, Link, Node, Topology, make_topology
from recipe_topology.switch_id import parse_switch_id

VERSION = 1
SECTIONS = {"switches": SWITCH, "routers": ROUTER, "hosts": HOST}


def _position(tree: Tree) -> tuple[float, float]:
    try:
        x, y = (float(item.text("a coordinate")) for item in tree.items("position"))
        if math.hypot(x, y) < 1e12:
            return x, y
    except ValueError:
        pass
    raise tree.error("a position is two numbers, like [-87.6, 41.9]")


def _node(name: str, role: str, tree: Tree) -> Node:
    fields = tree.fields(f"{role} {name!r}", ("id", "prefixes", "position", "site")[role != SWITCH :])
    prefixes = fields["prefixes"].items("prefixes") if "prefixes" in fields else []
    try:
        return Node(
            name,
            role,
            id=parse_switch_id(fields["id"].text("an ID")) if "id" in fields else None,
            prefixes=tuple(parse_prefix(item.text("a prefix")) for item in prefixes),
            position=_position(fields["position"]) if "position" in fields else None,
            site=fields["site"].text("a site")[:MAX_NAME] if "site" in fields else None,
        )
    except UsageError as error:
        raise tree.error(f"{role} {name!r}: {error}") from None


def _members(section: str, tree: Tree) -> list[tuple[str, Tree]]:
    """A section maps names to details, or just lists names."""
    if isinstance(tree.value, dict):
        return list(tree.value.items())
    return [(item.text(f"each of the {section}"), Tree(item.line, None)) for item in tree.items(section)]


def _link(tree: Tree, nodes: dict[str, Node]) -> Link:
    ends = [end.text("each end of a link") for end in tree.items("a link")]
    if len(ends) != 2:
        raise tree.error("a link joins two nodes; write it like [s1, s2]")
    for end in ends:
        if end not in nodes:
            raise tree.error(f"the link names {end[:40]!r}; list it under switches, routers or hosts")
    return ends[0], ends[1]


def parse_topology(name: str, text: str) -> Topology:
    return read_yaml(text, lambda root: _topology(name, root))


def _topology(name: str, root: Tree) -> Topology:
    root.check_version(VERSION)
    fields = root.fields("a topology", ("version", *SECTIONS, "links"))
    nodes: dict[str, Node] = {}
    for section, role in SECTIONS.items():
        for node_name, tree in _members(section, fields[section]) if section in fields else ():
            if node_name in nodes:
                raise tree.error(f"{node_name!r} is listed twice; give each node its own name")
            nodes[node_name] = _node(node_name, role, tree)
    links = [_link(item, nodes) for item in fields["links"].items("links")] if "links" in fields else []
    return make_topology(name, list(nodes.values()), links)


def _details(node: Node) -> dict[str, Any]:
    details = {"id": node.id, "prefixes": list(map(str, node.prefixes)), "position": list(node.position or ())}
    return {key: value for key, value in (details | {"site": node.site}).items() if value}


def format_topology(topology: Topology) -> str:
    document: dict[str, Any] = {"version": VERSION}
    for section, role in SECTIONS.items():
        if members := {node.name: _details(node) for node in topology.nodes if node.role == role}:
            document[section] = members
    document["links"] = [list(link) for link in topology.links]
    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=1000)
