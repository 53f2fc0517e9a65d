"""GML and GraphML as the Internet Topology Zoo publishes them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

from recipe_common.errors import RecipeError, UsageError
from recipe_common.prefixes import parse_prefix
from recipe_topology.model import MAX_NAME, Node, Topology, check_size, make_topology
from recipe_topology.switch_id import parse_switch_id


def _node(name: str, attributes: Mapping[str, Any]) -> Node:
    position = None
    try:
        if "Longitude" in attributes and "Latitude" in attributes:
            position = float(attributes["Longitude"]), float(attributes["Latitude"])
            if not all(abs(value) < 1e12 for value in position):
                raise ValueError
        switch_id = parse_switch_id(str(attributes["switch_id"])) if "switch_id" in attributes else None
        prefixes = tuple(map(parse_prefix, str(attributes.get("prefixes", "")).replace(",", " ").split()))
    except UsageError as error:
        raise RecipeError(f"node {name!r}: {error}") from None
    except (ValueError, TypeError, OverflowError):
        raise RecipeError(f"node {name!r}: Longitude and Latitude must be numbers") from None
    site = str(attributes.get("site", ""))[:MAX_NAME] or None
    return Node(name, id=switch_id, prefixes=prefixes, position=position, site=site)


def _assemble(name: str, nodes: Mapping[Any, Mapping[str, Any]], edges: Iterable[tuple[Any, Any]]) -> Topology:
    """Nodes are named by their label, with the file's own id after it where labels repeat."""
    labels = {key: " ".join(str(found.get("label", "")).split()) or str(key) for key, found in nodes.items()}
    uses = Counter(labels.values())
    names = {}
    for key, label in labels.items():
        if uses[label] > 1:
            label = f"{label}#{key}"
            while label in uses:
                label += "#"
            uses[label] = 1
        names[key] = label
    switches = [_node(names[key], attributes) for key, attributes in nodes.items()]
    return make_topology(name, switches, ((names[one], names[other]) for one, other in edges))


def parse_gml(name: str, text: str) -> Topology:
    import networkx as nx

    check_size(*(len(re.findall(rf"\b{kind}\s*\[", text)) for kind in ("node", "edge")))
    # The Zoo has parallel links without saying so, and networkx refuses those.
    text = re.sub(r"(?m)^[ \t]*multigraph[ \t]+[01][ \t]*$", "", text)
    text = re.sub(r"(?m)^([^#\"\n]*?\bgraph\s*\[)", r"\1 multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text, label=None)
    except nx.NetworkXError as error:
        problem = re.sub(r"at \((\d+), \d+\)", r"at line \1", str(error))[-200:]
        raise RecipeError(f"not valid GML: {problem}; correct it") from None
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise RecipeError("not valid GML: each node needs one id, and each edge one source and target") from None
    return _assemble(name, graph.nodes, graph.edges())


def parse_graphml(name: str, text: str) -> Topology:
    """Read with ElementTree, as networkx would invent the nodes that an edge misspells."""
    if "<!ENTITY" in text:
        raise RecipeError("XML entity declarations are not supported; write the values out")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise RecipeError(f"not valid GraphML: {error}; correct it") from None
    keys = {key.get("id"): key.get("attr.name", "") for key in root.iterfind("{*}key")}
    nodes: dict[str | None, dict[str, str]] = {}
    for node in root.iterfind("{*}graph/{*}node"):
        if node.get("id") is None or node.get("id") in nodes:
            raise RecipeError(f"node id {node.get('id')!r} is missing or repeated; give each node its own")
        values = node.iterfind("{*}data")
        nodes[node.get("id")] = {keys.get(data.get("key"), ""): data.text for data in values if data.text}
    edges = [(edge.get("source"), edge.get("target")) for edge in root.iterfind("{*}graph/{*}edge")]
    for end in (end for edge in edges for end in edge if end not in nodes):
        raise RecipeError(f"an edge names node {end!r}, which the file lacks; add the node or remove the edge")
    return _assemble(name, nodes, edges)
