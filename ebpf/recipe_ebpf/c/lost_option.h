/* Telling a packet that is new from one whose option an earlier switch had no room for. */
#pragma once
#include "flow.h"
#include "mtu.h"
#include "route.h"

/* Both kinds of memory go in first_hop.h's table, which the option has no other use for. */
INLINE void remember(u64 hash)
{
	*ELEMENT(u64, SLOT_SENDERS, FLOW_SLOTS, hash) = hash;
}

INLINE bool is_remembered(u64 hash)
{
	return *ELEMENT(u64, SLOT_SENDERS, FLOW_SLOTS, hash) == hash;
}

INLINE u64 hash_source(const struct flow *flow)
{
	const u64 *word = (const u64 *)flow->src;

	return absorb(absorb(absorb(SALT, word[0]), word[1]), 0);
}

/* An option came with a sender's TTL, so that TTL proves nothing for this source. It may be a NAT's address. */
INLINE void distrust_ttl(const struct flow *flow)
{
	remember(hash_source(flow));
}

/* For a packet with a sender's TTL and no option. An earlier switch would have left one, if it had had the room. */
INLINE bool may_have_lost_option(const struct packet *pkt, const struct port *in, const struct flow *flow)
{
	u64 length = grown_length(pkt);

	if (length <= SMALLEST_LIKELY_MTU) {
		remember(hash_flow(flow)); /* It had the room, so its flow does start here. */
		return false;
	}
	if (is_remembered(hash_source(flow)))
		return true;
	if (is_remembered(hash_flow(flow)))
		return false;
	return (in->mtu && length > in->mtu) || !fits_device(pkt, length) || sender_is_remote(pkt);
}
