/* The `ipid` carrier as a packet arrives, which is where all its work is done. carrier.h describes the last four. */
#pragma once
#include "mark.h"

struct arrival {
	u16 id; /* What the header is to hold. */
};

/* This switch's number on the path, or HOP_SPOILED. Where hops go uncounted it is 1 for the first, else 0. */
INLINE u64 find_hop(const struct packet *pkt, bool at_edge, u64 hash, bool *keeps_last_id)
{
	u64 before = hops_before(pkt->ttl);

	if (UNLIKELY(!at_edge && read_field(pkt) == spoiled_field(hash)))
		return HOP_SPOILED;
	if (COUNTS_HOPS && before) /* From 65 or 129, the next switch would take itself for the first. */
		return at_edge || !hops_before(pkt->ttl - 1) || before >= MAX_HOPS ? HOP_SPOILED : before + 1;
	if (!COUNTS_HOPS && !at_edge && (HAS_EDGE || before))
		return 0;

	struct id_history ids = follow_ids(pkt, hash);

	if (!at_edge && !comes_from_sender(pkt, &ids))
		return COUNTS_HOPS ? HOP_SPOILED : 0;
	/* Packets that were merged with one fixed ID are split with one, and we cannot see which kind this is. */
	*keeps_last_id = !is_merged(pkt) || ids.counts_up;
	return 1;
}

/* Sets `id` to what the header is to hold. */
INLINE enum counter trace_ipid(const struct packet *pkt, bool at_edge, struct note *note, u16 *id)
{
	/* A sender passes the ID of an unmarked packet once in each round of its count, and means nothing by it. */
	bool is_senders_id = at_edge || (UNLIKELY(*id == UNMARKED_ID) && !is_ipv6(pkt) && counted_up_to(pkt, *id));
	enum counter outcome = select_ipid(pkt, !is_senders_id);

	if (UNLIKELY(outcome != TRACEABLE))
		return outcome;

	bool can_mark = can_carry_field(pkt);
	u64 hash = ipid_hash(pkt->digest);
	u64 hop = can_mark ? find_hop(pkt, at_edge, hash, &can_mark) : 0;
	u16 field = read_field(pkt);

	if (UNLIKELY(!can_mark || (hop == HOP_SPOILED && is_merged(pkt)))) {
		*id = UNMARKED_ID;
		return untraced_merged;
	}
	if (UNLIKELY(hop == HOP_SPOILED)) {
		field = spoiled_field(hash);
		outcome = untraced_path_too_long;
	} else {
		outcome = encode(&field, NULL, hash, COUNTS_HOPS ? hop : 0, hop == 1);
		hop = COUNTS_HOPS ? hop : 0;
	}
	*id = field - later_segments(pkt);
	note->mark = (struct mark){ .codeword = swap16(field), .hop = hop };
	note->flags |= NOTE_TRACED;
	return outcome;
}

INLINE void pass_untraceable(const struct packet *pkt, const struct port *in, bool at_edge, enum counter reason)
{
}

INLINE enum counter arrive(const struct packet *pkt, const struct port *in, bool at_edge, struct note *note,
			   struct arrival *arrival)
{
	arrival->id = is_ipv6(pkt) ? 0 : swap16(pkt->ipv4.id);
	if (UNLIKELY(note->flags))
		return untraced_not_routed;
	return ENCODE ? trace_ipid(pkt, at_edge, note, &arrival->id) : TRACEABLE;
}

INLINE void leave_by_redirect(const struct packet *pkt, const struct port *out, enum counter room, struct note *note,
			      struct arrival *arrival)
{
	if (HAS_EGRESS && hide_value(port_is(out, PORT_EGRESS)) && note_is(note, NOTE_TRACED))
		report_mark(note, &note->mark, 0);
}

INLINE void rewrite(const struct packet *pkt, const struct note *note, const struct arrival *arrival)
{
	if (!is_ipv6(pkt) && arrival->id != swap16(pkt->ipv4.id))
		write_ipid(pkt, arrival->id);
}
