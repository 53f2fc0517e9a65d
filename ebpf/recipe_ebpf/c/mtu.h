/* Keeping the option out of packets that it would push over a link further on.
 *
 * A sender that is told "at most 1400" sends 1400 bytes. If we grew those, it would be told the
 * same again for ever. So the switch listens to those messages too.
 */
#pragma once
#include "option.h"
#include "parse.h"
#include "port.h"

#define PATH_MTU_LIFETIME_NS (600 * 1000000000ULL) /* As long as a Linux sender remembers. */
#define SMALLEST_MTU 68
#define SMALLEST_LIKELY_MTU 552 /* Linux believes no path to be narrower. */
#define MOST_INNER_HEADERS 160

struct narrowest {
	u64 mtu, until;
};

INLINE void learn_path_mtu(const struct packet *pkt)
{
	const struct icmp *icmp = find_transport(pkt, sizeof(*icmp));
	struct narrowest *narrowest = VALUE(SLOT_NARROWEST);

	if (!icmp)
		return;

	u64 mtu = swap16(icmp->sequence);
	bool too_big = is_ipv6(pkt) ? icmp->type == 2 && !icmp->id : icmp->type == 3 && icmp->code == 4;

	if (!too_big || mtu < SMALLEST_MTU)
		return;

	u64 now = bpf_ktime_get_ns();

	if (mtu <= narrowest->mtu || now >= narrowest->until) {
		narrowest->mtu = mtu;
		narrowest->until = now + PATH_MTU_LIFETIME_NS;
	}
}

INLINE bool fits_further_on(u64 length)
{
	const struct narrowest *narrowest = VALUE(SLOT_NARROWEST);

	if (length > MTU_LIMIT)
		return false;
	return !narrowest->mtu || length <= narrowest->mtu || bpf_ktime_get_ns() >= narrowest->until;
}

/* Whether the device that the program runs on takes a packet of that length. */
INLINE bool fits_device(const struct packet *pkt, u64 length)
{
	u32 mtu = 0;

	bpf_check_mtu(pkt->ctx, 0, &mtu, 0, 0); /* Its own verdict passes any merged packet. */
	return length <= mtu;
}

/* The length of a packet with the option in. Merged UDP may be a tunnel, whose segments repeat inner headers too. */
INLINE u64 grown_length(const struct packet *pkt)
{
	return length_without_option(pkt) + option_size(pkt) + (is_merged(pkt) && !is_tcp(pkt) ? MOST_INNER_HEADERS : 0);
}

/* What keeps the option out of a packet that leaves by `port`, apart from the MTU of the device and the route. */
INLINE enum counter find_room(const struct packet *pkt, const struct port *port)
{
	u64 length = grown_length(pkt);

	if (is_merged(pkt) && pkt->length + option_size(pkt) > 0xFFFF)
		return untraced_merged;
	if (!is_ipv6(pkt) && !has_option(pkt) && pkt->length - pkt->transport_length + option_size(pkt) > IP_MAX_HEADER)
		return untraced_no_room;
	return (!port->mtu || length <= port->mtu) && fits_further_on(length) ? TRACEABLE : untraced_exceeds_mtu;
}
