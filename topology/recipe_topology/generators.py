"""The topologies that have a name: chain:N, fat-tree:K and leaf-spine:LxS."""

import re
from itertools import pairwise

from recipe_common.errors import UsageError
from recipe_topology.model import Link, Node, Topology, check_size, make_topology

Layout = tuple[list[Node], list[Link], list[str]]  # The last: the switch of each host.


def _tier(names: list[str], height: float, width: float) -> list[Node]:
    return [Node(name, position=((i + 0.5) * width / len(names), height)) for i, name in enumerate(names)]


def _chain(length: int) -> Layout:
    check_size(length, length)
    names = [f"s{i + 1}" for i in range(length)]
    rows = [divmod(i, 10) for i in range(length)]
    places = [(float(9 - column if row % 2 else column), -float(row)) for row, column in rows]
    nodes = [Node(name, position=place) for name, place in zip(names, places, strict=True)]
    return nodes, list(pairwise(names)), [names[0], names[-1]]


def _fat_tree(ports: int) -> Layout:
    if ports % 2:
        raise UsageError(f"a fat tree needs an even number of ports; try fat-tree:{ports + 1}")
    half = ports // 2
    check_size(5 * half * half, ports * ports * half)
    core = [f"core{i + 1}" for i in range(half * half)]
    places = [(pod, i) for pod in range(ports) for i in range(half)]
    agg, edge = ([f"{tier}{pod + 1}-{i + 1}" for pod, i in places] for tier in ("agg", "edge"))
    links = [(edge[pod * half + i], agg[pod * half + j]) for pod, i in places for j in range(half)]
    links += [(agg[pod * half + i], core[i * half + j]) for pod, i in places for j in range(half)]
    width = len(edge)
    return _tier(edge, 0, width) + _tier(agg, width / 6, width) + _tier(core, width / 3, width), links, edge


def _leaf_spine(leaves: int, spines: int) -> Layout:
    check_size(leaves + spines, leaves * spines)
    leaf, spine = [f"leaf{i + 1}" for i in range(leaves)], [f"spine{i + 1}" for i in range(spines)]
    width = max(leaves, spines)
    return _tier(leaf, 0, width) + _tier(spine, width / 3, width), [(a, b) for a in leaf for b in spine], leaf


def generate(spec: str) -> Topology | None:
    """None if `spec` does not name a generator."""
    kind, colon, size = spec.partition(":")
    if not colon or kind not in ("chain", "fat-tree", "leaf-spine"):
        return None
    number = "([1-9][0-9]{0,8})"
    match = re.fullmatch(f"{number}x{number}" if kind == "leaf-spine" else number, size)
    if not match:
        raise UsageError(f"bad topology {spec!r}; write it like chain:5, fat-tree:4 or leaf-spine:4x2")
    sizes = [int(group) for group in match.groups()]
    nodes, links, access = (
        _leaf_spine(*sizes) if kind == "leaf-spine" else _chain(*sizes) if kind == "chain" else _fat_tree(*sizes)
    )
    hosts = [Node(f"h{i + 1}", "host") for i in range(len(access))]
    links += [(host.name, switch) for host, switch in zip(hosts, access, strict=True)]
    return make_topology(spec, nodes + hosts, links)
