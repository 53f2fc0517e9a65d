/* What a reporting switch remembers of its traffic, so that drops.h can tell a fault from a drop that is meant. */
#pragma once
#include "flow.h"

#define LOOP_TTL 32 /* Packets are watched from here down, which shows a loop of up to ten routers. */
#define LOOP_PERIODS 8
#define NEWS_PERIODS 8 /* By then the agent has read it. */
#define IS_TOLD 2 /* A bit of a tag in `passed`. */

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

/* A service that has begun to pass, for the agent's next report. */
struct news {
	struct flow flow;
	u32 tag, period;
};

INLINE u32 *find_passed(u64 service)
{
	return ELEMENT(u32, SLOT_PASSED, PASSED_SLOTS, service);
}

INLINE u32 *find_hurt(u64 service)
{
	return ELEMENT(u32, SLOT_HURT, 16 * FLOW_SLOTS, service);
}

INLINE struct news *find_news(u64 service)
{
	return ELEMENT(struct news, SLOT_NEWS, NEWS_SLOTS, service);
}

INLINE void remember_passing(const struct flow *flow)
{
	u64 service = hash_service(flow);
	u32 *passed = find_passed(service), tag = tag_of(service);

	if (LIKELY(*passed == (tag | IS_TOLD))) /* Reading is cheaper, where several processors share the line. */
		return;

	struct news *news = find_news(service);

	/* It is tried again with a later packet. But a service that was hurt goes first, as it may end an incident. */
	if (news->tag && current_period() - news->period <= NEWS_PERIODS && *find_hurt(service) != tag) {
		*passed = tag & ~IS_TOLD;
		return;
	}
	*passed = tag | IS_TOLD;
	news->flow = *flow;
	news->tag = tag;
	news->period = current_period();
}

/* For a service that is being dropped. On a busy switch `passed` soon forgets it, so it moves to a table of its own. */
INLINE bool used_to_pass(const struct flow *flow)
{
	u64 service = hash_service(flow);
	u32 *passed = find_passed(service), *hurt = find_hurt(service), tag = tag_of(service);
	struct news *news = find_news(service);

	if ((*passed | IS_TOLD) == (tag | IS_TOLD)) {
		*hurt = tag;
		*passed = tag & ~IS_TOLD; /* It is news again once it passes. */
	}
	if (news->tag == tag)
		news->tag = 0;
	return *hurt == tag;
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
