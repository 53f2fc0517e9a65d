/* A tunnel's far end meets a packet twice if both its port and its device have the switch: once inside the tunnel, and
 * again as it comes out. Which devices those are cannot be told from the packet. So the marks that were written into
 * tunnels wait in a table, and a packet that comes with such a mark has had its turn.
 */
#pragma once
#include "ipid.h"
#include "transit.h"
#include "urgent.h"

#define TURN_SLOTS (4 * FLOW_SLOTS)

INLINE u32 *find_turn(const struct packet *pkt, u16 field, u32 *tag)
{
	u64 key = absorb(absorb(pkt->digest, field), 0);

	*tag = key >> 32 | 1;
	return ELEMENT(u32, SLOT_TURNS, TURN_SLOTS, key);
}

INLINE bool has_had_turn(const struct packet *pkt)
{
	u32 tag, *slot = find_turn(pkt, hide_value(uses_urgent(pkt) ? read_urgent(pkt) : read_field(pkt)), &tag);

	return *slot == tag;
}

INLINE void remember_turn(const struct packet *pkt, const struct note *note)
{
	if (is_in_tunnel(pkt) && note_is(note, NOTE_TRACED)) {
		u32 tag, *slot = find_turn(pkt, swap16(note->mark.codeword), &tag);

		*slot = tag;
	}
}
