"""Links that fail, recover, or lose packets, and nodes that spray."""

from collections.abc import Collection

from recipe_ebpf.installed import Survey
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.ports import PortFlag
from recipe_ebpf.settings import MAX_MTU
from recipe_testbed import messages
from recipe_testbed.cable import fit_cable
from recipe_testbed.plan import Plan
from recipe_testbed.routing import plan_routes
from recipe_topology.model import Link
from recipe_topology.routes import ShortestPaths


def fit_cables(plan: Plan, link: Link, is_dead: bool = False) -> None:
    """Make its two directions lose and scatter as the plan says."""
    shares = {way: 1.0 if is_dead else plan.losses.get(way, 0.0) for way in (link, link[::-1])}
    is_held = (
        any(shares.values()) or any(node in plan.sprays for node in link) or not plan.longest.keys().isdisjoint(shares)
    )
    for (node, other), share in shares.items():
        with entered(plan.namespace(node)):
            index = plan.port(node, other).ifindex
            fit_cable(index, share, other in plan.sprays, plan.longest.get((node, other), MAX_MTU))
            for switch in Survey().switches():
                switch.ports.set_flag(index, PortFlag.HELD, is_held)  # A redirect would skip tc.


def fit_cables_around(plan: Plan, nodes: Collection[str], down: set[Link]) -> None:
    for link in {plan.link(node, other) for node in nodes for other in plan.topology.neighbours[node]} - down:
        fit_cables(plan, link)


def _route_changes(plan: Plan, link: Link, before: set[Link], after: set[Link]) -> list[tuple[str, list[bytes]]]:
    """Each node's requests, nearest to the link first."""
    old, new = plan_routes(plan, before), plan_routes(plan, after)
    paths = ShortestPaths(plan.topology)
    changes = []
    for node in sorted(new, key=lambda node: min(paths.distance(node, end) for end in link)):
        # The kernel drops the routes through a port that goes down, so its two ends are written in full.
        stale = [prefix for prefix in new[node] if node in link or old[node].get(prefix) != new[node][prefix]]
        stale.sort(key=lambda prefix: -prefix.prefixlen)
        requests = [messages.set_route(plan, node, prefix, new[node][prefix]) for prefix in stale]
        requests += (messages.delete_route(prefix) for prefix in old[node].keys() - new[node].keys())
        if requests:
            changes.append((node, requests))
    return changes


def fail_link(plan: Plan, link: Link, down: set[Link]) -> None:
    """The link swallows packets until routing has converged, from far to near so that no loop forms."""
    changes = _route_changes(plan, link, down, down | {link})
    fit_cables(plan, link, is_dead=True)
    for node, requests in reversed(changes):
        messages.apply(plan, node, requests)
    for node, other in (link, link[::-1]):
        messages.apply(plan, node, [messages.set_link(plan.port(node, other).ifindex, False)])


def restore_link(plan: Plan, link: Link, down: set[Link]) -> None:
    changes = _route_changes(plan, link, down, down - {link})
    for node, other in (link, link[::-1]):
        messages.apply(plan, node, messages.bring_up(plan, node, other))
    fit_cables(plan, link)
    for node, requests in changes:
        messages.apply(plan, node, requests)


def apply_sprays(plan: Plan, nodes: Collection[str], down: set[Link]) -> None:
    """Make those nodes spray, or not, as the plan says."""
    routes = plan_routes(plan, down)
    fit_cables_around(plan, nodes, down)
    for node in nodes:
        shared = {prefix: next_hops for prefix, next_hops in routes[node].items() if len(next_hops) > 1}
        messages.apply(plan, node, [messages.set_route(plan, node, *route) for route in shared.items()])
