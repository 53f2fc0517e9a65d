/* The switch, as a packet arrives: parse, find the hop, choose the action, write, forward. It never drops a packet.
 *
 * On ipid that is all of it. An option only comes off here, so that the router decides as it would
 * without us; egress.c encodes, and puts the option back.
 */
#define BPF_LICENSE Dual MIT/GPL

#define REDIRECTS (FORWARD && !HOOK_TC) /* Only a driver can redirect without the kernel's help. */
#define READS_IPV6 (CARRIER_OPTION || REDIRECTS)
#define IS_LARGE (READS_IPV6 || HAS_EGRESS || HOOK_TC)

#include "depart.h"
#include "ipid.h"
#include "lost_option.h"
#if REDIRECTS
#include "forward.h"
#endif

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

/* Only the first switch may add the option. */
INLINE enum counter may_start(const struct packet *pkt, const struct port *in, bool at_edge, const struct flow *flow)
{
	if (!in_scope(pkt))
		return untraced_out_of_scope;
	if (!at_edge && hops_before(pkt->ttl))
		return untraced_not_first_hop;
	/* A SYN proxy sends its own, with a new TTL, and enough of them would confirm the path from there on. */
	if (!at_edge && UNLIKELY((afresh(pkt->tcp_flags) & (TCP_SYN | TCP_ACK)) == TCP_SYN) && sender_is_remote(pkt))
		return untraced_not_first_hop;
	if (!at_edge && may_have_lost_option(pkt, in, flow))
		return untraced_exceeds_mtu;
	return SAMPLE_BELOW >> 32 || is_sampled(bpf_get_prandom_u32()) ? TRACEABLE : untraced_not_sampled;
}

/* TRACEABLE if the outcome is left to the packet's departure. */
INLINE enum counter note_option(const struct packet *pkt, const struct port *in, bool at_edge, struct note *note)
{
	if (has_option(pkt))
		note->flags |= NOTE_CAME_WITH_OPTION;
	if (has_option(pkt) && !at_edge) {
		note->mark = pkt->mark;
		note->flags |= NOTE_TRACED;
		if (UNLIKELY(!hops_before(pkt->ttl)))
			distrust_ttl(&note->flow);
		return TRACEABLE;
	}

	enum counter outcome = blur(may_start(pkt, in, at_edge, &note->flow));

	note->mark = (struct mark){ 0, bpf_get_prandom_u32(), 0, BY_DEGREE ? 0 : NO_DEGREE };
	if (outcome != untraced_out_of_scope)
		note->flags |= outcome == TRACEABLE ? NOTE_TRACED : NOTE_PASSED_OVER;
	return outcome;
}

INLINE void hand_to_kernel(const struct packet *pkt, const struct port *in, struct note *note)
{
	note->flags = blur(note->flags);
	if (HAS_EGRESS && (note_is(note, NOTE_TRACED | NOTE_NOT_FOR_US)) == NOTE_TRACED)
		report_if_it_ends_here(pkt, note);
	if (HAS_EGRESS && CARRIER_OPTION && note_is(note, NOTE_PASSED_OVER))
		report_unmarked(&note->flow, SEEN_MAY_END_HERE, wire_length(pkt));
	if (CARRIER_OPTION || (HAS_EGRESS && note_is(note, NOTE_TRACED)) || (!COUNTS_HOPS && note_is(note, NOTE_NOT_FOR_US)) ||
	    (READS_NOTES && UNLIKELY(port_is(in, PORT_OVERTAKEN))))
		leave_note(pkt, note);
}

/* A packet that we cannot trace must not keep an option: the next switch might trust it. */
INLINE void pass_untraceable(const struct packet *pkt, const struct port *in, enum counter reason)
{
	/* Beyond a border that no option crosses, no link is too narrow for one. */
	if (reason == untraced_icmp_control && !(port_is(in, PORT_EDGE) && port_is(in, PORT_EGRESS)))
		learn_path_mtu(pkt);
	if (has_option(pkt)) {
		count(option_removed);
		remove_option(pkt);
	}
}

int recipe_switch(context *ctx)
{
	const struct port in = find_port(port_index(ctx));

	if (UNLIKELY(!is_in_force(&in)))
		return CARRY_ON;

	struct packet pkt = { ctx };
	enum counter outcome = parse(&pkt, !port_is(&in, PORT_NO_ETHERNET));
	/* A port that joined a bond after the load is not known to be safe. */
	bool at_edge = HAS_EDGE && blur(port_is(&in, PORT_EDGE) || !port_is(&in, PORT_KNOWN));

	if (CARRIER_OPTION && has_option(&pkt) && at_edge)
		count(option_untrusted);
	if (UNLIKELY(outcome == TRACEABLE && pkt.ttl <= 1))
		outcome = untraced_ttl_expired;
	if (UNLIKELY(outcome != TRACEABLE)) {
		if (CARRIER_OPTION)
			pass_untraceable(&pkt, &in, outcome);
		count(outcome);
		if (FORWARD)
			count(forwarding_kernel_special_packet);
		return CARRY_ON;
	}

	struct note note = { .flags = is_for_us(&pkt, &in) ? 0 : NOTE_NOT_FOR_US, .ttl = pkt.ttl, .digest = pkt.digest };
	u16 id = is_ipv6(&pkt) ? 0 : swap16(pkt.ipv4.id);

	if (CARRIER_OPTION || HAS_EGRESS || REDIRECTS || !COUNTS_HOPS)
		describe_flow(&note.flow, &pkt);
	if (CARRIER_OPTION) {
		note.flags = blur(note.flags);
		outcome = note_option(&pkt, &in, at_edge, &note);
	} else if (LIKELY(!note.flags)) {
		outcome = ENCODE ? trace_ipid(&pkt, at_edge, &note, &id) : TRACEABLE;
	} else {
		outcome = untraced_not_routed;
	}
	if (outcome != TRACEABLE)
		count(outcome);

	bool carries = blur(note.flags) & NOTE_NOT_FOR_US && has_option(&pkt) && !at_edge;
#if REDIRECTS
	struct redirect way = {};
	enum counter forwarding = blur(plan_redirect(&pkt, &in, &note.flow, &way));
	bool is_border = HAS_EGRESS && blur(port_is(&way.port, PORT_EGRESS));

	count(forwarding);
	if (forwarding != forwarding_redirected) {
		hand_to_kernel(&pkt, &in, &note);
	} else if (CARRIER_OPTION) {
		enum counter room = blur(way.room == TRACEABLE ? find_room(&pkt, &way.port) : way.room);

		carries = depart_with_option(&note, is_border, room, true, pkt.ttl - 1, pkt.length);
	} else if (is_border && note_is(&note, NOTE_TRACED)) {
		report_mark(&note, &note.mark, 0);
	}
#else
	if (FORWARD)
		count(forwarding_kernel_port);
	hand_to_kernel(&pkt, &in, &note);
#endif

	if (CARRIER_OPTION)
		set_option(&pkt, carries, &note.mark);
	else if (!is_ipv6(&pkt) && id != swap16(pkt.ipv4.id))
		write_ipid(&pkt, id);
#if REDIRECTS
	if (forwarding == forwarding_redirected)
		return redirect(ctx, &way);
#endif
	return CARRY_ON;
}
