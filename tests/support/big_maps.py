"""A large network with flows all over it, and one link that loses packets."""

import random
import time
from dataclasses import replace
from itertools import islice, pairwise

from recipe_topology.loading import load_topology
from recipe_topology.routes import ShortestPaths, with_hosts
from recipe_topology.yaml_format import format_topology
from tests.support.collector import event, stamp, traffic


def numbered(source, folder, keeps_positions=True):
    """The topology with IDs, and its file."""
    topology = with_hosts(load_topology(source)).with_random_ids(65520, random.Random(0))
    if not keeps_positions:
        topology = replace(topology, nodes=tuple(replace(node, position=None) for node in topology.nodes))
    (folder / "network.yaml").write_text(format_topology(topology))
    return topology, folder / "network.yaml"


def send_flows(collector, topology, pairs):
    """Returns the names at the ends of the lossy link."""
    rng, routes, now = random.Random(1), ShortestPaths(topology), time.time()
    ends = (rng.sample(topology.hosts, 2) for _ in range(pairs))
    named = [names for src, dst in ends for names in islice(routes.random_paths(src.name, dst.name, rng), 8)]
    longest = max(named, key=len)
    lossy = tuple(longest[len(longest) // 2 - 1 :][:2])
    events = []
    for number, names in enumerate(named):
        path, moment = [topology.by_name[name].id for name in names], now - rng.uniform(0, 600)
        lost = 2000 * (lossy in pairwise(names))
        events += [
            event(number, path, time=stamp(moment)),
            traffic(path, 100_000 + number, lost, time=stamp(now // 10 * 10)),
        ]
    for start in range(0, len(events), 10_000):
        collector.send(events[start : start + 10_000])
    return lossy
