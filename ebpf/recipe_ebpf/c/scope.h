/* The code's scope. Its lists arrive as macro calls, so an empty scope costs nothing. */
#pragma once
#include "parse.h"

#define MASKED(i, value, mask) ((address[i] & (mask)) == (value))
#define PREFIX4(value, mask) || (!is_ipv6 && MASKED(0, value, mask))
#define PREFIX6(v0, m0, v1, m1, v2, m2, v3, m3) \
	|| (is_ipv6 && MASKED(0, v0, m0) && MASKED(1, v1, m1) && MASKED(2, v2, m2) && MASKED(3, v3, m3))
#define PORTS(low, high) || (port >= (low) && port <= (high))
#define PROTOCOL(number) || pkt->proto == (number)
#define ANY || true

INLINE bool src_in_scope(const u32 *address, bool is_ipv6)
{
	return false SCOPE_SRC;
}

INLINE bool dst_in_scope(const u32 *address, bool is_ipv6)
{
	return false SCOPE_DST;
}

INLINE bool port_in_scope(u16 port)
{
	return false SCOPE_PORTS;
}

INLINE bool in_scope(const struct packet *pkt)
{
	if (!(false SCOPE_PROTOCOLS))
		return false;
	if (!is_icmp(pkt) && !port_in_scope(swap16(pkt->sport)) && !port_in_scope(swap16(pkt->dport)))
		return false;
	if (pkt->is_ipv6)
		return src_in_scope(pkt->ipv6->src, true) && dst_in_scope(pkt->ipv6->dst, true);
	return src_in_scope(&pkt->ipv4->src, false) && dst_in_scope(&pkt->ipv4->dst, false);
}

/* `random` is uniform in 32 bits. */
INLINE bool is_sampled(u32 random)
{
	return random < SAMPLE_BELOW;
}
