"""Nodes, links, and the checks that every topology passes."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from recipe_common.errors import RecipeError
from recipe_common.prefixes import Prefix

MAX_NODES = 5_000
MAX_LINKS = 100_000

SWITCH, ROUTER, HOST = "switch", "router", "host"
MAX_NAME = 200

Link = tuple[str, str]


@dataclass(frozen=True)
class Node:
    """A switch encodes, a router only forwards, and a host only sends and receives."""

    name: str
    role: str = SWITCH
    id: int | None = None
    prefixes: tuple[Prefix, ...] = ()
    position: tuple[float, float] | None = None
    site: str | None = None  # The map folds the switches of one.


@dataclass(frozen=True)
class Topology:
    """A simple graph. Make one with `load_topology`."""

    name: str
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    @cached_property
    def by_name(self) -> dict[str, Node]:
        return {node.name: node for node in self.nodes}

    @cached_property
    def switches(self) -> list[Node]:
        return [node for node in self.nodes if node.role == SWITCH]

    @cached_property
    def hosts(self) -> list[Node]:
        return [node for node in self.nodes if node.role == HOST]

    @cached_property
    def neighbours(self) -> dict[str, list[str]]:
        """In the order of the links."""
        neighbours: dict[str, list[str]] = {node.name: [] for node in self.nodes}
        for one, other in self.links:
            neighbours[one].append(other)
            neighbours[other].append(one)
        return neighbours

    @cached_property
    def _switches_around(self) -> dict[str, set[str]]:
        """For each router, the switches that touch its cluster of routers."""
        around: dict[str, set[str]] = {}
        for node in self.nodes:
            if node.role == ROUTER and node.name not in around:
                around[node.name] = border = set()
                cluster = [node.name]
                for router in cluster:
                    for name in self.neighbours[router]:
                        if self.by_name[name].role == SWITCH:
                            border.add(name)
                        elif self.by_name[name].role == ROUTER and name not in around:
                            around[name] = border
                            cluster.append(name)
        return around

    @cached_property
    def next_switches(self) -> dict[str, set[str]]:
        """For each node, the switches that a packet can meet next, passing only routers."""
        following: dict[str, set[str]] = {}
        for name, neighbours in self.neighbours.items():
            direct = {other for other in neighbours if self.by_name[other].role == SWITCH}
            following[name] = direct.union(*(self._switches_around.get(n, ()) for n in neighbours)) - {name}
        return following

    def first_switches(self, name: str) -> set[str]:
        """The switches at which traffic from a node's prefixes can enter."""
        return {name} if self.by_name[name].role == SWITCH else self.next_switches[name]

    def node(self, name: str) -> Node:
        if name not in self.by_name:
            from difflib import get_close_matches

            near = get_close_matches(name, self.by_name, cutoff=0.3) or list(self.by_name)[:3]
            raise RecipeError(f"{self.name} has no node {name!r}; did you mean {' or '.join(map(repr, near))}?")
        return self.by_name[name]

    def with_random_ids(self, max_id: int, rng: random.Random) -> "Topology":
        """Give a distinct ID to each switch that lacks one."""
        taken = {node.id for node in self.switches}

        def named(node: Node) -> Node:
            if node.role != SWITCH or node.id is not None:
                return node
            while (choice := rng.randint(1, max_id)) in taken:
                pass
            taken.add(choice)
            return replace(node, id=choice)

        return replace(self, nodes=tuple(map(named, self.nodes)))


def check_size(nodes: int, links: int) -> None:
    if nodes > MAX_NODES or links > MAX_LINKS:
        raise RecipeError(
            f"{nodes} nodes and {links} links are beyond the limit of {MAX_NODES} nodes and "
            f"{MAX_LINKS} links; use a smaller network"
        )


def make_topology(name: str, nodes: list[Node], links: Iterable[Link]) -> Topology:
    """Drops self-loops and merges parallel links: neither changes which switches a flow crosses."""
    distinct: dict[frozenset[str], Link] = {}
    for link in links:
        if link[0] != link[1]:
            distinct.setdefault(frozenset(link), link)
    check_size(len(nodes), len(distinct))
    if not any(node.role == SWITCH for node in nodes):
        raise RecipeError("there is no switch; list at least one")
    owners: dict[int, str] = {}
    for node in nodes:
        if not 0 < len(node.name) <= MAX_NAME or any(c < " " or "\x7f" <= c <= "\x9f" for c in node.name):
            raise RecipeError(f"node {node.name[:40]!r}: a name is 1 to {MAX_NAME} printable characters")
        if node.id is not None and owners.setdefault(node.id, node.name) != node.name:
            raise RecipeError(f"{owners[node.id]!r} and {node.name!r} both have ID {node.id}; change one")
    return Topology(name, tuple(nodes), tuple(distinct.values()))
