/* One's-complement sums, which work in either byte order. */
#pragma once
#include "headers.h"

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
