/* Counting the packets that the kernel drops in one namespace, by reason and port, with a sample of their flows. */
#pragma once
#include "drop_records.h"
#include "field.h"
#include "history.h"
#include "ipid.h"
#include "parse.h"
#include "urgent.h"

#define TICK_SHIFT 28 /* 2^28 ns, or about a quarter of a second. */
#define SETTLING_TICKS 4 /* Path MTU discovery takes a round trip, and a flow that goes on for so long has not heard. */
#define FORGETTING_TICKS 256

#define FACTS ((const struct kernel_facts *)VALUE(SLOT_KERNEL_FACTS))
#define KERNEL_FIELD(type, base, offset) ({ \
	type field = 0; \
	bpf_probe_read_kernel(&field, sizeof(field), (const void *)(base) + FACTS->offset); \
	field; \
})

/* Returns how many packets it stands for. */
INLINE u64 copy_headers(struct copy *copy, u64 skb)
{
	u64 head = KERNEL_FIELD(u64, skb, skb_head), network = KERNEL_FIELD(u16, skb, skb_network_header);
	u64 shared = head + KERNEL_FIELD(u32, skb, skb_end), held = KERNEL_FIELD(u32, skb, skb_tail) - network;

	held = held < COPIED_BYTES ? held : COPIED_BYTES;
	OPAQUE(held);
	copy->held = held;
	copy->length = KERNEL_FIELD(u32, skb, skb_len) + KERNEL_FIELD(u64, skb, skb_data) - head - network;
	copy->segment_size = KERNEL_FIELD(u16, shared, shared_gso_size);
	bpf_probe_read_kernel(copy->bytes, held & COPIED_BYTES, (const void *)head + network);
	return copy->segment_size ? KERNEL_FIELD(u16, shared, shared_gso_segs) ?: 1 : 1;
}

INLINE bool stays_too_big(u64 flow, u32 tick)
{
	struct oversize *slot = ELEMENT(struct oversize, SLOT_OVERSIZE, FLOW_SLOTS, flow);

	if (slot->flow != tag_of(flow) || tick - slot->last_tick > FORGETTING_TICKS)
		*slot = (struct oversize){ tag_of(flow), tick, 1 };
	slot->ticks += slot->last_tick != tick;
	slot->last_tick = tick;
	return slot->ticks >= SETTLING_TICKS;
}

INLINE u32 signs_of(const struct packet *pkt, const struct flow *flow, u32 reason, bool is_routed, u32 tick)
{
	u64 signs = hide_value(hops_before(unlinked_copy(pkt->ttl)) == is_routed ? DROP_FROM_SENDER : 0);

	if (unlinked_copy(pkt->ttl) <= 1)
		signs = hide_value(signs | DROP_EXPIRED | (is_in_loop(flow) ? DROP_LOOPED : 0));
	/* Firewalls drop the stray ends of connections that they have forgotten. */
	if (!(unlinked_copy(pkt->tcp_flags) & (TCP_RST | TCP_FIN)) && used_to_pass(flow))
		signs = hide_value(signs | DROP_USED_TO_PASS);
	if (reason == FACTS->too_big && stays_too_big(hash_flow(flow), tick))
		signs |= DROP_REPEATED;
	return hide_value(signs);
}

INLINE struct drop_count *find_count(const struct drop_kind *kind)
{
	struct drop_count *count = bpf_map_lookup_elem(MAP(SLOT_DROPS), kind);

	if (LIKELY(count))
		return count;
	bpf_map_update_elem(MAP(SLOT_DROPS), kind, VALUE(SLOT_BLANK_DROPS), BPF_NOEXIST);
	count = bpf_map_lookup_elem(MAP(SLOT_DROPS), kind);
	if (count) /* /proc/kallsyms would need another capability. */
		bpf_snprintf(count->function, sizeof(count->function), VALUE(SLOT_SYMBOL_FORMAT), (__u64 *)&kind->location, 8);
	return count;
}

/* The switches have marked the packet inside, and left this one's ID alone. */
INLINE bool may_be_tunnel(const struct packet *pkt)
{
	return is_udp(pkt) && (IS_VXLAN_PORT(swap16(pkt->dport)) || IS_GENEVE_PORT(swap16(pkt->dport)));
}

INLINE bool has_marked_id(const struct packet *pkt)
{
	u16 field = read_field(pkt);

	return CARRIER_IS_IN_IP_ID && can_carry_field(pkt) && field != spoiled_field(ipid_hash(pkt->digest)) &&
	       (u16)(field - UNMARKED_ID) >= MOST_TCP_SEGMENTS && !may_be_tunnel(pkt) && select_ipid(pkt, false) == TRACEABLE;
}

INLINE void keep_sample(struct dropped *sample, const struct packet *pkt, const struct flow *flow, bool is_traceable)
{
	u64 hash = uses_urgent(pkt) ? pkt->digest : ipid_hash(pkt->digest), hops = COUNTS_HOPS ? hops_before(pkt->ttl) : 0;
	u16 field = uses_urgent(pkt) ? read_urgent(pkt) : read_field(pkt);

	sample->period = current_period();
	sample->flow = *flow;
	sample->hash = hash;
	sample->ttl = pkt->ttl;
	sample->codewords[0] = uses_urgent(pkt) ? urgent_codeword(field, hash, hops) : to_codeword(field, hash, hops);
	sample->codewords[1] = COUNTS_HOPS ? to_codeword(field, hash, hops + 1) : sample->codewords[0];
	sample->is_marked = is_traceable && (uses_urgent(pkt) ? field && field != SPOILED_URGENT : has_marked_id(pkt));
}

INLINE void count_drop(u64 skb, u64 location, u32 reason)
{
	/* The tracepoint fires for every namespace. A socket's packet has no device, or other data in its place. */
	u64 device = KERNEL_FIELD(u64, skb, skb_dev);

	if (!device || KERNEL_FIELD(u32, KERNEL_FIELD(u64, device, device_net), net_inode) != FACTS->namespace)
		return;

	u32 zero = 0;
	struct packet pkt = { bpf_map_lookup_elem(MAP(SLOT_COPY), &zero) };

	if (!pkt.ctx)
		return;
	pkt.ctx->type = KERNEL_FIELD(u16, skb, skb_protocol);

	u64 packets = hide_value(copy_headers(pkt.ctx, skb));
	enum counter outcome = parse(&pkt, false);

	if (outcome == untraced_not_ip || outcome == untraced_multicast || outcome == untraced_link_local)
		return;

	u32 tick = bpf_ktime_get_ns() >> TICK_SHIFT;
	u64 is_routed = hide_value(KERNEL_FIELD(u64, skb, skb_dst) != 0), is_traceable = hide_value(outcome == TRACEABLE);
	struct flow flow;

	describe_flow(&flow, &pkt);
	flow.sport = hide_value(is_tcp(&pkt) || is_udp(&pkt) ? flow.sport : 0);

	struct drop_kind kind = {
		location, reason, KERNEL_FIELD(u32, skb, skb_iif), KERNEL_FIELD(u32, device, device_index),
		signs_of(&pkt, &flow, reason, is_routed, tick),
	};
	struct drop_count *count = find_count(&kind);

	if (!count) {
		__sync_fetch_and_add((u64 *)VALUE(SLOT_DROPS_MISSED), packets);
		return;
	}
	__sync_fetch_and_add(&count->packets, packets);
	if (count->last_tick != tick) {
		count->last_tick = tick;
		count->ticks++;
	}

	u64 place = hash_flow(&flow);

	OPAQUE(place);

	struct dropped *sample = &count->samples[place % DROP_SAMPLES];

	if (sample->period != current_period()) {
		sample->is_routed = is_routed;
		keep_sample(sample, &pkt, &flow, is_traceable);
	}
}
