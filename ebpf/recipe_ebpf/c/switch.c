/* The switch, as a packet arrives: parse, let the carrier take its turn, forward, write. It never drops a packet. */
#define BPF_LICENSE Dual MIT/GPL

#define REDIRECTS (FORWARD && !HOOK_TC) /* Only a driver can redirect without the kernel's help. */
#define READS_IPV6 (CARRIER_READS_IPV6 || REDIRECTS)
#define IS_LARGE (READS_IPV6 || HAS_EGRESS || HOOK_TC)

#include "carrier.h"
#include CARRIER_FILE(arrive.h)
#if COUNTS_LINKS
#include "links.h"
#endif
#if REDIRECTS
#include "forward.h"
#endif

INLINE void hand_to_kernel(const struct packet *pkt, const struct port *in, struct note *note)
{
	note->flags = hide_value(note->flags);
	if (HAS_EGRESS && (note_is(note, NOTE_TRACED | NOTE_NOT_FOR_US)) == NOTE_TRACED)
		report_if_it_ends_here(pkt, note);
	if (HAS_EGRESS && !CARRIER_IS_ALWAYS_THERE && note_is(note, NOTE_PASSED_OVER))
		report_unmarked(&note->flow, SEEN_MAY_END_HERE, wire_length(pkt));
	if (CARRIER_IS_LIFTED || (HAS_EGRESS && note_is(note, NOTE_TRACED)) ||
	    (!COUNTS_HOPS && note_is(note, NOTE_NOT_FOR_US)) ||
	    (READS_NOTES && UNLIKELY(port_is(in, PORT_OVERTAKEN))))
		leave_note(pkt, note);
}

int recipe_switch(context *ctx)
{
	const struct port in = find_port(port_index(ctx));

	if (UNLIKELY(!is_in_force(&in)))
		return CARRY_ON;
#if COUNTS_LINKS
	count_arrival(ctx, &in);
#endif

	struct packet pkt = { ctx };
	enum counter outcome = parse(&pkt, !port_is(&in, PORT_NO_ETHERNET));
	/* A port that joined a bond after the load is not known to be safe. */
	bool at_edge = HAS_EDGE && hide_value(port_is(&in, PORT_EDGE) || !port_is(&in, PORT_KNOWN));

	if (UNLIKELY(outcome == TRACEABLE && pkt.ttl <= 1))
		outcome = untraced_ttl_expired;
	if (UNLIKELY(outcome != TRACEABLE)) {
		pass_untraceable(&pkt, &in, at_edge, outcome);
		count(outcome);
		if (FORWARD)
			count(forwarding_kernel_special_packet);
		return CARRY_ON;
	}

	struct note note = { .flags = is_for_us(&pkt, &in) ? 0 : NOTE_NOT_FOR_US, .ttl = pkt.ttl, .digest = pkt.digest };
	struct arrival arrival;

	if (READS_NOTES || REDIRECTS)
		describe_flow(&note.flow, &pkt);
	outcome = arrive(&pkt, &in, at_edge, &note, &arrival);
	if (outcome != TRACEABLE)
		count(outcome);

#if REDIRECTS
	struct redirect way = {};
	enum counter forwarding = hide_value(plan_redirect(&pkt, &in, &note.flow, &way));

	count(forwarding);
	if (forwarding == forwarding_redirected)
		leave_by_redirect(&pkt, &way.port, way.room, &note, &arrival);
	else
		hand_to_kernel(&pkt, &in, &note);
#else
	if (FORWARD)
		count(forwarding_kernel_port);
	hand_to_kernel(&pkt, &in, &note);
#endif

	rewrite(&pkt, &note, &arrival);
#if REDIRECTS
	if (forwarding == forwarding_redirected)
		return redirect(ctx, &way);
#endif
	return CARRY_ON;
}
