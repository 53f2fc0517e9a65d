/* Between a codeword and the 16 bits that stand for it in a packet.
 *
 * They differ by the packet hash and the hop. Otherwise a constant IP ID, or a hop that encodes
 * nothing, would satisfy the equations of a path that does not exist.
 */
#pragma once
#include "hash.h"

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
	return WIRE == 2 ? permute(codeword, hash, hop, false) : codeword + pad(hash, hop);
}

INLINE u16 to_codeword(u16 field, u64 hash, u64 hop)
{
	return WIRE == 2 ? permute(field, hash, hop, true) : field - pad(hash, hop);
}
