/* What a reporting switch remembers of its traffic, so that drops.h can tell a fault from a drop that is meant. */
#pragma once
#include "flow.h"

#define LOOP_TTL 32 /* Packets are watched from here down, which shows a loop of up to ten routers. */
#define LOOP_PERIODS 8

/* The agent counts periods: eight for each of its reports. */
#define current_period() (*(volatile u32 *)VALUE(SLOT_PERIOD))

/* The connections from one address to one port of another, or their answers. The lower port is taken for the server's. */
INLINE u64 hash_service(const struct flow *flow)
{
	struct flow service = *flow;

	service.sport = flow->sport < flow->dport ? flow->sport : 0;
	service.dport = flow->sport < flow->dport ? 0 : flow->dport;
	return hash_flow(&service);
}

INLINE u32 tag_of(u64 hash)
{
	return hash >> 32 | 1;
}

INLINE void remember_passing(const struct flow *flow)
{
	u64 hash = hash_service(flow);
	u32 *slot = ELEMENT(u32, SLOT_PASSED, PASSED_SLOTS, hash);

	if (*slot != tag_of(hash)) /* Reading is cheaper, where several processors share the line. */
		*slot = tag_of(hash);
}

struct lap {
	u32 packet;
	u16 ttl, step;
};

struct loop {
	u32 destination, period;
};

INLINE struct loop *find_loop(const struct flow *flow, u32 *tag)
{
	const u64 *word = (const u64 *)flow->dst;
	u64 hash = absorb(absorb(1, word[0]), word[1]);

	*tag = tag_of(hash);
	return ELEMENT(struct loop, SLOT_LOOPS, FLOW_SLOTS, hash);
}

/* A packet in a loop comes back with a TTL that falls by the same step. A traceroute's probes come with rising ones. */
INLINE bool goes_round(u64 digest, u64 ttl)
{
	struct lap *slot = ELEMENT(struct lap, SLOT_LAPS, FLOW_SLOTS, digest), last = *slot;
	u16 step = last.packet == tag_of(digest) && last.ttl > ttl ? last.ttl - ttl : 0;

	*slot = (struct lap){ tag_of(digest), ttl, step };
	return step > 1 && step == last.step;
}

INLINE void remember_loop(const struct flow *flow)
{
	u32 tag;
	struct loop *slot = find_loop(flow, &tag);

	*slot = (struct loop){ tag, current_period() };
}

INLINE bool is_in_loop(const struct flow *flow)
{
	u32 tag;
	const struct loop *slot = find_loop(flow, &tag);

	return slot->destination == tag && current_period() - slot->period <= LOOP_PERIODS;
}
