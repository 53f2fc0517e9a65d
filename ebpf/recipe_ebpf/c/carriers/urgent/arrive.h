/* The `urgent` carrier as a packet arrives. It works beside the switch's own carrier, which takes what it cannot. */
#pragma once
#include "depart.h"
#include "urgent.h"

_Static_assert(WIRE < 3 || !BY_DEGREE, "the urgent pointer has no room for a degree");

/* Turn the field as it arrives into the field as it leaves. */
INLINE enum counter encode_urgent(u16 *field, const struct packet *pkt, bool at_edge)
{
	u64 before = hops_before(unlinked_copy(pkt->ttl)), hash = pkt->digest, value = *field;
	/* A switch with edge ports knows where paths start: there, or next door. Elsewhere a firewall has cleared the field. */
	bool is_lost = COUNTS_HOPS ? value == SPOILED_URGENT || !before != !value || before >= MAX_HOPS :
				     value >= PRIME || (HAS_EDGE && !at_edge && !value && before);

	if (UNLIKELY(is_lost)) {
		*field = SPOILED_URGENT;
		return untraced_path_too_long;
	}
	if (COUNTS_HOPS)
		return encode(field, NULL, hash, before + 1, !before);

	const u16 *id = VALUE(SLOT_SETTINGS);

#pragma unroll
	for (int fragment = 0; fragment < FRAGMENTS; fragment++)
		value = (value * pick(hash, PRIME) + id[fragment] * scale_of(hash)) % PRIME;
	*field = value;
	return action_multiply;
}

/* A bridged packet's mark waits in the note, as the packet may yet be routed, or enter a tunnel here. */
INLINE enum counter arrive_with_urgent(const struct packet *pkt, bool at_edge, struct note *note)
{
	enum counter outcome = select_urgent(pkt);

	if (UNLIKELY(outcome != TRACEABLE))
		return outcome;

	bool is_bridged = note_is(note, NOTE_NOT_FOR_US);
	u16 arrived = at_edge ? 0 : read_urgent(pkt), field = arrived;

	outcome = hide_value(encode_urgent(&field, pkt, at_edge));
	field = hide_value(field);
	if (UNLIKELY(!write_urgent(pkt, is_bridged ? arrived : field)))
		return untraced_checksum_unsure;
	note->mark = (struct mark){ .codeword = swap16(field), .hop = hops_of_urgent(field, unlinked_copy(pkt->ttl) - 1) };
	note->flags |= NOTE_IN_URGENT | (pkt->tcp_flags & TCP_SYN) * (NOTE_IS_SYN / TCP_SYN) | (is_bridged ? 0 : NOTE_TRACED);
	return is_bridged ? untraced_not_routed : outcome;
}

/* With --forward, in place of the egress program. */
INLINE void redirect_with_urgent(const struct packet *pkt, const struct port *out, const struct note *note)
{
	if (HAS_EGRESS && hide_value(port_is(out, PORT_EGRESS)) && note_is(note, NOTE_TRACED)) {
		report_mark(note, &note->mark, 0);
		write_urgent(pkt, 0);
	}
}
