/* What the kernel would do with a packet, and what the agent told us about each port. */
#pragma once
#include "parse.h"

#define AF_INET 2
#define AF_INET6 10

enum { PORT_EDGE = 1, PORT_EGRESS = 2, PORT_TAKES_REDIRECT = 4, PORT_HELD = 8 };

struct port {
	u16 flags;
	u16 mac[3];
};

struct route {
	struct bpf_fib_lookup fib;
	long status;
};

INLINE const struct port *find_port(u32 index)
{
	/* An array is several times faster than a hash table, but cannot cover every index. */
	if (LIKELY(index < LOW_PORTS))
		return bpf_map_lookup_elem(MAP(SLOT_LOW_PORTS), &index);
	return bpf_map_lookup_elem(MAP(SLOT_PORTS), &index);
}

INLINE bool port_is(u32 index, u16 flag)
{
	const struct port *port = find_port(index);

	return blur(port ? port->flags : 0) & flag;
}

/* With the ports, or ECMP would send every flow between two hosts down one link. */
INLINE void find_route(struct xdp_md *ctx, const struct packet *pkt, u64 length, struct route *route)
{
	struct bpf_fib_lookup *fib = &route->fib;

	__builtin_memset(fib, 0, sizeof(*fib));
	if (pkt->is_ipv6) {
		fib->family = AF_INET6;
		fib->flowinfo = pkt->ipv6->flow & ~0xF0;
		__builtin_memcpy(fib->ipv6_src, pkt->ipv6->src, sizeof(fib->ipv6_src));
		__builtin_memcpy(fib->ipv6_dst, pkt->ipv6->dst, sizeof(fib->ipv6_dst));
	} else {
		fib->family = AF_INET;
		fib->tos = pkt->ipv4->tos;
		fib->ipv4_src = pkt->ipv4->src;
		fib->ipv4_dst = pkt->ipv4->dst;
	}
	fib->l4_protocol = pkt->proto;
	fib->sport = pkt->sport;
	fib->dport = pkt->dport;
	fib->tot_len = length < 0xFFFF ? length : 0xFFFF;
	fib->ifindex = ctx->ingress_ifindex;
	route->status = bpf_fib_lookup(ctx, fib, sizeof(*fib), 0);
}

INLINE bool is_routed(const struct route *route)
{
	return route->status == BPF_FIB_LKUP_RET_SUCCESS || route->status == BPF_FIB_LKUP_RET_NO_NEIGH;
}

INLINE bool leaves_network(const struct route *route)
{
	return HAS_EGRESS && port_is(is_routed(route) ? route->fib.ifindex : 0, PORT_EGRESS);
}
