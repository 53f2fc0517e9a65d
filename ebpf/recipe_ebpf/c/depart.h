/* A packet's way out of a switch, once its port is known: in the egress program, or just before a redirect. */
#pragma once
#include "encode.h"
#include "fate.h"
#include "first_hop.h"
#include "report.h"
#include "transit.h"

#define KIND (!CARRIER_OPTION ? KIND_IPID : BY_DEGREE ? KIND_OPTION_D : KIND_OPTION_T)
#define SENT_ON_LIFETIME_NS (30 * 1000000000ULL)

INLINE u64 hash_of(const struct note *note, const struct mark *mark)
{
	return CARRIER_OPTION ? option_hash(note->digest, note->flow.proto, KIND, mark) : ipid_hash(note->digest);
}

/* Add this switch to an option's mark. */
INLINE enum counter advance_mark(const struct note *note, struct mark *mark)
{
	u16 field = swap16(mark->codeword);

	/* Counting on past the code's last hop tells the decoder that the path goes on. */
	if (mark->hop < 255)
		mark->hop++;
	if (mark->hop > MAX_HOPS)
		return untraced_path_too_long;

	enum counter action = encode(&field, &mark->degree, hash_of(note, mark), mark->hop, mark->hop == 1);

	mark->codeword = swap16(field);
	return blur(action);
}

INLINE void report_mark(const struct note *note, const struct mark *mark, u8 flags)
{
	count(report(&note->flow, KIND, hash_of(note, mark), mark->hop, swap16(mark->codeword), flags, 0));
}

/* Report a packet that may not leave, unless its flow has lately been sent on all the same, as by NAT. */
INLINE void report_if_it_ends_here(const struct packet *pkt, struct note *note)
{
	u64 flags = blur(foresee_fate(pkt, &note->flow));

	if (LIKELY(!afresh(flags)))
		return;

	u64 now = bpf_ktime_get_coarse_ns(), *last_seen = bpf_map_lookup_elem(MAP(SLOT_SENT_ON), &note->flow);
	struct mark mark = note->mark;

	if (last_seen && now - *last_seen < SENT_ON_LIFETIME_NS)
		return;
	if (last_seen)
		bpf_map_delete_elem(MAP(SLOT_SENT_ON), &note->flow);
	if (CARRIER_OPTION)
		advance_mark(note, &mark);
	note->flags |= NOTE_MAY_END_HERE;
	report_mark(note, &mark, flags);
}

INLINE void remember_sent_on(const struct flow *flow)
{
	u64 now = bpf_ktime_get_coarse_ns();

	bpf_map_update_elem(MAP(SLOT_SENT_ON), flow, &now, BPF_ANY);
}

/* Bring the note's mark up to date, and say whether the packet is to carry it.
 * `room` is what keeps an option out of the packet, and `fits_mark` whether it is still the packet that was noted.
 */
INLINE bool depart_with_option(struct note *note, bool is_border, enum counter room, bool fits_mark, u64 ttl,
			       u64 length)
{
	bool carries = false;

	if (note_is(note, NOTE_TRACED)) {
		enum counter outcome = is_border ? TRACEABLE : fits_mark ? room : untraced_merged;

		if (outcome == TRACEABLE) {
			outcome = advance_mark(note, &note->mark);
			carries = !is_border;
			if (is_border)
				report_mark(note, &note->mark, 0);
		}
		count(outcome);
	} else if (is_border) {
		report_unmarked(&note->flow, 0, length);
	}
	if (!carries && !is_border && note_is(note, NOTE_TRACED | NOTE_PASSED_OVER) && room == TRACEABLE &&
	    nears_first_ttl(ttl)) {
		note->mark.hop = HOP_SPOILED;
		carries = true;
	}
	if (carries != !!(note_is(note, NOTE_CAME_WITH_OPTION)))
		count(carries ? option_inserted : option_removed);
	return blur(carries);
}
