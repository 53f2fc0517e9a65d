/* The `ipid` carrier: the Identification field of an atomic IPv4 datagram (RFC 6864). */
#pragma once
#include "checksum.h"
#include "hash.h"
#include "scope.h"

/* Senders start at 64, 128 or 255. */
INLINE u64 hops_before(u64 ttl)
{
	return ttl <= 128 ? -ttl & 63 : 255 - ttl;
}

/* Every switch and the sink reach the same verdict on a packet. */
INLINE enum counter select_ipid(const struct packet *pkt, u64 *hash)
{
	if (pkt->is_ipv6)
		return untraced_ipv6_needs_option;
	if (UNLIKELY(!(pkt->ipv4->fragment & swap16(IP_DONT_FRAGMENT))))
		return untraced_df_clear;
	if (!in_scope(pkt))
		return untraced_out_of_scope;
	*hash = packet_hash(digest_packet(pkt), KIND_IPID, 0);
	return is_sampled(absorb(*hash, 0) >> 32) ? TRACEABLE : untraced_not_sampled;
}

INLINE void write_ipid(struct ipv4 *ip, u16 field)
{
	patch_checksum(ip, ip->id, swap16(field));
	ip->id = swap16(field);
}
