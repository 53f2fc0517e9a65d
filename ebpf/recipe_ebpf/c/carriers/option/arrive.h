/* The `option` carrier as a packet arrives. It only comes off here, so that the router decides as it would without us.
 * carrier.h describes the last four functions.
 */
#pragma once
#include "lost_option.h"
#include "mark.h"
#include "scope.h"

struct arrival {
	bool carries; /* The packet goes on from here with an option: it is bridged, or redirected. */
};

/* Only the first switch may add the option. */
INLINE enum counter may_start(const struct packet *pkt, const struct port *in, bool at_edge, const struct flow *flow)
{
	if (!in_scope(pkt))
		return untraced_out_of_scope;
	if (!at_edge && hops_before(pkt->ttl))
		return untraced_not_first_hop;
	/* A SYN proxy sends its own, with a new TTL, and enough of them would confirm the path from there on. */
	if (!at_edge && UNLIKELY((unlinked_copy(pkt->tcp_flags) & (TCP_SYN | TCP_ACK)) == TCP_SYN) && sender_is_remote(pkt))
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

	enum counter outcome = hide_value(may_start(pkt, in, at_edge, &note->flow));

	note->mark = (struct mark){ 0, bpf_get_prandom_u32(), 0, BY_DEGREE ? 0 : NO_DEGREE };
	if (outcome != untraced_out_of_scope)
		note->flags |= outcome == TRACEABLE ? NOTE_TRACED : NOTE_PASSED_OVER;
	return outcome;
}

/* It must not keep an option: the next switch might trust it. */
INLINE void pass_untraceable(const struct packet *pkt, const struct port *in, bool at_edge, enum counter reason)
{
	/* Beyond a border that no option crosses, no link is too narrow for one. */
	if (reason == untraced_icmp_control && !(port_is(in, PORT_EDGE) && port_is(in, PORT_EGRESS)))
		learn_path_mtu(pkt);
	if (!has_option(pkt))
		return;
	if (at_edge)
		count(option_untrusted);
	count(option_removed);
	remove_option(pkt);
}

INLINE enum counter arrive(const struct packet *pkt, const struct port *in, bool at_edge, struct note *note,
			   struct arrival *arrival)
{
	if (has_option(pkt) && at_edge)
		count(option_untrusted);
	note->flags = hide_value(note->flags);

	enum counter outcome = note_option(pkt, in, at_edge, note);

	arrival->carries = hide_value(hide_value(note->flags) & NOTE_NOT_FOR_US && has_option(pkt) && !at_edge);
	return outcome;
}

INLINE void leave_by_redirect(const struct packet *pkt, const struct port *out, enum counter room, struct note *note,
			      struct arrival *arrival)
{
	bool is_border = HAS_EGRESS && hide_value(port_is(out, PORT_EGRESS));

	room = hide_value(room == TRACEABLE ? find_room(pkt, out) : room);
	arrival->carries = depart_with_option(note, is_border, room, true, pkt->ttl - 1, pkt->length);
}

INLINE void rewrite(const struct packet *pkt, const struct note *note, const struct arrival *arrival)
{
	set_option(pkt, arrival->carries, &note->mark);
}
