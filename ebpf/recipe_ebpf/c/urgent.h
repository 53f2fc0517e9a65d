/* The `urgent` carrier of wire 3: TCP's urgent pointer, which means nothing while URG is clear (RFC 9293). */
#pragma once
#include "checksum.h"
#include "field.h"
#include "scope.h"
#include "transport_sum.h"

#define SPOILED_URGENT 0xFFFF /* No path can be known. An unmarked packet has 0. */
#define LONGEST_SUMMED 2048

/* Every switch and the sink reach the same verdict on a packet. */
INLINE enum counter select_urgent(const struct packet *pkt)
{
	if (!in_scope(pkt))
		return untraced_out_of_scope;
	return is_sampled(absorb(pkt->digest, 0) >> 32) ? TRACEABLE : untraced_not_sampled;
}

INLINE u16 read_urgent(const struct packet *pkt)
{
	const struct tcp *tcp = find_transport(pkt, sizeof(*tcp));

	return LIKELY(tcp) ? swap16(tcp->urgent) : 0;
}

/* What a report says of the hops of a marked packet that has left its last switch. */
INLINE u64 hops_of_urgent(u16 field, u64 ttl)
{
	if (COUNTS_HOPS ? field == SPOILED_URGENT || !hops_before(ttl) : field >= PRIME)
		return HOP_SPOILED;
	return COUNTS_HOPS ? hops_before(ttl) : 0;
}

/* False only if the checksum is surely not right yet. */
INLINE bool may_be_valid(const struct packet *pkt)
{
	u64 sum = sum_pseudo_header(pkt);

	if (unlinked_copy(pkt->traits) & HAS_EXTRAS || unlinked_copy(pkt->transport_length) > LONGEST_SUMMED)
		return true;
	gather(pkt->ctx, hide_value(pkt->link_size + pkt->length));

	const struct tcp *tcp = find_transport(pkt, sizeof(*tcp));

	return !tcp || !sum_transport(pkt, tcp, &sum) || fold(sum) == 0xFFFF;
}

/* False, with nothing written, if nobody can tell whether the checksum must be patched.
 *
 * One that is left to an offload holds the pseudo-header's sum, and must stay so. Any other is finished. But one
 * finished checksum in 65,536 equals that sum too, so then the kernel is asked. It only knows that some checksum is
 * pending, which in a tunnel may be the outer one. What is left is to sum the segment.
 *
 * Either way the segment's sum stays as it is, or will be, and so an outer checksum stays right.
 */
INLINE bool write_urgent(const struct packet *pkt, u16 field)
{
	const struct tcp *tcp = find_transport(pkt, sizeof(*tcp));

	if (UNLIKELY(!tcp))
		return false;

	u16 before = tcp->urgent, after = swap16(field), checksum = tcp->checksum;
	u64 checksum_offset = transport_offset(pkt) + __builtin_offsetof(struct tcp, checksum);

	if (before == after)
		return true;
	/* With a routing header the sum is of another address. A driver that is trusted sees no pending checksum. */
	if (!is_merged(pkt) && !looks_pending(pkt, tcp) &&
	    LIKELY(!(HOOK_TC && unlinked_copy(pkt->traits) & HAS_EXTRAS))) {
		const u16 words[] = { patched(checksum, before, after), after };

		overwrite(pkt->ctx, checksum_offset, words, sizeof(words));
		return true;
	}
	if (!HOOK_TC)
		return false;
	if (LOOKS_INTO_TUNNELS && UNLIKELY(unlinked_copy(pkt->traits) & OUTER_MAY_BE_PENDING) && !is_merged(pkt) &&
	    hide_value(may_be_valid(pkt)))
		return false;
	overwrite_summed(pkt->ctx, checksum_offset + sizeof(checksum), before, after, checksum_offset);
	return true;
}
