/* Asking the routing table. It knows nothing of NAT, marks or VLAN tags, so no packet's fate rests on it alone. */
#pragma once
#include "packet.h"

#define AF_INET 2
#define AF_INET6 10
#define LOOKUP_WITH_MARK 32 /* BPF_FIB_LOOKUP_MARK, which Linux refuses before 6.10. */

enum direction { ONWARD, BACK };

/* With the ports, or ECMP would send every flow between two hosts down one link. */
INLINE void describe_route(struct bpf_fib_lookup *fib, const struct packet *pkt, u32 arrived_on, u64 length,
			   const enum direction direction)
{
	__builtin_memset(fib, 0, sizeof(*fib));
	if (is_ipv6(pkt)) {
		fib->family = AF_INET6;
		fib->flowinfo = pkt->ipv6.flow & ~0xF0;
		__builtin_memcpy(direction == BACK ? fib->ipv6_dst : fib->ipv6_src, pkt->ipv6.src, 16);
		__builtin_memcpy(direction == BACK ? fib->ipv6_src : fib->ipv6_dst, pkt->ipv6.dst, 16);
	} else {
		fib->family = AF_INET;
		fib->tos = pkt->ipv4.tos;
		fib->ipv4_src = direction == BACK ? pkt->ipv4.dst : pkt->ipv4.src;
		fib->ipv4_dst = direction == BACK ? pkt->ipv4.src : pkt->ipv4.dst;
	}
	fib->l4_protocol = pkt->proto;
	fib->sport = is_tcp(pkt) || is_udp(pkt) ? pkt->sport : 0;
	fib->dport = pkt->dport;
	fib->tot_len = length < 0xFFFF ? length : 0xFFFF;
	fib->ifindex = arrived_on;
}

/* For a packet that has just arrived, if it were `length` bytes long. */
INLINE long find_route(struct bpf_fib_lookup *fib, const struct packet *pkt, u64 length, const enum direction direction)
{
	describe_route(fib, pkt, port_index(pkt->ctx), length, direction);
	return bpf_fib_lookup(pkt->ctx, fib, sizeof(*fib), 0);
}

/* Whether the way back to the sender leads through a router. */
INLINE bool sender_is_remote(const struct packet *pkt)
{
	struct bpf_fib_lookup fib;
	long status = find_route(&fib, pkt, 1, BACK);

	if (status != BPF_FIB_LKUP_RET_SUCCESS && status != BPF_FIB_LKUP_RET_NO_NEIGH)
		return false;
	/* The lookup has put the gateway, if there is one, in place of the destination. */
	if (is_ipv6(pkt))
		return (fib.ipv6_dst[0] ^ pkt->ipv6.src[0]) | (fib.ipv6_dst[1] ^ pkt->ipv6.src[1]) |
		       (fib.ipv6_dst[2] ^ pkt->ipv6.src[2]) | (fib.ipv6_dst[3] ^ pkt->ipv6.src[3]);
	return fib.family != AF_INET || fib.ipv4_dst != pkt->ipv4.src;
}
