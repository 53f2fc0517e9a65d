/* What wire 3 needs of a TCP header: whether its urgent pointer is free, and the packet hash. Nothing here writes. */
#pragma once
#include "hash.h"

enum { TCP_END_OF_OPTIONS = 0, TCP_PAD = 1, TCP_TIMESTAMPS = 8, TCP_MD5 = 19, TCP_AO = 29 };

#define TIMESTAMPS_SIZE 10
#define MOST_OPTIONS 12 /* Two pads in a row count as one. A SYN with all that is in use has nine. */

/* 1 or 0, for small numbers. A branch would double the verifier's work. */
INLINE u64 is_below(u64 one, u64 other)
{
	u64 difference = one - other;

	OPAQUE(difference);
	return difference >> 63;
}

#define is_equal(one, other) is_below((one) ^ (other), 1)

/* From offset `at` of the frame up to `end`. Sets `stamps_at` if there are timestamps. */
INLINE enum counter scan_options(context *ctx, u64 at, u64 end, u64 *stamps_at)
{
	u64 is_signed = 0;

#pragma nounroll
	for (int step = 0; step < MOST_OPTIONS; step++) {
		u8 head[2];

		if (!is_below(at + 1, end)) /* A last byte can only be a pad. */
			break;
		if (!read_bytes(ctx, at, head, sizeof(head)))
			return untraced_malformed;

		u64 kind = head[0], is_pad = is_equal(kind, TCP_PAD), is_last = is_equal(kind, TCP_END_OF_OPTIONS);
		u64 length = is_pad * (1 + is_equal(head[1], TCP_PAD)) + is_last * (end - at) + (1 - is_pad - is_last) * head[1];

		is_signed = hide_value(is_signed | is_equal(kind, TCP_MD5) | is_equal(kind, TCP_AO));
		*stamps_at = hide_value(*stamps_at | is_equal(kind << 8 | length, TCP_TIMESTAMPS << 8 | TIMESTAMPS_SIZE) * (at + 2));
		at = hide_value(at + length);
	}
	/* Both signatures cover the urgent pointer. */
	return is_signed ? untraced_signed : is_below(at + 1, end) | is_below(end, at) ? untraced_malformed : TRACEABLE;
}

INLINE void use_urgent(struct packet *pkt, const struct tcp *tcp, u64 stamps)
{
	/* A packet without payload is never merged, so it may differ from its neighbours. */
	u64 own = is_below(pkt->payload_size, 1) * (tcp->sequence | (u64)(tcp->flags & HASHED_TCP_FLAGS) << 32);

	pkt->traits |= USES_URGENT;
	pkt->digest = absorb(absorb(absorb(SALT, stamps), tcp->acknowledgement | (u64)tcp->window << 32), own);
}

/* Sets USES_URGENT and the digest if the packet's mark goes there. Otherwise it goes as on wire 2, if TRACEABLE. */
INLINE enum counter choose_urgent(struct packet *pkt, const struct tcp *tcp)
{
	const struct stamped_tcp *stamped = (const void *)tcp;
	u64 size = (tcp->offset >> 4) * 4, at = sizeof(*tcp), flags = tcp->flags, stamps = 0;

	if (UNLIKELY(size < sizeof(*tcp) || size > unlinked_copy(pkt->transport_length)))
		return untraced_malformed;
	if (UNLIKELY(unlinked_copy(flags) & TCP_URG))
		return untraced_urgent_data;
	if (LIKELY(size >= sizeof(*stamped) && FITS(stamped, frame_end(pkt->ctx)) && stamped->options == TIMESTAMPS_FIRST)) {
		stamps = *(const u64 *)&stamped->stamp;
		at = sizeof(*stamped);
	}
	stamps = hide_value(stamps);
	if (UNLIKELY(at < size)) {
		u64 start = transport_offset(pkt), stamps_at = 0, found;
		enum counter verdict = hide_value(scan_options(pkt->ctx, hide_value(start + at), hide_value(start + size), &stamps_at));

		if (verdict != TRACEABLE)
			return verdict;
		if (!stamps && stamps_at && read_bytes(pkt->ctx, stamps_at, &found, sizeof(found)))
			stamps = found;
	}
	/* Without timestamps a bulk transfer gives one equation. The ID gives more, where there is one. */
	if (UNLIKELY(has_option(pkt) || !(stamps || is_ipv6(pkt) || flags & TCP_SYN)))
		return is_cut(pkt) && !is_in_tunnel(pkt) ? untraced_fragment : TRACEABLE;
	use_urgent(pkt, tcp, stamps);
	return TRACEABLE;
}
