"""The paths that a flow really takes, by asking each kernel on the way. No codeword and no route plan is read."""

from collections.abc import Sequence
from typing import NamedTuple

from pyroute2.netlink import nlmsg
from pyroute2.netlink.rtnl import RTM_GETROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg, rtmsg_base

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel import netlink
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.wire import PROTOCOL_NUMBERS
from recipe_testbed.messages import FAMILIES
from recipe_testbed.overlay import PORT, SOURCE_PORT, node_of
from recipe_testbed.plan import Plan

MAX_WAYS = 256
_RTA_IP_PROTO = 27
_WHOLE_ROUTE = 0x2000  # RTM_F_FIB_MATCH


class _FlowQuery(rtmsg_base, nlmsg):  # type: ignore[misc]
    """pyroute2 lacks the attributes that name a flow, and drops unknown ones without a word.

    A subclass of `rtmsg` would inherit the table that pyroute2 has compiled for it.
    """

    nla_map = (
        *rtmsg.nla_map,
        *((f"RTA_{number}", "hex") for number in range(len(rtmsg.nla_map), _RTA_IP_PROTO)),
        *(("RTA_IP_PROTO", "uint8"), ("RTA_SPORT", "be16"), ("RTA_DPORT", "be16")),
    )


class Flow(NamedTuple):
    src: str  # Host names.
    dst: str
    family: int
    proto: str
    sport: int
    dport: int


def _next_nodes(plan: Plan, flow: Flow, nodes: Sequence[str]) -> dict[str, float]:
    """Where the last of `nodes` sends the flow's packets, each with its share."""
    if plan.has_overlay and len(nodes) > 1 and nodes[-1] != node_of(plan, flow.dst):
        ends = node_of(plan, flow.src), node_of(plan, flow.dst)
        flow, nodes = Flow(*ends, 4, "udp", SOURCE_PORT, PORT), nodes[1:]
    src, dst, here = plan.address(flow.src, flow.family), plan.address(flow.dst, flow.family), nodes[-1]
    attrs: list[tuple[str, object]] = [("RTA_SRC", str(src)), ("RTA_DST", str(dst))]
    attrs += [("RTA_IP_PROTO", PROTOCOL_NUMBERS[flow.proto][0]), ("RTA_SPORT", flow.sport), ("RTA_DPORT", flow.dport)]
    attrs += [("RTA_IIF", plan.port(here, nodes[-2]).ifindex)] if len(nodes) > 1 else []
    fields = {"family": FAMILIES[flow.family], "src_len": src.max_prefixlen, "dst_len": dst.max_prefixlen}
    sprays = here in plan.sprays and len(nodes) > 1  # Only what it forwards.
    request = netlink.encode(_FlowQuery, RTM_GETROUTE, 0, attrs, flags=_WHOLE_ROUTE * sprays, **fields)
    with entered(plan.namespace(here)):
        try:
            (route,) = netlink.ask(rtmsg, request)
            legs = route.get_attr("RTA_MULTIPATH") or [{"oif": dict(route["attrs"])["RTA_OIF"], "hops": 0}]
            return {
                plan.across(here, leg["oif"]): (leg["hops"] + 1) / sum(one["hops"] + 1 for one in legs) for leg in legs
            }
        except (OSError, LookupError):
            raise RecipeError(
                f"{here!r} has no route to {flow.dst!r}; choose connected hosts, or bring links up"
            ) from None


def true_shares(plan: Plan, flow: Flow) -> dict[tuple[str, ...], float]:
    """Each way between the two hosts as its switches and routers, with its share of the packets. The largest first."""
    whole, open_ways = {}, [([flow.src], 1.0)]
    while open_ways:
        nodes, share = open_ways.pop()
        if nodes[-1] == flow.dst:
            whole[tuple(nodes[1:-1])] = share
            continue
        for following, part in _next_nodes(plan, flow, nodes).items():
            if following in nodes:
                raise RecipeError(f"the routes to {flow.dst!r} loop at {following!r}; undo any changes made by hand")
            open_ways.append(([*nodes, following], share * part))
        if len(whole) + len(open_ways) > MAX_WAYS:
            raise RecipeError(f"the flow is sprayed over more than {MAX_WAYS} paths; let fewer switches spray")
    return dict(sorted(whole.items(), key=lambda way: (-way[1], way[0])))
