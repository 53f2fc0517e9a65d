/* One switch's turn at a codeword: the paper's Algorithm 1, its table form, or the rs step. */
#pragma once
#include "field.h"

#define BLOCKS (MAX_HOPS * FRAGMENTS)
#define AVST_WIDTH ((AVST_ROWS + 3) / 4)

struct thresholds {
	u32 add_below, replace_below;
};

/* `block` counts from 0. The actions' counters are numbered as the AVST numbers the actions. */
INLINE u64 table_action(u64 hash, u64 block)
{
	const u8 *avst = VALUE(SLOT_TABLE);
	u64 row = pick(hash, AVST_ROWS);
	u64 place = block * AVST_WIDTH + row / 4;

	OPAQUE(place);
	if (UNLIKELY(place >= BLOCKS * AVST_WIDTH))
		return action_skip;
	return avst[place] >> 2 * (row % 4) & 3;
}

INLINE u64 degree_action(u64 hash, u64 block, u8 *degree)
{
	const struct thresholds *apa = VALUE(SLOT_TABLE);
	u64 place = (block + 1) * (BLOCKS + 1) + (*degree < block ? *degree : block);
	u64 nu = draw(hash, block + 1);

	OPAQUE(place);
	if (UNLIKELY(place >= (BLOCKS + 1) * (BLOCKS + 1)))
		return action_skip;

	/* A borrow stands for "below", which spares the processor a branch that it cannot predict. */
	u64 adds = (nu - apa[place].add_below) >> 63;
	u64 acts = (nu - apa[place].replace_below) >> 63;
	u64 replaces = acts - adds;

	*degree = (*degree & (replaces - 1)) + acts;
	return acts + replaces;
}

/* Turn the field as it arrives into the field as it leaves. Returns the last block's action.
 * `hop` is this switch's number, or 0 where hops go uncounted.
 */
INLINE enum counter encode(u16 *field, u8 *degree, u64 hash, u64 hop, bool is_first)
{
	const u16 *id = VALUE(SLOT_SETTINGS);
	u64 codeword = is_first ? 0 : to_codeword(*field, hash, hop ? hop - 1 : 0);
	u64 action = action_multiply;

#pragma unroll
	for (int fragment = 0; fragment < FRAGMENTS; fragment++) {
		u64 block = (hop - 1) * FRAGMENTS + fragment;

		if (FAMILY_RS) {
			codeword = (codeword * pick(hash, PRIME) + id[fragment]) % PRIME;
			continue;
		}
		action = BY_DEGREE ? degree_action(hash, block, degree) : table_action(hash, block);
		/* Without branches: Replace clears the codeword, and both it and Add put the ID in. */
		codeword = (codeword & ((action >> 1) - 1)) ^ id[fragment] * ((action + 1) >> 1);
	}
	*field = to_field(codeword, hash, hop);
	return action;
}
