/* Between a codeword and the 16 bits that stand for it in a packet.
 *
 * They differ by the packet hash and the hop. Otherwise a constant IP ID, or a hop that encodes
 * nothing, would satisfy the equations of a path that does not exist.
 */
#pragma once
#include "hash.h"

#define PRIME 65521

/* Wire 1 adds this. */
INLINE u16 pad(u64 hash, u64 hop)
{
	return hash * hop >> 16;
}

INLINE u8 feistel_round(u32 key, u8 half)
{
	return (key * half + (key >> 16)) >> 8;
}

/* Wire 2 permutes. With a pad, a field that is always off by the same few segments would spell another path. */
INLINE u16 permute(u16 value, u64 hash, u64 hop, const bool backwards)
{
	u64 early = absorb(hash, hop), late = absorb(early, 0);
	const u32 keys[] = { early, early >> 32, late, late >> 32 };
	u8 halves[] = { value, value >> 8 };

#pragma unroll
	for (int step = 0; step < 4; step++) {
		int round = backwards ? 3 - step : step;

		halves[round % 2] ^= feistel_round(keys[round], halves[1 - round % 2]);
	}
	return halves[0] | halves[1] << 8;
}

INLINE u16 to_field(u16 codeword, u64 hash, u64 hop)
{
	return WIRE >= 2 ? permute(codeword, hash, hop, false) : codeword + pad(hash, hop);
}

INLINE u16 to_codeword(u16 field, u64 hash, u64 hop)
{
	return WIRE >= 2 ? permute(field, hash, hop, true) : field - pad(hash, hop);
}

/* In the urgent pointer an rs codeword is multiplied by this, which keeps 0 for the empty path. */
INLINE u64 scale_of(u64 hash)
{
	return 1 + pick(hash << 32, PRIME - 1);
}

INLINE u16 urgent_codeword(u16 field, u64 hash, u64 hop)
{
	if (COUNTS_HOPS)
		return to_codeword(field, hash, hop);

	u64 codeword = field, power = scale_of(hash);

	/* The scale's inverse is its power of PRIME - 2. */
#pragma unroll
	for (int bit = 0; bit < 16; bit++, power = power * power % PRIME)
		codeword = (PRIME - 2) >> bit & 1 ? codeword * power % PRIME : codeword;
	return codeword;
}
