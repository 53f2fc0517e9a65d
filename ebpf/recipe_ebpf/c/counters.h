/* The counters. counters.py reads this list, so it is the only one. */
#pragma once
#include "common.h"

/* A packet adds to one counter of `action` or `untraced` in a switch, and of `reported` or `untraced` in a sink.
 * New counters go at the end: after an upgrade, the running switch is read by these numbers until it is replaced.
 */
#define COUNTERS(X) \
	X(action, skip) \
	X(action, add) \
	X(action, replace) \
	X(action, multiply) \
	X(reported, observed) \
	X(reported, sampled_out) \
	X(reported, ring_full) \
	X(untraced, not_ip) \
	X(untraced, malformed) \
	X(untraced, multicast) \
	X(untraced, link_local) \
	X(untraced, fragment) \
	X(untraced, other_protocol) \
	X(untraced, icmp_control) \
	X(untraced, ttl_expired) \
	X(untraced, ipv6_needs_option) \
	X(untraced, df_clear) \
	X(untraced, out_of_scope) \
	X(untraced, not_sampled) \
	X(untraced, path_too_long) \
	X(untraced, not_first_hop) \
	X(untraced, no_room) \
	X(untraced, exceeds_mtu) \
	X(untraced, not_routed) \
	X(untraced, unmarked) \
	X(option, inserted) \
	X(option, removed) \
	X(option, untrusted) \
	X(forwarding, redirected) \
	X(forwarding, kernel_special_packet) \
	X(forwarding, kernel_checksum_pending) \
	X(forwarding, kernel_route) \
	X(forwarding, kernel_port) \
	X(forwarding, kernel_policy) \
	X(forwarding, kernel_check) \
	X(untraced, merged) \
	X(untraced, mid_burst) \
	X(untraced, overtaken) \
	X(untraced, urgent_data) \
	X(untraced, signed) \
	X(untraced, checksum_unsure)

#define ENUMERATE(group, name) group##_##name,
enum counter { COUNTERS(ENUMERATE) TRACEABLE /* No counter: nothing stands in the way so far. */ };

INLINE void count(u64 outcome)
{
	u32 counter = outcome;
	u64 *packets = bpf_map_lookup_elem(MAP(SLOT_COUNTERS), &counter);

	if (packets)
		*packets += 1;
}
