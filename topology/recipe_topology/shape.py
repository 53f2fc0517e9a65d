"""What a bare graph shows of a network: its tiers, the groups that a map can fold, and where to draw each switch."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from recipe_topology.layout import Point

Key = TypeVar("Key", bound=Hashable)

_MOST_TIERS = 4
_FEW_LINKS = 0.75  # Of the most that any switch has. A leaf's links to its hosts are not in the graph.
_STRAY_LINKS = 0.05  # Within a tier.
_SMALL = 40  # Switches, which need no groups.
_MOST_PLACED = 1200  # Placing takes time by the square, so a larger network is placed by its groups.
_ROUNDS = 60


def in_natural_order(name: str) -> list[Any]:
    """So that pod2 comes before pod10."""
    return [int(part) if number % 2 else part for number, part in enumerate(re.split("([0-9]{1,18})", name))]


def find_tiers(graph: Any, with_hosts: Collection[Key], path_ends: Collection[Key]) -> dict[Key, int] | None:
    """Each switch's distance from the leaves, if the graph is a data centre's."""
    most = max((degree for _, degree in graph.degree), default=0)
    thin = {node for node, degree in graph.degree if degree <= _FEW_LINKS * most}
    for leaves in (with_hosts, thin | set(path_ends), path_ends):
        layers = list(nx.bfs_layers(graph, [node for node in leaves if node in graph]))
        tiers = {node: tier for tier, layer in enumerate(layers) for node in layer}
        if 2 <= len(layers) <= _MOST_TIERS and all(node in tiers or not degree for node, degree in graph.degree):
            strays = sum(tiers[one] == tiers[other] for one, other in graph.edges)
            if strays <= _STRAY_LINKS * graph.number_of_edges():
                return {node: tiers.get(node, 0) for node in graph}
    return None


def _parts(graph: Any, nodes: Collection[Key]) -> Iterable[set[Key]]:
    parts = nx.utils.UnionFind(nodes)
    for one, other in graph.edges:
        if one in nodes and other in nodes:
            parts.union(one, other)
    return parts.to_sets()


def find_groups(graph: Any, tiers: Mapping[Key, int] | None, name_of: Callable[[Key], str]) -> dict[Key, str]:
    """Pods and the core's planes, or else well-linked regions. Each is named after one of its switches."""
    top = max(tiers.values()) if tiers else 0
    if tiers and top >= 2:
        below, above = ({node for node in graph if tiers[node] != tier} for tier in (top, 0))
        groups = [("pod of", part) for part in _parts(graph, below)]
        groups += [("plane of", {node for node in part if tiers[node] == top}) for part in _parts(graph, above)]
    elif tiers or len(graph) <= _SMALL:
        groups = []
    else:
        groups = [("around", part) for part in nx.community.louvain_communities(graph, seed=0)]
    found: dict[Key, str] = {}
    for kind, members in (group for group in groups if len(group[1]) > 1):
        leader = min(members, key=lambda node: (-graph.degree[node] * (not tiers), in_natural_order(name_of(node))))
        found |= dict.fromkeys(members, f"{kind} {name_of(leader)}")
    return found


def _by_stress(graph: Any) -> dict[Any, Point]:
    """Distances on the page follow those in the graph (Gansner, Koren and North, 2004), from classical scaling on."""
    if (count := len(graph)) < 3:
        return {node: (float(place), 0.0) for place, node in enumerate(graph)}
    hops = shortest_path(nx.to_numpy_array(graph), unweighted=True)  # scipy 1.13 refuses networkx's sparse arrays.
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    sizes, axes = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    points = axes[:, :-3:-1] * np.sqrt(np.abs(sizes[:-3:-1])) + np.random.default_rng(0).normal(0, 0.1, (count, 2))
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solver, pulls = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count), weights * hops
    for _ in range(_ROUNDS):
        squares = (points**2).sum(axis=1)
        pushes = pulls / np.sqrt(np.maximum(squares + squares[:, None] - 2 * points @ points.T, 1e-6))
        points = solver @ (pushes.sum(axis=1, keepdims=True) * points - pushes @ points)
    return {node: (x, y) for node, (x, y) in zip(graph, points.tolist(), strict=True)}


def _on_spiral(centre: Point, place: int, spacing: float) -> Point:
    radius, angle = spacing * math.sqrt(place), place * math.pi * (3 - math.sqrt(5))
    return centre[0] + radius * math.cos(angle), centre[1] + radius * math.sin(angle)


def find_positions(graph: Any, groups: Mapping[Key, str]) -> dict[Key, Point]:
    if len(graph) <= _MOST_PLACED:
        return _by_stress(graph)
    members: dict[str, list[Key]] = {}
    for node in graph:
        members.setdefault(groups.get(node, ""), []).append(node)
    coarse = nx.Graph((groups.get(one, ""), groups.get(other, "")) for one, other in graph.edges)
    coarse.add_nodes_from(members)
    if len(coarse) <= _MOST_PLACED:
        centres = _by_stress(coarse)
    else:
        centres = {name: _on_spiral((0, 0), place, 0.7) for place, name in enumerate(coarse)}
    return {
        node: _on_spiral(centres[name], place, 0.35 / math.sqrt(len(own)))
        for name, own in members.items()
        for place, node in enumerate(own)
    }
