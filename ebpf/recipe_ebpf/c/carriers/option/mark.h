/* The `option` carrier's mark, which is encoded as the packet leaves. See carrier.h. */
#pragma once
#include "depart.h"
#include "mtu.h"

INLINE u64 hash_of(const struct note *note, const struct mark *mark)
{
	return option_hash(note->digest, note->flow.proto, KIND, mark);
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
	return hide_value(action);
}

INLINE void complete_mark(const struct note *note, struct mark *mark)
{
	advance_mark(note, mark);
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
	return hide_value(carries);
}
