/* Keeping the option out of packets that it would push over a link further on.
 *
 * A sender that is told "at most 1400" sends 1400 bytes. If we grew those, it would be told the
 * same again for ever. So the switch listens to those messages too.
 */
#pragma once
#include "parse.h"

#define PATH_MTU_LIFETIME_NS (600 * 1000000000ULL) /* As long as a Linux sender remembers. */
#define SMALLEST_MTU 68

struct narrowest {
	u64 mtu, until;
};

INLINE void learn_path_mtu(const struct packet *pkt)
{
	const struct icmp *icmp = pkt->transport;
	struct narrowest *narrowest = VALUE(SLOT_NARROWEST);
	u64 mtu = swap16(icmp->sequence);
	bool too_big = pkt->is_ipv6 ? icmp->type == 2 && !icmp->id : icmp->type == 3 && icmp->code == 4;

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
