"""The path that a flow really takes, by asking each kernel on the way. No codeword and no route plan is read."""

from typing import NamedTuple

from pyroute2.netlink import nlmsg
from pyroute2.netlink.rtnl import RTM_GETROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg, rtmsg_base

from recipe_common.errors import RecipeError
from recipe_ebpf.kernel import netlink
from recipe_ebpf.kernel.netns import entered
from recipe_ebpf.wire import PROTOCOL_NUMBERS
from recipe_testbed.messages import FAMILIES
from recipe_testbed.plan import Plan

_RTA_IP_PROTO = 27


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


def true_nodes(plan: Plan, flow: Flow) -> list[str]:
    """Every switch and router between the two hosts."""
    src, dst = (plan.address(host, flow.family) for host in (flow.src, flow.dst))
    attrs: list[tuple[str, object]] = [
        ("RTA_SRC", str(src)),
        ("RTA_DST", str(dst)),
        ("RTA_IP_PROTO", PROTOCOL_NUMBERS[flow.proto][0]),
    ]
    attrs += [("RTA_SPORT", flow.sport), ("RTA_DPORT", flow.dport)]
    fields = {"family": FAMILIES[flow.family], "src_len": src.max_prefixlen, "dst_len": dst.max_prefixlen}
    nodes = [flow.src]
    while nodes[-1] != flow.dst:
        arrival = [("RTA_IIF", plan.port(nodes[-1], nodes[-2]).ifindex)] if len(nodes) > 1 else []
        request = netlink.encode(_FlowQuery, RTM_GETROUTE, 0, [*attrs, *arrival], **fields)
        with entered(plan.namespace(nodes[-1])):
            try:
                (route,) = netlink.ask(rtmsg, request)
                following = plan.across(nodes[-1], dict(route["attrs"])["RTA_OIF"])
            except (OSError, LookupError):
                raise RecipeError(
                    f"{nodes[-1]!r} has no route to {flow.dst!r}; choose connected hosts, or bring links up"
                ) from None
        if following in nodes:
            raise RecipeError(f"the routes to {flow.dst!r} loop at {following!r}; undo any changes made by hand")
        nodes.append(following)
    return nodes[1:-1]
