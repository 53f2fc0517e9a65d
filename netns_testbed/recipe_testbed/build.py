"""From a plan to running namespaces."""

import os
import random
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from recipe_agent import load_switch
from recipe_codes.code import Code
from recipe_ebpf.kernel.interfaces import ETHTOOL_SET_TX_CHECKSUM, ethtool
from recipe_ebpf.kernel.netns import FOLDER, entered
from recipe_ebpf.settings import Mode
from recipe_testbed import messages, namespaces
from recipe_testbed.cable import fit_cable
from recipe_testbed.overlay import add_overlay
from recipe_testbed.plan import Plan
from recipe_testbed.routing import Routes, plan_routes
from recipe_topology.model import HOST, Node

Item = TypeVar("Item")
WIDE_LINK_MTU = 1600  # With room for the option, or for a tunnel's headers.


def _settings(node: Node, ttl: int, rng: random.Random) -> dict[str, int]:
    common = {
        "ipv6/conf/default/disable_ipv6": 0,
        "ipv6/conf/lo/disable_ipv6": 0,
        "ipv6/conf/default/addr_gen_mode": 1,  # No link-local addresses, and so no chatter.
        "ipv6/conf/default/keep_addr_on_down": 1,
        "ipv4/conf/all/rp_filter": 0,
        "ipv4/conf/default/rp_filter": 0,
    }
    if node.role == HOST:
        return common | {"ipv4/ip_forward": 0, "ipv4/ip_default_ttl": ttl, "ipv6/conf/default/hop_limit": ttl}
    return common | {
        "ipv4/ip_forward": 1,
        "ipv6/conf/all/forwarding": 1,
        "ipv4/fib_multipath_hash_policy": 1,
        "ipv6/fib_multipath_hash_policy": 1,
        # With one seed for all, each tier would repeat the choice of the tier before.
        "ipv4/fib_multipath_hash_seed": rng.randrange(1, 2**31),
    }


def _join(plan: Plan, one: str, other: str, mtu: int) -> None:
    with open(FOLDER / plan.namespace(other), "rb") as there:
        messages.apply(
            plan, one, [messages.new_veth(plan.port(one, other), plan.port(other, one), there.fileno(), mtu)]
        )


def _configure(plan: Plan, node: Node, routes: Routes) -> None:
    neighbours = plan.topology.neighbours[node.name]
    uplink = plan.port(node.name, neighbours[0]) if node.role == HOST else None
    requests = [messages.set_link(messages.LOOPBACK, True)]
    requests += (request for other in neighbours for request in messages.bring_up(plan, node.name, other))
    requests += messages.addresses(plan, node.name, uplink.ifindex if uplink else messages.LOOPBACK)
    requests += (messages.set_route(plan, node.name, prefix, via) for prefix, via in routes.items())
    messages.apply(plan, node.name, requests)
    if uplink:
        with entered(plan.namespace(node.name)):
            ethtool(uplink.name, ETHTOOL_SET_TX_CHECKSUM, 0)  # As on a wire, checksums are there when packets leave.
            fit_cable(uplink.ifindex)


def _load(plan: Plan, code: Code, mode: Mode, switch: Node) -> None:
    devices = [plan.port(switch.name, other).name for other in plan.topology.neighbours[switch.name]]
    edge = plan.edge_ports(switch.name) if mode.traits.counts_own_hops or not code.counts_hops else []
    if devices:
        load_switch(code, switch.id or 0, devices, mode, netns=plan.namespace(switch.name), edge=edge)


def _in_parallel(work: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Stops at the first error, and returns only once nothing runs any more."""
    pool = ThreadPoolExecutor(4 * (os.cpu_count() or 1))  # A load mostly waits for the kernel to attach a program.
    try:
        list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def build(plan: Plan, code: Code, mode: Mode, ttl: int, rng: random.Random) -> None:
    topology, routes = plan.topology, plan_routes(plan)
    for node in topology.nodes:
        namespaces.create(plan.namespace(node.name), _settings(node, ttl, rng))
    for one, other in topology.links:
        _join(plan, one, other, WIDE_LINK_MTU if mode.traits.grows_packets or plan.has_overlay else messages.HOST_MTU)
    for node in topology.nodes:
        _configure(plan, node, routes[node.name])
    if plan.has_overlay:
        add_overlay(plan)

    # The first load compiles the program and makes the table. The rest are the verifier's work.
    _load(plan, code, mode, topology.switches[0])
    _in_parallel(lambda switch: _load(plan, code, mode, switch), topology.switches[1:])
