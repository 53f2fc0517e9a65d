"""A testbed as data: namespaces, ports and addresses. Nothing here needs root."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import NamedTuple

from recipe_common.errors import RecipeError, UsageError
from recipe_common.prefixes import Prefix
from recipe_topology.model import HOST, ROUTER, SWITCH, Link, Topology

MAX_NODES = 2500
MAX_LINKS = 6000
MAX_OVERLAY_HOSTS = 256  # Each node has a route to each other.

# The ranges set aside for benchmarks (RFC 2544 and RFC 5180).
IPV4_RANGE, IPV6_RANGE = IPv4Network("198.18.0.0/15"), IPv6Network("2001:2::/48")
# Links are unnumbered: on every port, these stand for whatever is at the other end.
GATEWAYS = {4: "169.254.0.1", 6: "fe80::1"}
_FIRST_INDEX = 100  # Clear of the tunnel devices that some kernels put in every namespace.
MAX_WEIGHT = 256

# The nodes that choose a next hop for each packet anew, with the weights of the neighbours that do not have 1.
Sprays = Mapping[str, Mapping[str, int]]


class Port(NamedTuple):
    name: str
    ifindex: int
    mac: str


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}", name):
        raise UsageError(f"{name!r} cannot name a testbed; use up to 32 letters, digits, - and _")


def with_routers(topology: Topology, names: Collection[str]) -> Topology:
    """Turn switches into ordinary routers, and order the nodes as a saved topology does: the plan numbers them."""
    for name in names:
        if topology.node(name).role == HOST:
            raise UsageError(f"{name!r} is a host, so it cannot be a router; name a switch")
    nodes = (replace(node, role=ROUTER, id=None) if node.name in names else node for node in topology.nodes)
    return replace(topology, nodes=tuple(sorted(nodes, key=lambda node: (SWITCH, ROUTER, HOST).index(node.role))))


@dataclass(frozen=True)
class Plan:
    """Each switch or router owns a block of addresses: the first is its own, and its hosts' follow."""

    name: str
    topology: Topology
    sprays: Sprays = field(default_factory=dict)
    losses: Mapping[Link, float] = field(default_factory=dict)  # From the first node to the second.
    longest: Mapping[Link, int] = field(default_factory=dict)  # The largest packet that gets that way.
    has_overlay: bool = False

    def __post_init__(self) -> None:
        check_name(self.name)
        nodes, links = len(self.topology.nodes), len(self.topology.links)
        if nodes > MAX_NODES or links > MAX_LINKS:
            raise RecipeError(
                f"{self.topology.name} has {nodes} nodes and {links} links with its hosts, and a testbed holds "
                f"{MAX_NODES} and {MAX_LINKS}; use a smaller network"
            )
        if self.has_overlay and len(self.topology.hosts) > MAX_OVERLAY_HOSTS:
            raise RecipeError(f"an overlay holds {MAX_OVERLAY_HOSTS} hosts; use a smaller network")
        room = 2**self._host_bits - 3
        for name in self.forwarders:
            if len(self.hosts_behind(name)) > room:
                raise RecipeError(f"{self.topology.name}: {name!r} has more than {room} hosts; move some")

    @cached_property
    def forwarders(self) -> list[str]:
        """In depth-first order, which gives neighbours nearby addresses and so keeps routing tables short."""
        order: dict[str, None] = {}
        stack = [node.name for node in reversed(self.topology.nodes)]
        while stack:
            name = stack.pop()
            if name not in order and self.topology.by_name[name].role != HOST:
                order[name] = None
                stack += reversed(self.topology.neighbours[name])
        return list(order)

    @cached_property
    def block_bits(self) -> int:
        return (len(self.forwarders) - 1).bit_length()

    @cached_property
    def _host_bits(self) -> int:
        return min(8, 32 - IPV4_RANGE.prefixlen - self.block_bits)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {node.name: number for number, node in enumerate(self.topology.nodes)}

    @cached_property
    def _places(self) -> dict[str, tuple[int, int]]:
        """Each node's block, and its place in it."""
        return {
            name: (block, place)
            for block, forwarder in enumerate(self.forwarders)
            for place, name in enumerate([forwarder, *self.hosts_behind(forwarder)], 1)
        }

    def hosts_behind(self, forwarder: str) -> list[str]:
        return [name for name in self.topology.neighbours[forwarder] if self.topology.by_name[name].role == HOST]

    def namespace(self, node: str) -> str:
        plain = re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", node)
        return f"{self.name}.{node if plain else f'_{self._numbers[node]}'}"

    def port(self, node: str, towards: str) -> Port:
        place = self.topology.neighbours[node].index(towards)
        mac = bytes([2, 0, *self._numbers[node].to_bytes(2), *place.to_bytes(2)])
        return Port(f"eth{place}", _FIRST_INDEX + place, mac.hex(":"))

    def across(self, node: str, index: int) -> str:
        """The node at the other end of a port."""
        return self.topology.neighbours[node][index - _FIRST_INDEX]

    def blocks(self, first: int, bits: int, family: int) -> Prefix:
        """The prefix of 2**bits blocks."""
        if family == 4:
            return IPv4Network((IPV4_RANGE[first << self._host_bits], 32 - self._host_bits - bits))
        return IPv6Network((IPV6_RANGE[first << 64], 64 - bits))

    def address(self, node: str, family: int) -> IPv4Address | IPv6Address:
        block, place = self._places[node]
        return self.blocks(block, 0, family)[place]

    def link(self, one: str, other: str) -> Link:
        if self.topology.node(other).name not in self.topology.neighbours[self.topology.node(one).name]:
            choices = ", ".join(map(repr, self.topology.neighbours[one][:8]))
            raise UsageError(f"no link joins {one!r} and {other!r}; {one!r} has links to {choices}")
        return min(one, other), max(one, other)

    def edge_ports(self, switch: str) -> list[str]:
        """Ports to routers that lead to no other switch: the TTL cannot tell that a path starts there."""
        topology = self.topology
        routers = (name for name in topology.neighbours[switch] if topology.by_name[name].role == ROUTER)
        return [self.port(switch, name).name for name in routers if topology.next_switches[name] == {switch}]

    def addressed(self) -> Topology:
        """The topology with the prefixes in use, for a decoder."""
        blocks = {name: block for block, name in enumerate(self.forwarders)}
        nodes = (
            replace(node, prefixes=tuple(self.blocks(blocks[node.name], 0, f) for f in (4, 6) if node.name in blocks))
            for node in self.topology.nodes
        )
        return replace(self.topology, nodes=tuple(nodes))

    def counts(self) -> dict[str, int]:
        """`links` leaves out the hosts' own."""
        roles = [node.role for node in self.topology.nodes]
        hosts = roles.count(HOST)
        links = len(self.topology.links) - hosts
        return {"switches": roles.count(SWITCH), "routers": roles.count(ROUTER), "hosts": hosts, "links": links}
