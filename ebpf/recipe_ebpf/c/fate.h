/* On a switch with egress ports: what becomes of a traced packet that is handed to the kernel.
 *
 * The egress program reports those that leave. But a packet may also end on the router, go to a transparent proxy, be
 * dropped, or be redirected by another program past every hook. So a flow that is not seen to leave is reported as it
 * arrives, for the decoder to hold back and judge.
 */
#pragma once
#include "flow.h"
#include "port.h"
#include "report.h"
#include "route.h"

#define SIGHT_SHIFT 24 /* A flow's time counts in 2^24 ns, or 17 ms. */
#define LEFT_LATELY 64 /* In those units: about a second. */
#define TCP_LISTENING 10

enum sighting { FLOW_LEFT = 1, FLOW_AWAITED /* One packet came, and has not left. */, FLOW_REPORTED };

struct sight {
	u32 flow;
	u32 time_and_sighting; /* The sighting is in the lowest two bits. */
} __attribute__((aligned(8)));

INLINE struct sight *find_sight(const struct flow *flow, struct sight *now)
{
	u64 hash = hash_flow(flow);

	*now = (struct sight){ hash >> 32, bpf_ktime_get_coarse_ns() >> SIGHT_SHIFT << 2 };
	return ELEMENT(struct sight, SLOT_SIGHTS, 16 * FLOW_SLOTS, hash);
}

INLINE void note_sighting(struct sight *slot, struct sight now, enum sighting sighting)
{
	now.time_and_sighting |= sighting;
	if (*(u64 *)slot != *(u64 *)&now) /* Reading is cheaper, where several processors share the line. */
		*(u64 *)slot = *(u64 *)&now;
}

INLINE void note_that_it_left(const struct flow *flow)
{
	struct sight now, *slot = find_sight(flow, &now);

	note_sighting(slot, now, FLOW_LEFT);
}

/* Whether a socket here stands in for the packet's destination, as a transparent proxy's does. */
INLINE bool is_taken_by_proxy(const struct packet *pkt)
{
	struct bpf_sock_tuple ends;
	u64 size = sizeof(ends.ipv4);

	if (!is_tcp(pkt))
		return false;
	__builtin_memset(&ends, 0, sizeof(ends));
	if (is_ipv6(pkt)) {
		size = sizeof(ends.ipv6);
		__builtin_memcpy(ends.ipv6.saddr, pkt->ipv6.src, 16);
		__builtin_memcpy(ends.ipv6.daddr, pkt->ipv6.dst, 16);
		ends.ipv6.sport = pkt->sport;
		ends.ipv6.dport = pkt->dport;
	} else {
		ends.ipv4.saddr = pkt->ipv4.src;
		ends.ipv4.daddr = pkt->ipv4.dst;
		ends.ipv4.sport = pkt->sport;
		ends.ipv4.dport = pkt->dport;
	}

	struct bpf_sock *socket = bpf_skc_lookup_tcp(pkt->ctx, &ends, size, BPF_F_CURRENT_NETNS, 0);

	if (!socket)
		return false;

	bool is_its_own = socket->state != TCP_LISTENING; /* A listener on any address matches every packet to its port. */

	bpf_sk_release(socket);
	return is_its_own;
}

/* The flags with which to report a packet as it arrives, or 0 if that is left to its departure. */
INLINE u64 foresee_fate(const struct packet *pkt, const struct flow *flow)
{
	struct sight now, *slot = find_sight(flow, &now), last = *slot;
	u64 sighting = hide_value(last.flow == now.flow ? last.time_and_sighting & 3 : 0);

	if (LIKELY(unlinked_copy(sighting) == FLOW_LEFT &&
		   (now.time_and_sighting | 3) - last.time_and_sighting < LEFT_LATELY << 2))
		return 0;

	struct bpf_fib_lookup fib;
	long status = find_route(&fib, pkt, 1, ONWARD);

	/* True of a packet for this router, but also of one that NAT will send on. */
	if (status == BPF_FIB_LKUP_RET_NOT_FWDED || status == BPF_FIB_LKUP_RET_FWD_DISABLED)
		return SEEN_MAY_END_HERE;
	/* Nearly every flow's first packet is about to leave, and is not worth a report. */
	note_sighting(slot, now, unlinked_copy(sighting) < FLOW_AWAITED ? FLOW_AWAITED : FLOW_REPORTED);
	if (unlinked_copy(sighting) < FLOW_AWAITED)
		return 0;

	const struct port out = find_port(fib.ifindex);
	bool has_route = status == BPF_FIB_LKUP_RET_SUCCESS || status == BPF_FIB_LKUP_RET_NO_NEIGH;
	u64 way = hide_value(has_route && port_is(&out, PORT_EGRESS) ? SEEN_ROUTED_OUT : SEEN_ROUTED_ON);

	return is_taken_by_proxy(pkt) ? SEEN_MAY_END_HERE : SEEN_MAY_END_HERE | way;
}
