/* A flow's key has room for a tunnel's number only. The decoder looks the rest up. All loads of a namespace share these
 * maps, so one decoder can read several.
 */
#pragma once
#include "flow.h"

#define TUNNEL_NUMBERS 0xFFFF /* They go round, so a number lasts until so many other tunnels have been seen. */

struct tunnel {
	u32 src[4], dst[4];
	u32 kind, vni;
} __attribute__((aligned(8)));

INLINE bool describe_tunnel(struct tunnel *tunnel, const struct packet *pkt)
{
	const struct ipv6 *ipv6 = frame_start(pkt->ctx) + (unlinked_copy(pkt->traits) >> OUTER_OFFSET_SHIFT & 0xFF);
	const struct ipv4 *ipv4 = (const void *)ipv6;

	if (!FITS(ipv6, frame_end(pkt->ctx))) /* With the inner header, it is that long. */
		return false;
	*tunnel = (struct tunnel){ { 0, 0, 0xFFFF0000, ipv4->src }, { 0, 0, 0xFFFF0000, ipv4->dst } };
	if (ipv4->version_length >> 4 == 6) {
		__builtin_memcpy(tunnel->src, ipv6->src, sizeof(tunnel->src));
		__builtin_memcpy(tunnel->dst, ipv6->dst, sizeof(tunnel->dst));
	}
	tunnel->kind = pkt->traits >> TUNNEL_KIND_SHIFT & 0xFF;
	tunnel->vni = pkt->traits >> VNI_SHIFT;
	return true;
}

INLINE bool is_numbered(const struct tunnel *tunnel, const u32 *number)
{
	const u64 *known = bpf_map_lookup_elem(MAP(SLOT_TUNNELS), number), *own = (const u64 *)tunnel;

	return known && !((known[0] ^ own[0]) | (known[1] ^ own[1]) | (known[2] ^ own[2]) | (known[3] ^ own[3]) | (known[4] ^ own[4]));
}

/* 0 if the packet is in none. */
INLINE u16 number_tunnel(const struct packet *pkt)
{
	struct tunnel tunnel;

	if (LIKELY(!is_in_tunnel(pkt)) || !describe_tunnel(&tunnel, pkt))
		return 0;

	const u32 *known = bpf_map_lookup_elem(MAP(SLOT_TUNNEL_NUMBERS), &tunnel);

	if (LIKELY(known && is_numbered(&tunnel, known)))
		return *known;

	u32 number = 1 + __sync_fetch_and_add((u64 *)VALUE(SLOT_TUNNELS_SEEN), 1) % TUNNEL_NUMBERS;

	bpf_map_update_elem(MAP(SLOT_TUNNELS), &number, &tunnel, BPF_ANY);
	bpf_map_update_elem(MAP(SLOT_TUNNEL_NUMBERS), &tunnel, &number, known ? BPF_ANY : BPF_NOEXIST);
	known = bpf_map_lookup_elem(MAP(SLOT_TUNNEL_NUMBERS), &tunnel); /* Another processor may have come first. */
	return known ? *known : number;
}

/* For a flow that may be reported. */
INLINE void describe_tunnelled_flow(struct flow *flow, const struct packet *pkt)
{
	u16 number = LOOKS_INTO_TUNNELS ? hide_value(number_tunnel(pkt)) : 0;

	describe_flow(flow, pkt);
	flow->tunnel = number;
}
