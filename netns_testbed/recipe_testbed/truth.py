"""The path that a flow really takes, by asking each kernel on the way. No codeword and no route plan is read."""

import struct
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_GETROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from recipe_codes.errors import RecipeError
from recipe_ebpf import netlink
from recipe_ebpf.netns import entered
from recipe_ebpf.wire import PROTOCOL_NUMBERS
from recipe_testbed.messages import FAMILIES
from recipe_testbed.plan import Plan

_ROUTE_HEADER = 12
_RTA_OIF, _RTA_IP_PROTO, _RTA_SPORT, _RTA_DPORT = 4, 27, 28, 29


class Flow(NamedTuple):
    src: str  # Host names.
    dst: str
    family: int
    proto: str
    sport: int
    dport: int


def _with_ports(request: bytes, flow: Flow) -> bytes:
    """pyroute2 lacks the attributes that name a flow, and drops unknown ones without a word."""
    values = {
        _RTA_IP_PROTO: bytes(PROTOCOL_NUMBERS[flow.proto]),
        _RTA_SPORT: flow.sport.to_bytes(2),
        _RTA_DPORT: flow.dport.to_bytes(2),
    }
    request += b"".join(netlink.attribute(kind, value) for kind, value in values.items())
    return struct.pack("I", len(request)) + request[4:]


def true_nodes(plan: Plan, flow: Flow) -> list[str]:
    """Every switch and router between the two hosts."""
    src, dst = (plan.address(host, flow.family) for host in (flow.src, flow.dst))
    attrs = [("RTA_SRC", str(src)), ("RTA_DST", str(dst))]
    fields = {"family": FAMILIES[flow.family], "src_len": src.max_prefixlen, "dst_len": dst.max_prefixlen}
    nodes = [flow.src]
    while nodes[-1] != flow.dst:
        arrival = [("RTA_IIF", plan.port(nodes[-1], nodes[-2]).ifindex)] if len(nodes) > 1 else []
        request = netlink.encode(rtmsg, RTM_GETROUTE, 0, [*attrs, *arrival], **fields)
        with entered(plan.namespace(nodes[-1])):
            try:
                (route,) = netlink.ask(_with_ports(request, flow))
                (port,) = struct.unpack("i", netlink.attributes(route[_ROUTE_HEADER:])[_RTA_OIF])
                following = plan.across(nodes[-1], port)
            except (OSError, LookupError):
                raise RecipeError(
                    f"{nodes[-1]!r} has no route to {flow.dst!r}; choose connected hosts, or bring links up"
                ) from None
        if following in nodes:
            raise RecipeError(f"the routes to {flow.dst!r} loop at {following!r}; undo any changes made by hand")
        nodes.append(following)
    return nodes[1:-1]
