/* What the ingress program notes about a packet for the egress program.
 *
 * Nothing that we could put in or beside a packet crosses the router's stack unseen. So the note waits in a
 * table, under what routing, NAT and merging leave as it is. A note that is lost only leaves a packet untraced.
 */
#pragma once
#include "flow.h"

enum {
	NOTE_TRACED = 1, /* The mark is valid. With hop 0, the path starts here. */
	NOTE_PASSED_OVER = 2, /* In scope but not traced, so no later switch should start a path. */
	NOTE_CAME_WITH_OPTION = 4,
	NOTE_NOT_FOR_US = 8, /* By its MAC address it is bridged. */
	NOTE_MAY_END_HERE = 16,
	NOTE_HAS_TWIN = 32, /* Another flow has a packet just like it in the router. */
	NOTE_IN_URGENT = 64, /* The mark is that carrier's, and `digest` is its hash. */
	NOTE_IS_SYN = 128,
};

struct note {
	struct mark mark;
	u8 flags, ttl;
	u64 digest;
	struct flow flow;
};

/* For the largest programs, whose stack has no room for a note. Never NULL, but the verifier does not know that. */
INLINE struct note *spare_note(void)
{
	return bpf_map_lookup_elem(MAP(SLOT_SPARE_NOTE), &(u32){ 0 });
}

/* The seal is the key and a sum of the note, so one that two processors wrote at once fits no packet. */
struct transit {
	u64 seal;
	struct note note;
};

INLINE bool note_is(const struct note *note, u8 flags)
{
	return unlinked_copy(note->flags) & flags;
}

#define WAITING 1ULL /* In the seal, until the packet leaves. */

INLINE u64 transit_key(const struct packet *pkt)
{
	if (is_tcp(pkt))
		return absorb(pkt->end_digest, !pkt->payload_size);
	if (CARRIER_IS_IN_IP_ID)
		return pkt->digest;
	return absorb(pkt->digest, is_ipv6(pkt) ? pkt->ipv6.flow & ~0xF0FF : pkt->ipv4.id);
}

INLINE u64 seal_of(u64 key, const struct note *note)
{
	const u64 *word = (const u64 *)note;
	u64 sum = 0;

#pragma unroll
	for (int i = 0; i < sizeof(*note) / 8; i++)
		sum = 3 * sum + word[i];
	return (key ^ sum << 1) | WAITING;
}

INLINE struct transit *transit_slot(u64 key)
{
	return ELEMENT(struct transit, SLOT_TRANSIT, TRANSIT_SLOTS, key >> 40);
}

INLINE bool same_flow(const struct flow *one, const struct flow *other)
{
	const u64 *a = (const u64 *)one, *b = (const u64 *)other;

	return !((a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) | (a[4] ^ b[4]));
}

#define READS_NOTES (CARRIER_IS_LIFTED || HAS_EGRESS || !COUNTS_HOPS)
/* Where only bridged frames get notes, most routers never have one. */
#define NOTES_ARE_RARE (!CARRIER_IS_LIFTED && !HAS_EGRESS)

INLINE bool may_have_notes(void)
{
	return !NOTES_ARE_RARE || *(volatile u64 *)VALUE(SLOT_HAS_NOTES);
}

INLINE void leave_note(const struct packet *pkt, struct note *note)
{
	if (!may_have_notes())
		*(u64 *)VALUE(SLOT_HAS_NOTES) = 1;

	u64 key = transit_key(pkt);
	struct transit *slot = transit_slot(key);
	bool waits = slot->seal & WAITING;

	/* Once there are twins, any of them may still be on its way, so the flag lasts as long as the key. */
	if (UNLIKELY(waits || slot->note.flags & NOTE_HAS_TWIN) && (slot->seal | WAITING) == seal_of(key, &slot->note) &&
	    (slot->note.flags & NOTE_HAS_TWIN || !same_flow(&slot->note.flow, &note->flow)))
		note->flags |= NOTE_HAS_TWIN;
	if (CARRIER_IS_LIFTED && waits && (slot->note.flags & (NOTE_TRACED | NOTE_IN_URGENT)) == NOTE_TRACED)
		count(untraced_not_routed);
	slot->note = *note;
	slot->seal = seal_of(key, note);
}

/* Whether the packet met the ingress program, even if a device above has taken its note since. */
INLINE bool was_noted(u64 key)
{
	const struct transit *slot = transit_slot(key);

	return (slot->seal | WAITING) == seal_of(key, &slot->note);
}

/* Only once for each packet. `flow` is the flow as it leaves, which NAT may have changed. */
INLINE bool take_note(u64 key, const struct flow *flow, struct note *note)
{
	struct transit *slot = transit_slot(key);

	*note = slot->note;
	asm volatile("" ::: "memory"); /* The seal must vouch for the copy, not for the slot. */
	if (slot->seal != seal_of(key, note) || (note->flags & NOTE_HAS_TWIN && !same_flow(&note->flow, flow)))
		return false;
	slot->seal &= ~WAITING;
	return true;
}
