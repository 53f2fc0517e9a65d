"""From the kernel's reasons for a drop, of which it has over a hundred, to the few that an operator acts on."""

from recipe_ebpf.records import DROP_EXPIRED, DROP_LOOPED

_BY_KERNEL_REASON = {
    "filter": ("NETFILTER_DROP", "TC_INGRESS", "TC_EGRESS", "XDP", "IP_RPFILTER", "XFRM_POLICY", "BPF_CGROUP_EGRESS"),
    "no_route": ("IP_INNOROUTES", "IP_OUTNOROUTES"),
    "no_neighbour": ("NEIGH_",),
    "queue": ("QDISC_", "FQ_", "CAKE_", "DUALPI2_", "CPU_BACKLOG", "FULL_RING"),
    "too_big": ("PKT_TOO_BIG",),
}
# Where the kernel gives no reason, the function tells: a null route has none, nor in older kernels has CoDel.
_BY_FUNCTION = {
    "no_route": ("ip_error", "dst_discard", "ip6_pkt_"),
    "queue": ("fq_", "codel_", "cake_", "pie_", "red_", "sfq_", "netem_"),
}
_FORWARDING = ("ip_forward", "ip6_forward")


def reason_for(kernel_reason: str, function: str, signs: int) -> str:
    """One of REASONS. The tables hold the starts of names."""
    if signs & DROP_EXPIRED and kernel_reason == "IP_INHDR" and function.startswith(_FORWARDING):
        return "loop" if signs & DROP_LOOPED else "ttl_expired"
    for table, name in ((_BY_KERNEL_REASON, kernel_reason), (_BY_FUNCTION, function)):
        for reason, starts in table.items():
            if name.startswith(starts):
                return reason
    return "other"
