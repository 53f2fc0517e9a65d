/* One's-complement sums, which work in either byte order. */
#pragma once
#include "packet.h"

INLINE u16 fold(u64 sum)
{
	sum = (sum & 0xFFFFFFFF) + (sum >> 32);
	sum = (sum & 0xFFFF) + (sum >> 16);
	sum = (sum & 0xFFFF) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Sum a constant number of 32-bit words. */
INLINE u64 sum_words(const void *start, const int words)
{
	u64 sum = 0;

#pragma unroll
	for (int i = 0; i < words; i++)
		sum += ((const u32 *)start)[i];
	return sum;
}

/* RFC 1624. Being incremental, it leaves a corrupt header as corrupt as it came. */
INLINE u16 patched(u16 checksum, u16 before, u16 after)
{
	u64 sum = (u64)(checksum ^ 0xFFFF) + (before ^ 0xFFFF) + after;

	sum = (sum & 0xFFFF) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

INLINE void patch_checksum(struct ipv4 *ip, u16 before, u16 after)
{
	ip->checksum = patched(ip->checksum, before, after);
}

/* What a TCP or UDP checksum holds while it is left to an offload. Never 0. */
INLINE u16 sum_pseudo_header(const struct packet *pkt)
{
	u64 sum = is_ipv6(pkt) ? sum_words(pkt->ipv6.src, 8) : (u64)pkt->ipv4.src + pkt->ipv4.dst;

	return fold(sum + swap16(pkt->proto) + swap16(pkt->transport_length));
}

INLINE bool looks_pending(const struct packet *pkt, const struct tcp *tcp)
{
	return !tcp || (tcp->checksum ?: 0xFFFF) == sum_pseudo_header(pkt);
}
