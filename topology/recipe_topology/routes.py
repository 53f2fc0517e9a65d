"""Shortest paths, and the hosts at their ends."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from recipe_common.errors import RecipeError
from recipe_topology.model import HOST, SWITCH, Link, Node, Topology


def with_hosts(topology: Topology) -> Topology:
    """A network that lists no host gets one on each switch, named after it. Each host has one link."""
    if not topology.hosts:
        names = [f"host:{node.name}" for node in topology.switches]
        if taken := topology.by_name.keys() & names:
            raise RecipeError(f"{topology.name}: {min(taken)!r} is the name of an added host; rename the node")
        links = tuple((name, name.removeprefix("host:")) for name in names)
        nodes = tuple(Node(name, HOST) for name in names)
        topology = replace(topology, nodes=topology.nodes + nodes, links=topology.links + links)
    for host in topology.hosts:
        gateways = topology.neighbours[host.name]
        if len(gateways) != 1 or topology.by_name[gateways[0]].role == HOST:
            raise RecipeError(f"{topology.name}: link host {host.name!r} to exactly one switch or router")
    return topology


class ShortestPaths:
    """Distances between all nodes, without the links that are `down`."""

    def __init__(self, topology: Topology, down: Collection[Link] = ()) -> None:
        self.topology = topology
        self.number = {node.name: place for place, node in enumerate(topology.nodes)}
        dead = {frozenset(link) for link in down}
        self.neighbours = {
            name: [other for other in others if frozenset((name, other)) not in dead]
            for name, others in topology.neighbours.items()
        }
        self.links = self._distances(switch_cost=1)

    def _distances(self, switch_cost: float, sources: list[int] | None = None) -> NDArray[np.float64]:
        arcs = [(self.number[a], self.number[b]) for a, others in self.neighbours.items() for b in others]
        tails, heads = np.array(arcs, np.int32).reshape(-1, 2).T
        costs = np.array([switch_cost if node.role == SWITCH else 1 for node in self.topology.nodes], float)
        graph = csr_array((costs[heads], (tails, heads)), shape=(len(costs), len(costs)))
        return shortest_path(graph, indices=sources)

    @cached_property
    def _switches_between(self) -> NDArray[np.float64]:
        """By two hosts: the most switches on a shortest path, or -1. A tiny discount on switches counts them."""
        discount = 2.0**-16
        hosts = [self.number[host.name] for host in self.topology.hosts]
        links, discounted = self.links[np.ix_(hosts, hosts)], self._distances(1 - discount, hosts)[:, hosts]
        joined = np.isfinite(links) & (links > 0)
        return np.subtract(links, discounted, out=np.full(links.shape, -discount), where=joined) / discount

    def farthest(self) -> tuple[str, str, int]:
        """The two hosts with the most switches between them, and that number."""
        between = self._switches_between
        src, dst = np.unravel_index(between.argmax(), between.shape)
        if between[src, dst] < 1:
            raise RecipeError(f"{self.topology.name}: no two hosts are joined through a switch; add links")
        return self.topology.hosts[src].name, self.topology.hosts[dst].name, round(between[src, dst])

    def distance(self, node: str, goal: str) -> float:
        return self.links[self.number[goal], self.number[node]]

    def next_hops(self, node: str, goal: str) -> list[str]:
        here = self.distance(node, goal)
        return [other for other in self.neighbours[node] if self.distance(other, goal) < here]

    def random_paths(self, src: str, dst: str, rng: np.random.Generator) -> Iterator[list[str]]:
        """Without end, the switches that ECMP might choose."""
        choices: dict[str, list[str]] = {}
        while True:
            node, path = src, []
            while node != dst:
                if node not in choices:
                    choices[node] = self.next_hops(node, dst)
                node = choices[node][int(rng.random() * len(choices[node]))]
                path.append(node)
            yield [name for name in path if self.topology.by_name[name].role == SWITCH]
