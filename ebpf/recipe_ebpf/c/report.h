/* Handing codewords to the decoder. */
#pragma once
#include "hash.h"

/* IPv4 addresses are held as ::ffff:a.b.c.d, and ports in host order. */
struct flow {
	u32 src[4], dst[4];
	u16 sport, dport;
	u32 proto;
} __attribute__((aligned(8)));

/* wire.py has the same record. */
struct observation {
	u64 time, hash;
	struct flow flow;
	u16 codeword;
	u8 hops, kind;
	u32 unused;
};

/* The decoder adds one for a busy flow whose path is confirmed, and removes it at the first doubt. */
struct sampling {
	u64 last_tick;
	u64 on_option;
};

INLINE void describe_flow(struct flow *flow, const struct packet *pkt)
{
	if (pkt->is_ipv6) {
		__builtin_memcpy(flow->src, pkt->ipv6->src, sizeof(flow->src));
		__builtin_memcpy(flow->dst, pkt->ipv6->dst, sizeof(flow->dst));
	} else {
		flow->src[2] = flow->dst[2] = 0xFFFF0000;
		flow->src[3] = pkt->ipv4->src;
		flow->dst[3] = pkt->ipv4->dst;
	}
	flow->proto = pkt->proto;
	flow->sport = swap16(pkt->sport | pkt->echo_id);
	flow->dport = swap16(pkt->dport);
}

INLINE enum counter report(const struct packet *pkt, enum kind kind, u64 hash, u64 hops, u16 field)
{
	struct observation seen = {
		.hash = hash,
		.codeword = field - pad(hash, hops),
		.hops = hops,
		.kind = kind,
	};

	describe_flow(&seen.flow, pkt);

	struct sampling *sampling = bpf_map_lookup_elem(MAP(SLOT_SAMPLED), &seen.flow);

	if (sampling) {
		u64 tick = bpf_jiffies64(); /* Far cheaper than the clock. */

		/* Packets too large for the option must not use up the samples of a flow that has it. */
		if (tick == sampling->last_tick || (sampling->on_option && kind == KIND_IPID))
			return reported_sampled_out;
		sampling->last_tick = tick;
	}
	seen.time = bpf_ktime_get_ns();
	/* The decoder polls: waking it for each packet would cost more than all the rest. */
	if (bpf_ringbuf_output(MAP(SLOT_REPORTS), &seen, sizeof(seen), BPF_RB_NO_WAKEUP))
		return reported_ring_full;
	return reported_observed;
}
