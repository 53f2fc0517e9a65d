/* What drops.h shares with the agent. */
#pragma once
#include "flow.h"

#define DROP_SAMPLES 8
#define FUNCTION_BYTES 48

/* The loader reads these from the kernel's BTF. All but the first two are offsets. */
struct kernel_facts {
	u32 namespace, too_big;
	u32 skb_dev, skb_iif, skb_dst, skb_len, skb_protocol, skb_network_header, skb_head, skb_data, skb_tail, skb_end;
	u32 shared_gso_size, shared_gso_segs, device_index, device_net, net_inode;
};

enum {
	DROP_EXPIRED = 1, /* Its TTL had run out. */
	DROP_FROM_SENDER = 2, /* By its TTL, this is its first router. */
	DROP_USED_TO_PASS = 4, /* This switch has forwarded others of its service. */
	DROP_LOOPED = 8,
	DROP_REPEATED = 16, /* It is too big, as its flow's packets have been for a while. */
};

struct drop_kind {
	u64 location;
	u32 reason, arrived_on, device, signs;
};

struct dropped {
	struct flow flow;
	u64 hash;
	u32 period;
	u16 codewords[2]; /* If its TTL was lowered here already, and if not. */
	u8 ttl, is_marked, is_routed;
};

struct drop_count {
	u64 packets;
	u32 ticks, last_tick; /* In how many there were drops. */
	char function[FUNCTION_BYTES];
	struct dropped samples[DROP_SAMPLES];
};

struct oversize {
	u32 flow, last_tick, ticks;
};
