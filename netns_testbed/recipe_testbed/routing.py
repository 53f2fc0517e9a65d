"""Shortest-path ECMP routes, compressed so that hundreds of switches do not need hundreds each."""

from collections.abc import Collection, Iterator, Sequence
from ipaddress import ip_network
from typing import NamedTuple

import numpy as np

from recipe_common.prefixes import Prefix
from recipe_testbed.plan import Plan
from recipe_topology.model import Link
from recipe_topology.routes import ShortestPaths

NextHops = tuple[str, ...]  # Empty means unreachable.
Routes = dict[Prefix, NextHops]


class _Subtree(NamedTuple):
    best: frozenset[int]  # The labels that would cost this subtree least if it inherited them.
    halves: "tuple[_Subtree, ...]"


def _grow(labels: Sequence[int]) -> _Subtree:
    if labels.count(labels[0]) == len(labels):
        return _Subtree(frozenset(labels[:1]), ())
    low, high = _grow(labels[: len(labels) // 2]), _grow(labels[len(labels) // 2 :])
    return _Subtree(low.best & high.best or low.best | high.best, (low, high))


def _prune(tree: _Subtree, first: int, bits: int, inherited: int) -> Iterator[tuple[int, int, int]]:
    if inherited not in tree.best:
        inherited = min(tree.best)
        yield first, bits, inherited
    for half, subtree in enumerate(tree.halves):
        yield from _prune(subtree, first + (half << bits - 1), bits - 1, inherited)


def compress(labels: Sequence[int]) -> list[tuple[int, int, int]]:
    """The fewest (first, bits, label) prefixes whose longest match gives `labels`, of length a power of two.

    Label 0 needs no route at the top. This is the ORTC algorithm of Draves, King, Venkatachary and Zill.
    """
    return list(_prune(_grow(labels), 0, len(labels).bit_length() - 1, 0))


def _forwarder_routes(plan: Plan, paths: ShortestPaths, name: str, goals: list[int]) -> Routes:
    others = paths.neighbours[name]
    closer = (
        paths.links[np.ix_([paths.number[other] for other in others], goals)] < paths.links[paths.number[name], goals]
    )
    labels = {bytes(len(others)): 0}
    by_block = [labels.setdefault(row.tobytes(), len(labels)) for row in closer.T]
    next_hops = [tuple(other for other, used in zip(others, key, strict=True) if used) for key in labels]
    entries = compress(by_block + [0] * (2**plan.block_bits - len(by_block)))
    routes = {plan.blocks(first, bits, family): next_hops[label] for family in (4, 6) for first, bits, label in entries}
    for host in plan.hosts_behind(name):
        if host in others:
            routes |= {ip_network(plan.address(host, family)): (host,) for family in (4, 6)}
    return routes


def plan_routes(plan: Plan, down: Collection[Link] = ()) -> dict[str, Routes]:
    paths = ShortestPaths(plan.topology, down)
    goals = [paths.number[name] for name in plan.forwarders]
    tables = {name: _forwarder_routes(plan, paths, name, goals) for name in plan.forwarders}
    for host in plan.topology.hosts:
        gateway = tuple(paths.neighbours[host.name])
        tables[host.name] = {ip_network("0.0.0.0/0"): gateway, ip_network("::/0"): gateway}
    return tables
