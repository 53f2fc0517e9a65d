/* Summing a whole segment or datagram, where nothing else shows whether its checksum is finished. */
#pragma once
#include "packet.h"

#define LARGEST_PIECE 512 /* That bpf_csum_diff takes. */
#define MOST_BYTES 4096 /* A page, which is the most that native XDP holds. */

/* Adds `size` bytes from `offset` on. False if the frame ends first. */
INLINE bool add_piece(const struct packet *pkt, const void *start, u64 offset, const int size, u64 *sum)
{
	const void *piece = start + (hide_value(offset) & (MOST_BYTES - 1));

	if (piece + size > frame_end(pkt->ctx))
		return false;
	*sum += (u32)bpf_csum_diff(NULL, 0, (void *)piece, size, 0);
	return true;
}

/* Adds all from the transport header at `start` on, in a few pieces of fixed sizes.
 * A loop over its words would be too long for the verifier.
 */
INLINE bool sum_transport(const struct packet *pkt, const void *start, u64 *sum)
{
	const u64 size = hide_value(pkt->transport_length);
	const u64 *last = start + (hide_value(size - 8) & (MOST_BYTES - 1));

	if (unlinked_copy(size - 8) >= MOST_BYTES - 8 || !FITS(last, frame_end(pkt->ctx)))
		return false;

	u64 odd_bytes = *last >> 8 >> (56 - 8 * (size % 8));

	*sum += (u64)(u32)odd_bytes + (odd_bytes >> 32);
#pragma unroll
	for (int piece = 8; piece < LARGEST_PIECE; piece *= 2)
		if (unlinked_copy(size) & piece && !add_piece(pkt, start, size & -2 * piece, piece, sum))
			return false;
#pragma nounroll
	for (u64 done = 0; done < MOST_BYTES && done + LARGEST_PIECE <= unlinked_copy(size); done += LARGEST_PIECE)
		if (!add_piece(pkt, start, done, LARGEST_PIECE, sum))
			return false;
	return true;
}
