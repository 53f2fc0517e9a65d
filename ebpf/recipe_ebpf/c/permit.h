/* A flow may be redirected only while the kernel was lately seen to forward it in just the same way.
 *
 * The egress program writes a permit for each packet that the kernel forwards, and it lapses after half a second.
 * So NAT, marks, rules, VRFs, IPsec and ECMP all keep their say, and the kernel goes on probing its neighbours.
 */
#pragma once
#include "flow.h"

#define PERMIT_SHIFT 29 /* 2^29 ns. */

/* All that forwarding decides or may change. `macs` is the destination and then the source. */
INLINE u64 permit_for(const struct packet *pkt, u64 flow_hash, u32 in, u32 out, const void *macs, u64 ttl)
{
	const u32 *words = macs;
	u64 class = is_ipv6(pkt) ? pkt->ipv6.flow & 0xC00F : pkt->ipv4.tos & 0xFC; /* Without ECN. */
	/* Each flow has its own phase, so that they do not all fall back on the kernel at once. */
	u64 period = (bpf_ktime_get_coarse_ns() + (u32)flow_hash) >> PERMIT_SHIFT;
	u64 state = absorb(absorb(flow_hash, in | (u64)out << 32), words[0] | (u64)words[1] << 32);

	return absorb(absorb(state, words[2] | ttl << 32 | class << 40), period);
}

/* A slot holds a permit, but in its lowest bits the longest packet that the kernel has let through under it. */
#define PERMIT_LENGTH 0xFFFFULL

INLINE bool covers(u64 held, u64 permit, u64 length)
{
	return (held ^ permit) <= PERMIT_LENGTH && length <= (held & PERMIT_LENGTH);
}

INLINE u64 *permit_slot(u64 flow_hash)
{
	return ELEMENT(u64, SLOT_PERMITS, 16 * FLOW_SLOTS, flow_hash >> 32);
}
