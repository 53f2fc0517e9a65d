/* A flow's identity. */
#pragma once
#include "hash.h"

/* IPv4 addresses are held as ::ffff:a.b.c.d, and ports in host order. */
struct flow {
	u32 src[4], dst[4];
	u16 sport, dport;
	u16 proto;
	u16 tunnel; /* Its number in tunnel_numbers.h, where the flow is reported from inside one; else 0. */
} __attribute__((aligned(8)));

INLINE void describe_flow(struct flow *flow, const struct packet *pkt)
{
	if (is_ipv6(pkt)) {
		__builtin_memcpy(flow->src, pkt->ipv6.src, sizeof(flow->src));
		__builtin_memcpy(flow->dst, pkt->ipv6.dst, sizeof(flow->dst));
	} else {
		flow->src[0] = flow->src[1] = flow->dst[0] = flow->dst[1] = 0;
		flow->src[2] = flow->dst[2] = 0xFFFF0000;
		flow->src[3] = pkt->ipv4.src;
		flow->dst[3] = pkt->ipv4.dst;
	}
	flow->proto = pkt->proto;
	flow->tunnel = 0;
	flow->sport = swap16(pkt->sport);
	flow->dport = swap16(pkt->dport);
}

INLINE u64 hash_flow(const struct flow *flow)
{
	const u64 *word = (const u64 *)flow;

	return absorb(absorb(absorb(absorb(absorb(SALT, word[0]), word[1]), word[2]), word[3]), word[4]);
}
